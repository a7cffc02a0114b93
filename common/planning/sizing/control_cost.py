"""What an estimate's error costs the loop: J = tr(SW) + Σ π_d tr(Γ P_d).

S solves the Lyapunov equation of the closed loop, P_d is the covariance of an estimate whose
newest news is d steps old, and π_d the chance of that age. For the LQR gain Γ = Kᵀ(R + BᵀSB)K.
"""

from enum import IntEnum

import numpy as np

from common.arrays import Floats, spectral_radius
from common.links.ages import AGES
from common.plant.kalman import lyapunov_sum
from common.plant.model import LinearModel
from common.plant.modes import STABLE_RADIUS
from common.plant.regulator import Regulator

_LARGEST = 1e100  # a cost stops growing here, so that sums and squares of it do not overflow
_DISCOUNT = 1 - 1e-3  # a disturbance that stays would otherwise cost without end


class Curve(IntEnum):
    """The two rows of an array of costs. Under the LQR gain they are the same.

    With another gain a worse estimate can lower the cost, by softening that gain. A plan must not
    count on this, so the cautious cost holds only the part that grows with the error.
    """

    ACTUAL = 0
    CAUTIOUS = 1


class ControlCost:
    """Prices the covariance of an estimate's error, at each age of the news."""

    def __init__(self, model: LinearModel, regulator: Regulator, W: Floats) -> None:
        A, B, K, R = model.A, model.B, regulator.gain, regulator.R
        self._model, self._regulator, self._W = model, regulator, W
        self._discount = 1.0 if spectral_radius(A - B @ K) < STABLE_RADIUS else _DISCOUNT
        S = lyapunov_sum(self._discount * (A - B @ K).T, regulator.Q + K.T @ R @ K)
        curvature = R + B.T @ S @ B
        cautious = K.T @ curvature @ K
        slope = K.T @ (B.T @ S @ A - curvature @ K)
        if K is regulator.lqr_gain:
            slope[:] = 0.0  # as it is but for rounding
        self._weights, self._offsets = _aged(A, W, np.array([cautious + slope + slope.T, cautious]))
        self._offsets += np.vdot(S, W)
        self._fresh_age = int(np.searchsorted(AGES, model.input_delay))

    def curves(self, P: Floats) -> Floats:
        """Return twice the cost of a step at each age, for a Kalman covariance P at age 0."""
        return self._weights @ P.ravel() + self._offsets

    def fresh(self, P: Floats) -> float:
        """Return the cautious cost when no news is lost or late."""
        place = Curve.CAUTIOUS, self._fresh_age
        return float(self._weights[place] @ P.ravel() + self._offsets[place])

    def noise_slopes(self, C: Floats, gain: Floats) -> Floats:
        """Return how `fresh` grows with each sensor's variance, for the settled Kalman gain."""
        A = self._model.A
        weight = self._weights[Curve.CAUTIOUS, self._fresh_age].reshape(A.shape)
        slopes: Floats = (gain * (lyapunov_sum((A - gain @ C @ A).T, weight) @ gain)).sum(axis=0)
        return slopes

    def observer_curves(self, C: Floats, gain: Floats, noise: Floats) -> Floats:
        """Return `curves` for any other stable observer, whose error correlates with the state."""
        model, K, m = self._model, self._regulator.gain, self._model.states
        A, B, kept, W = model.A, model.B, np.eye(m) - gain @ C, self._W
        joint = np.block([[A - B @ K, B @ K], [np.zeros((m, m)), kept @ A]])  # state, then error
        entering = np.block(
            [[W, W @ kept.T], [kept @ W, kept @ W @ kept.T + gain @ noise @ gain.T]]
        )
        covariance = lyapunov_sum(self._discount * joint, entering)
        inputs = np.hstack([K, -K])
        cost = np.vdot(self._regulator.Q, covariance[:m, :m])
        cost += np.vdot(self._regulator.R, inputs @ covariance @ inputs.T)
        curves = self.curves(covariance[m:, m:])
        curves[Curve.ACTUAL] += cost - curves[Curve.ACTUAL, 0]
        return curves


def _aged(A: Floats, W: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return Aᵈᵀ Γ Aᵈ at each age d, and what d steps of noise add. Both stop short of overflow."""
    aged, offsets = [weights], [np.zeros(len(weights))]
    stride = 1
    for gap in np.diff(AGES):
        while stride < gap and np.abs(A).max() < _LARGEST**0.25:
            A, W, stride = A @ A, W + A @ W @ A.T, 2 * stride
        growing = np.abs(aged[-1]).max() < _LARGEST and stride == gap
        offsets.append(offsets[-1] + ((aged[-1] * W).sum(axis=(1, 2)) if growing else 0.0))
        aged.append(A.T @ aged[-1] @ A if growing else aged[-1])
    flat = np.array(aged).reshape(len(AGES), len(weights), -1)
    return np.ascontiguousarray(flat.transpose(1, 0, 2)), np.array(offsets).T.copy()
