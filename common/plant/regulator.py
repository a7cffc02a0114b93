"""The state feedback u = u* − K (x − x*): its gain, its weights and its set point."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from common.arrays import Floats, spectral_radius
from common.errors import InputError
from common.files.matrices import Matrix
from common.plant.model import LinearModel
from common.plant.modes import MARGINAL_RADIUS, STABLE_RADIUS, hidden_radius, reached_part
from common.plant.noise import per_component
from common.scenario.schema import ControllerSettings
from common.scenario.shapes import check_count

_EQUILIBRIUM_TOLERANCE = 1e-4  # people type five or six digits


class Target(NamedTuple):
    """A set point, and the input that holds it."""

    x: Floats
    u: Floats


@dataclass(frozen=True, eq=False)
class Regulator:
    gain: Floats
    lqr_gain: Floats  # the given one, for a plant with a disturbance state, which has no LQR
    Q: Floats
    R: Floats

    def stage_costs(self, x: Floats, u: Floats, target: Target) -> Floats:
        """Return half the weighted squares of the distance from the target, for each step."""
        x, u = x - target.x, u - target.u
        costs: Floats = (((x @ self.Q) * x).sum(axis=1) + ((u @ self.R) * u).sum(axis=1)) / 2
        return costs


def build_regulator(model: LinearModel, settings: ControllerSettings) -> Regulator:
    """Return the given gain or the LQR's, with its weights. Raises unless it stabilizes."""
    unreached = hidden_radius(model.A.T, model.B.T)
    if unreached > MARGINAL_RADIUS or (unreached >= STABLE_RADIUS and settings.gain == "lqr"):
        hint = ". If it is a disturbance, give a controller.gain that cancels it"
        raise InputError(
            f"plant.B: an unstable mode (|λ| = {unreached:.4g}) cannot be controlled. "
            f"Add an input that reaches it{hint if unreached <= MARGINAL_RADIUS else ''}"
        )
    Q = _weight("Q", settings.Q, model.states, definite=False)
    R = _weight("R", settings.R, model.inputs, definite=True)
    optimal = _lqr_gain(model, Q, R) if unreached < STABLE_RADIUS else None
    if settings.gain != "lqr":
        gain = _checked_gain(model, np.array(settings.gain), unreached >= STABLE_RADIUS)
        return Regulator(gain, gain if optimal is None else optimal, Q, R)
    if optimal is not None:
        return Regulator(optimal, optimal, Q, R)
    if settings.Q is None:
        raise InputError(
            "plant.B: the plant is too ill-conditioned: an unstable mode can barely be controlled, "
            "and LQR finds no gain. Add an input that reaches it, or rescale the plant"
        )
    raise InputError(
        "controller.Q: LQR finds no stabilizing gain: Q ignores a mode on the unit circle, or the "
        "plant is too ill-conditioned. Weight every state, or rescale the plant"
    )


def _lqr_gain(model: LinearModel, Q: Floats, R: Floats) -> Floats | None:
    """Return the K for u = −K x that minimizes Σ xᵀQx + uᵀRu, or None if none stabilizes."""
    A, B = model.A, model.B
    try:
        with warnings.catch_warnings(action="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            K: Floats = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            return K if spectral_radius(A - B @ K) < STABLE_RADIUS else None
    except (np.linalg.LinAlgError, ValueError):
        return None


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


def target_of(
    model: LinearModel, setpoint: tuple[float, ...] | None, key: str = "setpoint"
) -> Target:
    """Return the set point with the input that holds it. Raises `InputError` if none does."""
    check_count(key, setpoint, model.states, "state")
    x = per_component(setpoint or (0.0,), model.states)
    if not x.any():
        return Target(x, np.zeros(model.inputs))
    # Each row is judged against its own terms, which a short step or small units make small.
    change = model.A - np.eye(model.states)
    drift, reach = change @ x, np.abs(model.B).max(axis=0) + 1e-300
    rounding = 1e-7 * (np.abs(model.A).max(axis=1) + 1) * np.abs(x).max()
    terms = np.abs(change) @ np.abs(x) + rounding
    u = np.linalg.lstsq(model.B / reach, -drift)[0] / reach
    left = drift + model.B @ u
    excess = np.abs(left) / (terms + np.abs(model.B) @ np.abs(u))
    if excess.max() > _EQUILIBRIUM_TOLERANCE:
        state = int(excess.argmax())
        raise InputError(
            f"{key}: is no equilibrium: under the input that comes closest, state {state + 1} "
            f"still moves by {left[state]:.3g} a step. It needs x = A x + B u for some u"
        )
    if model.input_limit is not None and (np.abs(u) > model.input_limit).any():
        raise InputError(
            f"{key}: holding it takes u = {[float(f'{each:.4g}') for each in u]}, "
            "which is beyond plant.input_limit"
        )
    return Target(x, u)
