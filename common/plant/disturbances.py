"""The noise of one run, by step. The plant uses it, and so does the perfect-link reference."""

from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.noise import Noise
from treeloop.common.streams import Uniforms


def initial_state(model: LinearModel, uniforms: Uniforms, seed: int) -> Floats:
    if not model.initial.bound.any():
        return model.x0.copy()
    offset: Floats = model.initial.sample(uniforms.draw(seed, "initial", 0, 1, model.states))[0]
    return model.x0 + offset


def noise_of_runs(
    model: LinearModel, uniforms: Uniforms, seeds: Sequence[int], first: int, steps: int
) -> tuple[Floats, Floats]:
    """Return the process noise G w and the sensor noise N v, by run, step and component."""

    def draw(stream: str, law: Noise) -> Floats:
        return law.sample(uniforms.draw_runs(seeds, stream, first, steps, len(law.bound)))

    w = draw("process", model.process)
    if not np.array_equal(model.G, np.eye(model.states)):
        w = times(model.G, w[:, :, None, :])
    v = draw("sensor", model.measurement)
    if not np.array_equal(model.N, np.eye(model.outputs)):
        v = times(model.N, v[:, :, None, :])
    return np.ascontiguousarray(w), np.ascontiguousarray(v)


def noise(
    model: LinearModel, uniforms: Uniforms, seed: int, first: int, steps: int
) -> tuple[Floats, Floats]:
    """Return the process noise G w and the sensor noise N v of one run, by step and component."""
    w, v = noise_of_runs(model, uniforms, [seed], first, steps)
    return w[0], v[0]
