"""The Kalman filter on plain packets, which hold the measurement or the sensor's own estimate."""

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.planning.scheme import Scheme
from treeloop.controller.filters.filter import Belief
from treeloop.controller.filters.kalman import Kalman


class FloatKalman(Kalman):
    """Numbers that are not finite, which no sensor of ours sends, are passed over."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        assert scheme.floats is not None
        self._code, self.W = scheme.floats.code, scheme.floats.W
        self._is_estimate = scheme.floats.sensor_gains is not None
        self.sensors_covariance = scheme.floats.sensor_covariance

    def correct(self, belief: Belief, symbol: int) -> Belief:
        numbers = self._code.unpack(symbol)
        if not np.isfinite(numbers).all():
            return belief
        if self._is_estimate:
            return Belief(numbers, numbers, belief.size, self.sensors_covariance)
        correction = self.correction(belief.matrix)
        mean = belief.mean + times(correction.gain, numbers - times(self.C, belief.mean))
        return Belief(mean, mean, belief.size, correction.covariance)

    def measurement(self, belief: Belief, symbol: int, ahead: bool) -> list[float]:
        numbers: Floats = self._code.unpack(symbol)
        y: list[float] = (times(self.C, numbers) if self._is_estimate else numbers).tolist()
        return y
