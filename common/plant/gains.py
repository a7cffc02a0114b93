"""The state-feedback gain, and the Kalman recursion's covariance step."""

import contextlib
import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from common.arrays import Floats, spectral_radius
from common.errors import InputError
from common.files.matrices import Matrix
from common.plant.canonical_form import STABLE_RADIUS, hidden_radius
from common.plant.model import LinearModel
from common.scenario.schema import ControllerSettings


def lqr_gain(model: LinearModel, settings: ControllerSettings) -> Floats:
    """K for u = −K x that minimizes Σ xᵀQx + uᵀRu."""
    A, B = model.A, model.B
    radius = hidden_radius(A.T, B.T)
    if radius >= STABLE_RADIUS:
        raise InputError(
            f"plant.B: an unstable mode (|λ| = {radius:.4g}) cannot be controlled. "
            "Add an input that reaches it"
        )
    Q = _weight("Q", settings.Q, model.states, definite=False)
    R = _weight("R", settings.R, model.inputs, definite=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_discrete_are(A, B, Q, R)
            K: Floats = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            if spectral_radius(A - B @ K) < STABLE_RADIUS:
                return K
    except (np.linalg.LinAlgError, ValueError):
        pass
    if settings.Q is None:
        raise InputError(
            "plant.B: the plant is too ill-conditioned: an unstable mode can barely be controlled, "
            "and LQR finds no gain. Add an input that reaches it, or rescale the plant"
        )
    raise InputError(
        "controller.Q: LQR finds no stabilizing gain: Q ignores a mode on the unit circle, or the "
        "plant is too ill-conditioned. Weight every state, or rescale the plant"
    )


def _weight(name: str, given: Matrix | None, size: int, definite: bool) -> Floats:
    weight = np.ones((1, 1)) if given is None else np.array(given)
    if weight.shape == (1, 1):
        weight = weight[0, 0] * np.eye(size)
    if weight.shape != (size, size):
        raise InputError(f"controller.{name}: must be {size}×{size}, a diagonal or one number")
    lowest = np.linalg.eigvalsh(weight).min()
    too_low = lowest <= 0 if definite else lowest < -1e-12 * np.abs(weight).max()
    if too_low or not np.allclose(weight, weight.T):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"controller.{name}: must be symmetric and positive {kind}")
    return (weight + weight.T) / 2


def checked_gain(model: LinearModel, given: Matrix) -> Floats:
    K = np.array(given)
    if K.shape != (model.inputs, model.states):
        raise InputError(
            f"controller.gain: is {K.shape[0]}×{K.shape[1]}. It must be "
            f"{model.inputs}×{model.states}: a row per input and a column per state"
        )
    radius = spectral_radius(model.A - model.B @ K)
    if radius >= STABLE_RADIUS:
        flipped = spectral_radius(model.A + model.B @ K) < STABLE_RADIUS
        remedy = "Change its sign: u = −K x" if flipped else 'Correct it, or set it to "lqr"'
        raise InputError(
            f"controller.gain: does not stabilize: A − BK has spectral radius {radius:.4g}. "
            + remedy
        )
    return K


def kalman_correction(P: Floats, C: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """The filter gain, the innovation covariance and the covariance after a measurement."""
    S = C @ P @ C.T + np.diag(variance)
    # Exact outputs that repeat each other, or a state that is known, make S singular.
    invertible = S + np.diag(1e-14 * np.abs(S.diagonal()) + 1e-200)
    gain = np.asarray(np.linalg.solve(invertible, C @ P).T, dtype=np.float64)
    kept = np.eye(len(P)) - gain @ C
    corrected = kept @ P @ kept.T + (gain * variance) @ gain.T
    return gain, S, (corrected + corrected.T) / 2


def kalman_gains(model: LinearModel, C: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The filter gains from step 0 until they settle, and the last innovation covariance."""
    P = np.diag(model.initial.variance)
    gains = []
    for _ in range(2000):
        gain, S, corrected = kalman_correction(P, C, variance)
        gains.append(gain)
        P, before = model.A @ corrected @ model.A.T + model.process_covariance, P
        if _has_settled(P, before):
            break
    if model.process_covariance.any() and spectral_radius(model.A - model.A @ gain @ C) > 1:
        # An unstable mode that only rounding excites has not shown in P yet, but it will.
        R = np.diag(variance + 1e-12 * np.abs(S.diagonal()) + 1e-200)
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.suppress(ValueError, np.linalg.LinAlgError),
        ):
            P = solve_discrete_are(model.A.T, C.T, model.process_covariance, R)
            gain, S, _ = kalman_correction(P, C, variance)
            gains.append(gain)
    return np.array(gains), S


def _has_settled(P: Floats, before: Floats) -> bool:
    spread = np.sqrt(np.abs(np.diag(P)))
    return bool((np.abs(P - before) <= 1e-10 * np.outer(spread, spread)).all())
