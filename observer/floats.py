"""From a measurement to the floats of a plain packet, and whether to send it."""

from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.planning.scheme import FloatDesign
from treeloop.common.plant.model import LinearModel
from treeloop.observer.quantizer import Driving


class FloatPacker:
    """Takes the quantizer's place. To send its estimate, it runs the Kalman filter itself."""

    level, escaped = 0, False  # there is nothing to zoom

    def __init__(self, model: LinearModel, floats: FloatDesign) -> None:
        self._code, self._model, self._gains = floats.code, model, floats.sensor_gains
        self._threshold = None if floats.threshold is None else np.array(floats.threshold)
        self._estimate = self._model.x0
        self._last_sent: Floats | None = None
        self.silent = self.overflowed = False  # of the last symbol

    def quantize(self, y: Sequence[float], step: int, driving: Driving) -> int:
        """Return the symbol for y."""
        measured = np.array(y)
        if self._threshold is not None and self._last_sent is not None:
            self.silent = not (np.abs(measured - self._last_sent) > self._threshold).any()
        if not self.silent:
            self._last_sent = measured
        symbol, self.overflowed = self._code.pack(self._numbers(measured, step, driving))
        return symbol

    def pass_over(self, y: Sequence[float], step: int, driving: Driving) -> None:
        """Filter a measurement between two packets."""
        self._numbers(np.array(y), step, driving)
        self.overflowed = False

    def _numbers(self, y: Floats, step: int, driving: Driving) -> Floats:
        if self._gains is None:
            return y
        model, gain = self._model, self._gains[min(step, len(self._gains) - 1)]
        predicted = model.move(self._estimate, np.array(driving(1))) if step else self._estimate
        self._estimate = predicted + times(gain, y - times(model.C, predicted))
        return self._estimate

    def send_next(self) -> None:
        """Send the next packet whatever the threshold says."""
        self._last_sent, self.silent = None, False

    def start_afresh(self, mean: Floats) -> None:
        self.send_next()  # the controller knows nothing
