"""The Kalman observer that both ends of a zooming quantizer run, on the symbols alone."""

from collections.abc import Sequence
from operator import add, sub

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import Zoom, scale_of
from treeloop.common.plant.kalman import MOST_STEPS_TO_SETTLE, Update, is_close, kalman_correction
from treeloop.common.plant.model import LinearModel
from treeloop.common.products import LinearMap

Track = tuple[list[float], int]  # the mean and the zoom


class Tracker:
    """Its gains follow the step and not the data, so that all paths of a list can share them.

    They are the Kalman filter's for a run without escapes. After one, the errors in the state and
    in the bins have grown alike, and the same gains still fit.
    """

    def __init__(
        self, model: LinearModel, sent: tuple[int, ...], zoom: Zoom, W: Floats, settled: Floats
    ) -> None:
        """Take the noise covariance W, with any that is pretended, and the P that it settles to."""
        self.model, self.sent, self.zoom, self.W = model, sent, zoom, W
        self.C = model.C[list(sent)]
        self._settled = settled
        self._predicted: Floats | None = np.diag(model.initial.variance)
        self._updates: list[Update] = []
        self.settled = kalman_correction(settled, self.C, self.noise(len(zoom.start)))
        self.outputs_of, self._settled_gain = LinearMap(self.C), LinearMap(self.settled.gain)

    def noise(self, step: int) -> Floats:
        """Return the covariance of the sensors' noise and of the bins, without any zoom."""
        widths = np.array(self.zoom.bin_width) * scale_of(self.zoom.start_level(step))
        return self.model.quantized_covariance(self.sent, widths)

    def update(self, step: int) -> Update:
        """Return this step's gain and covariances. They are worked out once, until they settle."""
        updates, A = self._updates, self.model.A
        while step >= len(updates) and self._predicted is not None:
            updates.append(kalman_correction(self._predicted, self.C, self.noise(len(updates))))
            self._predicted = A @ updates[-1].covariance @ A.T + self.W
            settled = is_close(self._settled, self._predicted, 1e-9)
            started = len(updates) >= len(self.zoom.start)
            if started and (settled or len(updates) >= MOST_STEPS_TO_SETTLE):
                self._predicted = None
        return updates[step] if step < len(updates) else self.settled

    def steady_step(self, step: int) -> int:
        """Return the earliest step with the same gain and the same bins as this one."""
        self.update(step)
        return min(step, len(self._updates))

    def predict(self, track: Track, u: Sequence[float]) -> Track:
        mean, zoom = track
        return self.model.move.of(*mean, *u), zoom and self.zoom.narrowed(zoom)

    def correct(self, track: Track, predicted: list[float], symbol: int, step: int) -> Track:
        """Return the track after a symbol. `predicted` has the outputs of its mean."""
        mean, zoom = track
        y = self.zoom.place(symbol, predicted, step, zoom)
        if y is None:
            return mean, self.zoom.widened(zoom)
        update = self.update(step)
        gain = self._settled_gain if update is self.settled else LinearMap(update.gain)
        return list(map(add, mean, gain.of(*map(sub, y, predicted)))), zoom
