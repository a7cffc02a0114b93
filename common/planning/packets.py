"""The plant as the code and the filter see it: from one packet to the next.

They count in packets. With `code.every` = ℓ their A is A^ℓ, and their input is all the inputs that
acted between two packets, one after the other. So is their noise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import STABLE_RADIUS, hidden_radius
from treeloop.common.plant.noise import Noise


def between_packets(model: LinearModel, every: int) -> LinearModel:
    """Return the model whose one step is `every` steps of this one, and which has no handover."""
    if every == 1:
        return replace(model, B=model.drive, handover=None) if model.handover else model
    m, r = model.states, model.inputs
    A, G, B = np.eye(m), np.empty((m, 0)), np.zeros((m, driving_steps(model, every) * r))
    for step in range(every):
        A, G, B = model.A @ A, np.hstack([model.A @ G, model.G]), model.A @ B
        B[:, step * r : step * r + model.drive.shape[1]] += model.drive
        if np.abs(np.linalg.eigvals(A)).max() > 2.0**32:
            raise InputError("code.every: the plant grows over 2^32-fold between packets. Lower it")
    if hidden_radius(A, model.C) >= STABLE_RADIUS:
        raise InputError(
            f"code.every: measurements that are {every} steps apart do not show every unstable "
            "mode, since an oscillation looks the same in each. Choose another number"
        )
    noise = model.process
    std = None if noise.std is None else np.tile(noise.std, every)
    process = Noise(np.tile(noise.bound, every), std, noise.bounded)
    return replace(model, A=A, B=B, G=G, process=process, handover=None)


def noise_between_packets(A: Floats, W: Floats, every: int) -> Floats:
    """Return the covariance to which noise of the covariance W adds up in `every` steps."""
    total = W
    for _ in range(every - 1):
        total = A @ total @ A.T + W
    return total


def driving_steps(model: LinearModel, every: int) -> int:
    """Return how many inputs in a row move the plant between two packets."""
    return every - 1 + model.driving_steps


class _Joined(Mapping[int, Floats]):
    def __init__(self, acting: Mapping[int, Floats], every: int, count: int) -> None:
        self._acting, self._every, self._count = acting, every, count

    def __getitem__(self, packet: int) -> Floats:
        first = packet * self._every
        return np.concatenate([self._acting[step] for step in range(first, first + self._count)])

    def __iter__(self) -> Iterator[int]:
        firsts = (step for step in self._acting if step + self._count - 1 in self._acting)
        return (step // self._every for step in firsts if step % self._every == 0)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def inputs_by_packet(
    model: LinearModel, every: int, acting: Mapping[int, Floats]
) -> Mapping[int, Floats]:
    """Return a live view of the inputs that act after each packet, given those of each step."""
    count = driving_steps(model, every)
    return acting if count == 1 else _Joined(acting, every, count)
