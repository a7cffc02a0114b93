"""The state feedback u = u* − K (x − x*): its gain, and the weights of the cost."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_are

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.errors import InputError
from treeloop.common.files.matrices import Matrix
from treeloop.common.plant.integral_action import cancelling_gain
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import (
    MARGINAL_RADIUS,
    STABLE_RADIUS,
    complement,
    hidden_radius,
    reached_basis,
    reached_part,
)
from treeloop.common.plant.targets import Target
from treeloop.common.scenario.schema import ControllerSettings

_SLIGHT_WEIGHT = 1e-6  # of the largest, on a state that Q ignores and a stand-in LQR must hold


@dataclass(frozen=True, eq=False)
class Regulator:
    """Beside a law of another kind, the gain only stands in for it while the planner chooses."""

    gain: Floats  # on the filter's states, which may include disturbances
    plant_gain: Floats  # the given one or the LQR's, on the plant's states
    lqr_gain: Floats  # the given one, if it is for a plant with a state that no input reaches
    Q: Floats
    R: Floats

    def stage_costs(self, x: Floats, u: Floats, target: Target) -> Floats:
        """Return half the weighted squares of the distance from the target, for each step."""
        x, u = x - target.x, u - target.u
        costs: Floats = (((x @ self.Q) * x).sum(axis=1) + ((u @ self.R) * u).sum(axis=1)) / 2
        return costs

    def for_filter(self, model: LinearModel, integral: bool) -> "Regulator":
        """Return the regulator for a model with disturbances, which it cancels if `integral`."""
        gain = model.padded(self.plant_gain)
        return replace(
            self, gain=cancelling_gain(model, gain, self.Q, self.R) if integral else gain
        )


def build_regulator(model: LinearModel, settings: ControllerSettings, stands_in: bool) -> Regulator:
    """Return the given gain or the LQR's, with its weights. Raises unless it stabilizes.

    If the gain only `stands_in` for another law, Q need not weigh every mode.
    """
    unreached = hidden_radius(model.A.T, model.B.T)
    if unreached > MARGINAL_RADIUS or (unreached >= STABLE_RADIUS and not model.B.any()):
        raise InputError(
            f"plant.B: an unstable mode (|λ| = {unreached:.4g}) cannot be controlled. "
            "Add an input that reaches it"
        )
    Q = _weight("Q", settings.Q, model.states, definite=False)
    R = _weight("R", settings.R, model.inputs, definite=True)
    has_disturbance = unreached >= STABLE_RADIUS
    if settings.gain != "lqr":
        gain = _checked_gain(model, np.array(settings.gain), has_disturbance)
        optimal = None if has_disturbance else _lqr_gain(model.A, model.B, Q, R)
        return Regulator(gain, gain, gain if optimal is None else optimal, Q, R)
    solve = _lqr_gain_beside_disturbances if has_disturbance else _lqr_gain
    optimal = solve(model.A, model.B, Q, R)
    if optimal is None and stands_in:
        slight = _SLIGHT_WEIGHT * (Q.max() or 1.0) * np.eye(model.states)
        optimal = solve(model.A, model.B, Q + slight, R)
    if optimal is not None:
        return Regulator(optimal, optimal, optimal, Q, R)
    if settings.Q is None:
        raise InputError(
            "plant.B: the plant is too ill-conditioned: an unstable mode can barely be controlled, "
            "and LQR finds no gain. Add an input that reaches it, or rescale the plant"
        )
    raise InputError(
        "controller.Q: LQR finds no stabilizing gain: Q ignores a mode on the unit circle, or the "
        "plant is too ill-conditioned. Weight every state, or rescale the plant"
    )


def _lqr(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats] | None:
    """Return the K that minimizes Σ xᵀQx + uᵀRu and its Riccati solution, if K stabilizes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            K: Floats = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            return (K, P) if spectral_radius(A - B @ K) < STABLE_RADIUS else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def _lqr_gain(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats | None:
    found = _lqr(A, B, Q, R)
    return found[0] if found else None


def _lqr_gain_beside_disturbances(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats | None:
    """Return the LQR gain of the part that inputs reach, with the best feedforward of the rest.

    The Riccati equation has no solution for the rest, whose cost never ends. But the gain needs
    only the block that couples the two parts, which solves a linear equation.
    """
    _, scale, reached = reached_basis(A, B)
    rows, c = np.vstack([reached, complement(reached)]), len(reached)
    T, back = rows / scale, scale[:, None] * rows.T
    A, B, Q = T @ A @ back, (T @ B)[:c], back.T @ Q @ back
    if not (found := _lqr(A[:c, :c], B, (Q + Q.T)[:c, :c] / 2, R)):
        return None
    K, P = found
    closed, coupling, rest = A[:c, :c] - B @ K, A[:c, c:], A[c:, c:]
    given = Q[:c, c:] + closed.T @ P @ coupling
    cross = np.linalg.solve(np.eye(given.size) - np.kron(closed.T, rest.T), given.ravel())
    pull = B.T @ (P @ coupling + cross.reshape(given.shape) @ rest)
    gain: Floats = np.hstack([K, np.linalg.solve(R + B.T @ P @ B, pull)]) @ T
    return gain


def _weight(name: str, given: Matrix | None, size: int, definite: bool) -> Floats:
    weight = np.ones((1, 1)) if given is None else np.array(given)
    if weight.shape == (1, 1):
        weight = weight[0, 0] * np.eye(size)
    lowest = np.linalg.eigvalsh(weight).min()
    too_low = lowest <= 0 if definite else lowest < -1e-12 * np.abs(weight).max()
    if too_low or not np.allclose(weight, weight.T):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"controller.{name}: must be symmetric and positive {kind}")
    return (weight + weight.T) / 2


def _checked_gain(model: LinearModel, K: Floats, has_disturbance: bool) -> Floats:
    """Return K if it stabilizes. A disturbance's modes are beyond any gain, and are not judged."""

    def radius(gain: Floats) -> float:
        closed = model.A - model.B @ gain
        return spectral_radius(reached_part(closed, model.B) if has_disturbance else closed)

    if radius(K) >= STABLE_RADIUS:
        flipped = radius(-K) < STABLE_RADIUS
        remedy = "Change its sign: u = −K x" if flipped else 'Correct it, or set it to "lqr"'
        raise InputError(
            f"controller.gain: does not stabilize: A − BK has spectral radius {radius(K):.4g}. "
            + remedy
        )
    return K
