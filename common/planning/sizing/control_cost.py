"""What an estimate's error costs the loop: J = tr(SW) + Σ π_d tr(Γ P_d).

S solves the Lyapunov equation of the closed loop, P_d is the covariance of an estimate whose
newest news is d steps old, and π_d the chance of that age. For the LQR gain Γ = Kᵀ(R + BᵀSB)K.
Where inputs hand over within a step, the one that acts first counts as a further state.
"""

from enum import IntEnum

import numpy as np
from scipy.linalg import block_diag

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.links.ages import AGES
from treeloop.common.planning.packets import noise_between_packets
from treeloop.common.planning.sizing.zooming import SettledFilter
from treeloop.common.plant.kalman import lyapunov_sum
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import STABLE_RADIUS
from treeloop.common.plant.regulator import Regulator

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
        self,
        model: LinearModel,
        every: int,
        perfect: SettledFilter,
        regulator: Regulator,
        W: Floats,
        stands_in: bool,
    ) -> None:
        """Take the filter without bins, and a step's noise W, which may be less than it expects.

        The gain may be one that only `stands_in` for a law that uses each measurement as it is.
        """
        m, R = model.plant_states, regulator.R
        A, B, K = _loop(model, regulator.plant_gain)
        self._model, self._every, self._regulator, self._W = model, every, regulator, W
        self._discount = 1.0 if spectral_radius(A - B @ K) < STABLE_RADIUS else _DISCOUNT
        Q = np.pad(regulator.Q, (0, len(A) - m))
        S = lyapunov_sum(self._discount * (A - B @ K).T, Q + K.T @ R @ K)
        curvature, gain = R + B.T @ S @ B, _loop(model, regulator.gain)[2][:, : model.states]
        cautious = gain.T @ curvature @ gain
        slope = gain.T @ model.padded((B.T @ S @ A - curvature @ K)[:, :m])
        if K is regulator.lqr_gain:
            slope[:] = 0.0  # as it is but for rounding
        weights = np.array([cautious + slope + slope.T, cautious])
        self._weights, self._offsets = _aged(model.A, W, weights)
        self._offsets += np.vdot(S[:m, :m], W[:m, :m])
        self.fresh_ages = np.searchsorted(AGES, int(model.exact_delay) + np.arange(every))
        """The places in `AGES` that the news goes through when none is lost or late."""
        self._fresh_weight = self._weights[Curve.CAUTIOUS, self.fresh_ages].mean(axis=0)
        W = noise_between_packets(model.A, W, every)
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
        offset = self._offsets[Curve.CAUTIOUS, self.fresh_ages].mean()
        return float(self._fresh_weight @ P.ravel() + offset)

    def of_filter(self, settled: SettledFilter) -> float:
        """Return the cautious cost behind these bins, when no news is lost or late."""
        return self.fresh(settled.update.covariance) + self.of_bins(settled)

    def noise_slopes(self, settled: SettledFilter) -> Floats:
        """Return how `of_filter` grows with the variance of each sensor's bins."""
        A, C, gain = settled.model.A, settled.C, settled.update.gain
        weight = self._fresh_weight.reshape(A.shape)
        slopes: Floats = (gain * (lyapunov_sum((A - gain @ C @ A).T, weight) @ gain)).sum(axis=0)
        return slopes + self._price_of_a_sensor / self._spectra[list(settled.sent)]

    def observer_curves(self, C: Floats, gain: Floats, noise: Floats) -> Floats:
        """Return `curves` for any other stable observer, whose error correlates with the state."""
        model, every, regulator = self._model, self._every, self._regulator
        (A, B, K), m = _loop(model, regulator.gain), model.states
        # The loop's state and then the error, through a step and through a measurement.
        step = np.block([[A - B @ K, B @ K[:, :m]], [np.zeros((m, len(A))), model.A]])
        step *= _DISCOUNT if model.disturbances else self._discount
        entering = np.vstack([np.eye(len(A), m), np.eye(m)])
        W = entering @ self._W @ entering.T
        kept = block_diag(np.eye(len(A)), np.eye(m) - gain @ C)
        added = kept @ noise_between_packets(step, W, every) @ kept.T
        added[-m:, -m:] += gain @ noise @ gain.T
        covariance = lyapunov_sum(kept @ np.linalg.matrix_power(step, every), added)
        curves, inputs, cost = self.curves(covariance[-m:, -m:]), np.hstack([K, -K[:, :m]]), 0.0
        for _ in range(every):
            cost += np.vdot(regulator.Q, covariance[: model.plant_states, : model.plant_states])
            cost += np.vdot(regulator.R, inputs @ covariance @ inputs.T)
            covariance = step @ covariance @ step.T + W
        ages = np.searchsorted(AGES, np.arange(every))
        curves[Curve.ACTUAL] += cost / every - curves[Curve.ACTUAL, ages].mean()
        return curves


def _loop(model: LinearModel, K: Floats) -> tuple[Floats, Floats, Floats]:
    """Return A, B and the gain on the states that K has, and on the input before a handover."""
    r, m = K.shape
    if model.handover is None:
        return model.A[:m, :m], model.B[:m], K
    moved = np.block([[model.A[:m, :m], model.drive[:m]], [np.zeros((r, m + r)), np.eye(r)]])
    A, B = model.until_handover
    return moved[:, :-r], moved[:, -r:], K @ np.hstack([A[:m, :m], B[:m]])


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
