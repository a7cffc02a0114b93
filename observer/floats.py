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
        self._last_sent: Floats = np.zeros(model.outputs)
        self._heartbeat, self._send_by = floats.heartbeat, 0
        self.silent = self.overflowed = False  # of the last symbol

    def quantize(self, y: Sequence[float] | None, step: int, driving: Driving) -> int:
        """Return the symbol for y. For None, its floats are not a number."""
        if y is None:
            self.pass_over(None, step, driving)
            return (1 << self._code.k) - 1
        measured = np.array(y)
        self.silent = False
        if self._threshold is not None and step < self._send_by:
            self.silent = not (np.abs(measured - self._last_sent) > self._threshold).any()
        if not self.silent:
            self._last_sent, self._send_by = measured, step + self._heartbeat
        if self._gains is not None:
            measured = self._filter(measured, self._gains, step, driving)
        symbol, self.overflowed = self._code.pack(measured)
        return symbol

    def pass_over(self, y: Sequence[float] | None, step: int, driving: Driving) -> None:
        """Filter a measurement between two packets."""
        if self._gains is not None:
            self._filter(None if y is None else np.array(y), self._gains, step, driving)
        self.overflowed = False

    def _filter(self, y: Floats | None, gains: Floats, step: int, driving: Driving) -> Floats:
        """Bring the estimate up to this step, and return it."""
        model, gain = self._model, gains[min(step, len(gains) - 1)]
        if step:
            self._estimate = model.move(self._estimate, np.array(driving(1)))
        if y is not None:
            self._estimate = self._estimate + times(gain, y - times(model.C, self._estimate))
        return self._estimate

    def send_next(self) -> None:
        """Send the next packet whatever the threshold says."""
        self._send_by, self.silent = 0, False

    def start_afresh(self, mean: Floats) -> None:
        self.send_next()  # the controller knows nothing
