"""The part of a Kalman filter that does not depend on the data: its covariances and gains."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_discrete_are
from scipy.linalg.lapack import dgesv

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import balance

MOST_STEPS_TO_SETTLE = 4096
_MOST_DOUBLINGS = 32


class Update(NamedTuple):
    gain: Floats
    innovation: Floats  # its covariance
    covariance: Floats  # after the measurement


def kalman_correction(P: Floats, C: Floats, R: Floats) -> Update:
    """Return the measurement update of the covariance P, for outputs C with noise covariance R."""
    S = C @ P @ C.T + R
    # Exact outputs that repeat each other, or a state that is known, make S singular.
    invertible = S + np.diag(1e-14 * np.abs(S.diagonal()) + 1e-200)
    gain = np.asarray(np.linalg.solve(invertible, C @ P).T, dtype=np.float64)
    kept = np.eye(len(P)) - gain @ C
    # In the layout of `gain`, on which the order of BLAS's sums, and so the last bit, depends.
    corrected = kept @ P @ kept.T + np.asfortranarray(gain @ R) @ gain.T
    return Update(gain, S, (corrected + corrected.T) / 2)


def perfect_gains(model: LinearModel, W: Floats | None = None) -> Floats:
    """Return the gains for unquantized measurements, by step. The last holds from there on.

    W is the process noise that the filter expects: by default the model's.
    """
    W = model.process_covariance if W is None else W
    C, R, P = model.C, model.sensor_covariance, np.diag(model.initial.variance)
    gains = []
    for _ in range(MOST_STEPS_TO_SETTLE):
        gain, S, corrected = kalman_correction(P, C, R)
        gains.append(gain)
        P, before = model.A @ corrected @ model.A.T + W, P
        if is_close(P, before, 1e-10):
            break
    else:  # a slow filter, whose last gain would hold it short of its best for ever
        if (limit := settled_covariance(model.A, C, W, R)) is not None:
            gains.append(gain := kalman_correction(limit, C, R).gain)
    if W.any() and spectral_radius(model.A - model.A @ gain @ C) > 1:
        # An unstable mode that only rounding excites has not shown in P yet, but it will.
        padded = R + np.diag(1e-12 * np.abs(S.diagonal()) + 1e-200)
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.suppress(ValueError, np.linalg.LinAlgError),
        ):
            P = solve_discrete_are(model.A.T, C.T, W, padded)
            gains.append(kalman_correction(P, C, R).gain)
    return np.array(gains)


def is_close(P: Floats, other: Floats, tolerance: float) -> bool:
    """Return whether two covariances agree, with each state measured in its own deviation."""
    spread = np.sqrt(np.abs(P.diagonal()))
    return bool((np.abs(P - other) <= tolerance * np.outer(spread, spread)).all())


def settled_covariance(A: Floats, C: Floats, W: Floats, R: Floats) -> Floats | None:
    """Return the steady covariance before a measurement, or None if no filter is stable.

    The planner asks hundreds of times, and doubling is several times quicker than SciPy's solver.
    That one takes over where doubling loses its accuracy.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for solver in (doubled_covariance, _by_schur):
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                P = solver(A, C, W, R)
                gain, _, corrected = kalman_correction(P, C, R)
                solves = is_close(P, A @ corrected @ A.T + W, 1e-4)
                if solves and spectral_radius(A - A @ gain @ C) < 1:
                    return P
    return None


def doubled_covariance(A: Floats, C: Floats, W: Floats, R: Floats) -> Floats:
    """Solve the Riccati equation by doubling: pass j gives step 2^j of its recursion.

    It converges quadratically, so what is left at the end is about the square of the last change.
    """
    m, F, G, P = len(A), A.T, C.T @ np.linalg.solve(R, C), W
    identity = np.eye(m)
    for _ in range(_MOST_DOUBLINGS):
        *_, solved, singular = dgesv(identity + G @ P, np.concatenate([F, G], axis=1))
        if singular:
            raise np.linalg.LinAlgError
        added, moved = F.T @ P @ solved[:, :m], F @ solved
        F, G, P = moved[:, :m], G + moved[:, m:] @ F.T, P + added
        if not (np.abs(added.diagonal()) > 1e-7 * P.diagonal()).any():
            break
    return (P + P.T) / 2


def _by_schur(A: Floats, C: Floats, W: Floats, R: Floats) -> Floats:
    return np.asarray(solve_discrete_are(A.T, C.T, W, R), dtype=np.float64)


def lyapunov_sum(A: Floats, Q: Floats) -> Floats:
    """Return Σ Aᵗ Q Aᵗᵀ over t ≥ 0 for a stable A. Doubling keeps it positive, however slow A is.

    Squaring a matrix that is far from normal moves its eigenvalues, unless it is triangular.
    """
    balanced, scale = balance(A)
    T, U = schur(balanced)
    total = U.T @ (Q / np.outer(scale, scale)) @ U
    for _ in range(_MOST_DOUBLINGS):
        added = T @ total @ T.T
        T, total = T @ T, total + added
        if not (np.abs(added.diagonal()) > 1e-13 * np.abs(total.diagonal())).any():
            break
    back: Floats = U @ total @ U.T * np.outer(scale, scale)
    return back
