"""What an estimate's error costs the loop: J = tr(SW) + Σ π_d tr(Γ P_d).

S solves the Lyapunov equation of the closed loop, P_d is the covariance of an estimate whose
newest news is d steps old, and π_d the chance of that age. For the LQR gain Γ = Kᵀ(R + BᵀSB)K.
"""

from enum import IntEnum

import numpy as np

from common.arrays import Floats, spectral_radius
from common.links.ages import AGES
from common.planning.sizing.zooming import SettledFilter
from common.plant.kalman import lyapunov_sum
from common.plant.modes import STABLE_RADIUS
from common.plant.regulator import Regulator

_LARGEST = 1e100  # a cost stops growing here, so that sums and squares of it do not overflow
_DISCOUNT = 1 - 1e-3  # a disturbance that stays would otherwise cost without end
_FREQUENCIES = np.pi * np.arange(1, 33) / 32.01  # at which a spectrum is looked at: none is a pole
_LEAST_SPECTRUM = 0.01  # of the innovation's variance. A deeper notch is too narrow to count


class Curve(IntEnum):
    """The two rows of an array of costs. Under the LQR gain they are the same.

    With another gain a worse estimate can lower the cost, by softening that gain. A plan must not
    count on this, so the cautious cost holds only the part that grows with the error.
    """

    ACTUAL = 0
    CAUTIOUS = 1


class ControlCost:
    """Prices the covariance of an estimate's error, at each age of the news."""

    def __init__(
        self, perfect: SettledFilter, regulator: Regulator, W: Floats, stands_in: bool
    ) -> None:
        """Take the filter without bins, and the noise W, which may be less than it expects.

        The gain may be one that only `stands_in` for a law that uses each measurement as it is.
        """
        model, K, R = perfect.model, regulator.plant_gain, regulator.R
        m = model.plant_states
        A, B = model.A[:m, :m], model.B[:m]
        self._model, self._regulator, self._W = model, regulator, W
        self._discount = 1.0 if spectral_radius(A - B @ K) < STABLE_RADIUS else _DISCOUNT
        S = lyapunov_sum(self._discount * (A - B @ K).T, regulator.Q + K.T @ R @ K)
        curvature = R + B.T @ S @ B
        cautious = regulator.gain.T @ curvature @ regulator.gain
        slope = regulator.gain.T @ model.padded(B.T @ S @ A - curvature @ K)
        if K is regulator.lqr_gain:
            slope[:] = 0.0  # as it is but for rounding
        weights = np.array([cautious + slope + slope.T, cautious])
        self._weights, self._offsets = _aged(model.A, W, weights)
        self._offsets += np.vdot(S, W[:m, :m])
        self._fresh_age = int(np.searchsorted(AGES, model.input_delay))
        error = perfect.update.covariance
        if model.disturbances:
            # The noise that is only expected must not make coarse bins look cheap beside it.
            self._offsets -= self._weights @ (error - _error_under(perfect, W)).ravel()
        self._price_of_a_sensor = self.fresh(error) if stands_in else 0.0
        self._spectra = _least_spectra(perfect, W) if stands_in else np.ones(model.outputs)

    def of_bins(self, settled: SettledFilter) -> float:
        """Return what the bins may cost a law that has no filter to average their error away.

        White noise of a share of an output's own noise, at the frequency where that is least, can
        raise the cost of a linear law by about that share. An output that is not sent counts whole.
        """
        if not self._price_of_a_sensor:
            return 0.0
        shares = settled.widths**2 / 12 / self._spectra[list(settled.sent)]
        unsent = self._model.outputs - len(settled.sent)
        return self._price_of_a_sensor * (float(shares.sum()) + unsent)

    def curves(self, P: Floats) -> Floats:
        """Return twice the cost of a step at each age, for a Kalman covariance P at age 0."""
        return self._weights @ P.ravel() + self._offsets

    def fresh(self, P: Floats) -> float:
        """Return the cautious cost when no news is lost or late."""
        place = Curve.CAUTIOUS, self._fresh_age
        return float(self._weights[place] @ P.ravel() + self._offsets[place])

    def of_filter(self, settled: SettledFilter) -> float:
        """Return the cautious cost behind these bins, when no news is lost or late."""
        return self.fresh(settled.update.covariance) + self.of_bins(settled)

    def noise_slopes(self, settled: SettledFilter) -> Floats:
        """Return how `of_filter` grows with the variance of each sensor's bins."""
        A, C, gain = self._model.A, settled.C, settled.update.gain
        weight = self._weights[Curve.CAUTIOUS, self._fresh_age].reshape(A.shape)
        slopes: Floats = (gain * (lyapunov_sum((A - gain @ C @ A).T, weight) @ gain)).sum(axis=0)
        return slopes + self._price_of_a_sensor / self._spectra[list(settled.sent)]

    def observer_curves(self, C: Floats, gain: Floats, noise: Floats) -> Floats:
        """Return `curves` for any other stable observer, whose error correlates with the state."""
        model, K, m = self._model, self._regulator.gain, self._model.states
        A, B, kept, W = model.A, model.B, np.eye(m) - gain @ C, self._W
        joint = np.block([[A - B @ K, B @ K], [np.zeros((m, m)), kept @ A]])  # state, then error
        entering = np.block(
            [[W, W @ kept.T], [kept @ W, kept @ W @ kept.T + gain @ noise @ gain.T]]
        )
        covariance = lyapunov_sum(
            (_DISCOUNT if model.disturbances else self._discount) * joint, entering
        )
        inputs = np.hstack([K, -K])
        cost = np.vdot(self._regulator.Q, covariance[: model.plant_states, : model.plant_states])
        cost += np.vdot(self._regulator.R, inputs @ covariance @ inputs.T)
        curves = self.curves(covariance[m:, m:])
        curves[Curve.ACTUAL] += cost - curves[Curve.ACTUAL, 0]
        return curves


def _error_under(settled: SettledFilter, W: Floats) -> Floats:
    """Return the covariance of a filter's error, if the process noise is W and not its own."""
    model, gain = settled.model, settled.update.gain
    kept = np.eye(model.states) - gain @ settled.C
    sensors = model.quantized_covariance(settled.sent, settled.widths)
    return lyapunov_sum(kept @ model.A, kept @ W @ kept.T + gain @ sensors @ gain.T)


def _least_spectra(perfect: SettledFilter, W: Floats) -> Floats:
    """Return the power of the noise in each output, at the frequency where it is least."""
    model, m = perfect.model, perfect.model.plant_states
    turns = np.exp(1j * _FREQUENCIES)[:, None, None] * np.eye(m)
    responses = model.C[:, :m] @ np.linalg.inv(turns - model.A[:m, :m])
    powers = ((responses @ W[:m, :m]) * responses.conj()).real.sum(axis=2).min(axis=0)
    ahead = model.A @ _error_under(perfect, W) @ model.A.T + W
    least = _LEAST_SPECTRUM * ((model.C @ ahead) * model.C).sum(axis=1)
    spectra: Floats = np.maximum(powers + model.sensor_covariance.diagonal(), least + 1e-200)
    return spectra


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
