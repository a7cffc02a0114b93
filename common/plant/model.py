"""The discrete linear model x⁺ = A x + B u + G w, y = C x + D u + N v, in the user's coordinates.

w and v have independent components. The u of these equations is the one that left the actuator
`input_delay` steps earlier. If the delay is no whole number, that is rounded up, and the next input
takes over within the step. D u is known, so it is taken out of y before anything else sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.matrices import as_matrix
from treeloop.common.plant.handover import Handover, handover_at, logarithm, share_of, whole_steps
from treeloop.common.plant.integrals import gramian
from treeloop.common.plant.noise import Noise, mixing, per_component
from treeloop.common.products import LinearMap
from treeloop.common.scenario.schema import ActualSettings, NoiseSettings, PlantSettings
from treeloop.common.scenario.shapes import input_range


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The sampled plant as arrays, with its noise, its start and its input limits."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    G: Floats
    N: Floats
    process: Noise
    measurement: Noise
    x0: Floats
    initial: Noise
    input_range: Floats | None  # a row with each input's lowest value, and one with its highest
    input_delay: int
    handover: Handover | None = None
    disturbances: int = 0  # the last so many states are a filter's own, and not the plant's

    @cached_property
    def states(self) -> int:
        return len(self.A)

    @cached_property
    def plant_states(self) -> int:
        return self.states - self.disturbances

    @cached_property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @cached_property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def bounded(self) -> bool:
        return self.process.bounded and self.measurement.bounded

    @cached_property
    def sensor_bound(self) -> Floats:
        return np.abs(self.N) @ self.measurement.bound

    @cached_property
    def sensor_covariance(self) -> Floats:
        return (self.N * self.measurement.variance) @ self.N.T

    def quantized_covariance(self, sent: Sequence[int], bin_width: Floats) -> Floats:
        """Return the covariance of the noise in the outputs sent, with δ²/12 for their bins."""
        return self.sensor_covariance[np.ix_(sent, sent)] + np.diag(bin_width**2 / 12)

    def by_output(self, sent: Sequence[int], values: Sequence[Any]) -> tuple[Any, ...]:
        """Return an entry for each output, given those of the ones sent. The others get zero."""
        found, zero = dict(zip(sent, values, strict=True)), 0 if isinstance(values[0], int) else 0.0
        return tuple(found.get(i, zero) for i in range(self.outputs))

    @cached_property
    def C_inverse(self) -> Floats:
        """Gives the least change of the plant's states that explains a change of the outputs."""
        inverse = np.linalg.pinv(self.C[:, : self.plant_states])
        return np.vstack([inverse, np.zeros((self.disturbances, self.outputs))])

    def padded(self, x: Floats) -> Floats:
        """Return states of the plant, along the last axis, with zeros for the disturbances."""
        if not self.disturbances:
            return x
        return np.concatenate([x, np.zeros((*x.shape[:-1], self.disturbances))], axis=-1)

    def clipped(self, u: Floats) -> Floats:
        """Return inputs, along the last axis, within their limits."""
        if self.input_range is None:
            return u
        within: Floats = np.minimum(np.maximum(u, self.input_range[0]), self.input_range[1])
        return within

    @cached_property
    def zero_input(self) -> Floats:
        """The input within the limits that is nearest to zero."""
        return self.clipped(np.zeros(self.inputs))

    @property
    def exact_delay(self) -> float:
        """The input's delay in steps, with its fraction."""
        return self.input_delay - (1 - self.handover.share if self.handover else 0)

    @property
    def driving_steps(self) -> int:
        """How many inputs in a row move the plant during one step."""
        return 2 if self.handover else 1

    @cached_property
    def drive(self) -> Floats:
        """B, with columns for each of those inputs."""
        if self.handover is None:
            return self.B
        of_next = self.padded(self.B[: self.plant_states].T @ self.handover.after.T).T
        return np.hstack([self.B - of_next, of_next])

    @cached_property
    def until_handover(self) -> tuple[Floats, Floats]:
        """The A and B from a sample to when the next input takes over."""
        assert self.handover is not None
        share = np.pad(self.handover.before, (0, self.disturbances))
        identity = np.eye(self.states)
        return identity + share @ (self.A - identity), share @ self.B

    @cached_property
    def move(self) -> LinearMap:
        """Gives the next state, from the state and all inputs that drive the step."""
        return LinearMap(self.A, self.drive)

    @cached_property
    def outputs_of(self) -> LinearMap:
        """Gives C x."""
        return LinearMap(self.C)

    @cached_property
    def process_covariance(self) -> Floats:
        """With a floor for rounding errors, which also reach the modes that the noise misses."""
        covariance = (self.G * self.process.variance) @ self.G.T
        scale = covariance.diagonal() + 1e-10 * (self.x0**2 + self.initial.variance)
        scale = np.where(scale > 0, scale, 1e-6 * scale.max())
        return covariance + np.diag(1e-10 * scale)


def build_model(plant: PlantSettings, wait_s: float = 0.0) -> LinearModel:
    """Return the model that the keys describe, with its inputs later by a further `wait_s`."""
    delay, C = plant.input_delay + wait_s / plant.dt, np.array(plant.C)
    A, B, handover = sampled(np.array(plant.A), np.array(plant.B), plant, share_of(delay))
    m, r = B.shape
    if np.abs(np.linalg.eigvals(A)).max() > 2.0**32:
        raise InputError("plant.A: grows more than 2^32-fold in one step. Sample it faster")
    G, per_step = _process_noise(plant)
    process = Noise.from_settings(per_step, G.shape[1])
    sensor = Noise.from_settings(plant.measurement_noise, len(C))
    return LinearModel(
        A=A,
        B=B,
        C=C,
        D=np.zeros((len(C), r)) if plant.D is None else np.array(plant.D),
        G=G @ mixing(per_step, process),
        N=mixing(plant.measurement_noise, sensor),
        process=process,
        measurement=sensor,
        x0=per_component(plant.x0, m),
        initial=Noise(per_component(plant.x0_bound, m)),
        input_range=input_range(plant),
        input_delay=whole_steps(delay),
        handover=handover,
    )


def _process_noise(plant: PlantSettings) -> tuple[Floats, NoiseSettings]:
    """Return the matrix through which a step's noise enters the true plant, and that noise."""
    settings, (A, B) = plant.process_noise, true_matrices(plant)
    identity = np.eye(len(A))
    if settings.intensity:
        covariance = gramian(A * plant.dt, white_noise(plant) * plant.dt)
        return identity, settings.model_copy(update={"covariance": as_matrix(covariance, "row")})
    if plant.den:  # it is added to the input, and held for the step
        return sampled(A, B, plant, 0.0)[1], settings
    return np.array(plant.noise_matrix or identity), settings


def white_noise(plant: PlantSettings) -> Floats:
    """Return the covariance per second that `process_noise.intensity` adds to the state."""
    noise, G = plant.process_noise, np.array(plant.noise_matrix or np.eye(len(plant.A)))
    if plant.den:
        _, G = true_matrices(plant)
    intensity = np.array(noise.intensity if noise.intensity and noise.kind != "none" else 0.0)
    covariance: Floats = G @ G.T * intensity if intensity.size == 1 else G @ intensity @ G.T
    return covariance


def true_matrices(plant: PlantSettings) -> tuple[Floats, Floats]:
    """Return the A and B of `plant.actual` as they are written, or else the model's."""
    actual = plant.actual or ActualSettings()
    return np.array(actual.A or plant.A), np.array(actual.B or plant.B)


def sampled(
    A: Floats, B: Floats, plant: PlantSettings, share: float
) -> tuple[Floats, Floats, Handover | None]:
    """Return the discrete A and B, and the handover after this `share` of a step.

    There is none for a share of 0, or if a discrete A does not tell what happens within a step.
    """
    if plant.continuous:
        held = zero_order_hold(A, B, plant.dt)
        return *held, handover_at(share, A * plant.dt) if share else None
    rate = logarithm(A) if share else None
    return A, B, None if rate is None else handover_at(share, rate)


def step_exponent(plant: PlantSettings) -> Floats:
    """Return the F for which e^(F s) moves the true plant's (x, u) on by a share s of a step.

    The plant must be one that `knows_time_within_a_step`.
    """
    A, B = true_matrices(plant)
    if plant.continuous:
        A, B = A * plant.dt, B * plant.dt
    else:
        rate = logarithm(A)
        assert rate is not None
        _, held = zero_order_hold(rate, np.eye(len(A)), 1.0)
        A, B = rate, np.linalg.solve(held, B).astype(np.float64)
    return np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])


def knows_time_within_a_step(plant: PlantSettings) -> bool:
    """Return whether the model, and `plant.actual`, tell what happens between two samples."""
    matrices = filter(None, (plant.A, plant.actual and plant.actual.A))
    return plant.continuous or all(logarithm(np.array(A)) is not None for A in matrices)


def zero_order_hold(A: Floats, B: Floats, dt: float) -> tuple[Floats, Floats]:
    """Return the A and B of a continuous system whose input is held for each step of `dt`."""
    m, r = B.shape
    exponent = np.block([[A, B], [np.zeros((r, m + r))]]) * dt
    with np.errstate(all="ignore"):
        held = expm(exponent) if np.abs(exponent).max() < 1e15 else np.full_like(exponent, np.inf)
    if not (np.abs(held) < 1e50).all():
        raise InputError("plant.dt: the plant overflows within one step. Choose a shorter dt")
    return held[:m, :m].copy(), held[:m, m:].copy()
