"""The discrete linear model x⁺ = A x + B u + G w, y = C x + v, in the user's coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from common.arrays import Floats
from common.errors import InputError
from common.limits import MAX_OUTPUTS
from common.plant.noise import Noise, per_component
from common.scenario.schema import PlantSettings


@dataclass(frozen=True, eq=False)
class LinearModel:
    A: Floats
    B: Floats
    C: Floats
    G: Floats
    process: Noise
    measurement: Noise
    x0: Floats
    initial: Noise
    input_limit: Floats | None

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.C)

    @cached_property
    def process_covariance(self) -> Floats:
        """With a floor for rounding errors, which also reach the modes that the noise misses."""
        covariance = (self.G * self.process.variance) @ self.G.T
        scale = covariance.diagonal() + 1e-10 * (self.x0**2 + self.initial.variance)
        scale = np.where(scale > 0, scale, 1e-6 * scale.max())
        floored: Floats = covariance + np.diag(1e-10 * scale)
        return floored


def build_model(plant: PlantSettings) -> LinearModel:
    A, B, C = np.array(plant.A), np.array(plant.B), np.array(plant.C)
    m = len(A)
    G = np.eye(m) if plant.noise_matrix is None else np.array(plant.noise_matrix)
    if A.shape != (m, m):
        raise InputError(f"plant.A: is {_shape(A)}. It must be square, with a row per state")
    for key, matrix in (("B", B), ("noise_matrix", G)):
        if len(matrix) != m:
            raise InputError(f"plant.{key}: is {_shape(matrix)}. It needs {m} rows, as A has")
    if C.shape[1] != m:
        raise InputError(f"plant.C: is {_shape(C)}. It needs {m} columns, as A has")
    if len(C) > MAX_OUTPUTS:
        raise InputError(f"plant.C: has {len(C)} outputs. The limit is {MAX_OUTPUTS}")
    for key in ("stick_angle", "cart_velocity"):
        if (getattr(plant, key) or 0) > m:
            raise InputError(f"plant.{key}: must be the number of a state, from 1 to {m}")
    if plant.continuous:
        A, B = _zero_order_hold(A, B, plant.dt)
    if np.abs(np.linalg.eigvals(A)).max() > 2.0**32:
        raise InputError("plant.A: grows more than 2^32-fold in one step. Sample it faster")
    limit = plant.input_limit
    return LinearModel(
        A,
        B,
        C,
        G,
        Noise.from_settings("plant.process_noise", plant.process_noise, G.shape[1], "noise input"),
        Noise.from_settings("plant.measurement_noise", plant.measurement_noise, len(C), "output"),
        per_component("plant.x0", plant.x0, m, "state"),
        Noise(per_component("plant.x0_bound", plant.x0_bound, m, "state")),
        None if limit is None else per_component("plant.input_limit", limit, B.shape[1], "input"),
    )


def _shape(matrix: Floats) -> str:
    return f"{matrix.shape[0]}×{matrix.shape[1]}"


def _zero_order_hold(A: Floats, B: Floats, dt: float) -> tuple[Floats, Floats]:
    m, r = B.shape
    exponent = np.block([[A, B], [np.zeros((r, m + r))]]) * dt
    with np.errstate(all="ignore"):
        held = expm(exponent) if np.abs(exponent).max() < 1e15 else np.full_like(exponent, np.inf)
    if not (np.abs(held) < 1e50).all():
        raise InputError("plant.dt: the plant overflows within one step. Choose a shorter dt")
    return held[:m, :m].copy(), held[:m, m:].copy()
