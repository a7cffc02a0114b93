"""From a measurement to a source symbol."""

from collections.abc import Sequence

import numpy as np

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.plant.tracker import Track


class Quantizer:
    """The paper's, which needs no memory; or the zooming one, which tracks what it has sent."""

    silent = False  # it has a symbol to send at every step

    def __init__(self, blueprint: Blueprint) -> None:
        self._sent, self._lattice = blueprint.quantizer.sent, blueprint.lattice
        self._tracker = blueprint.tracker
        self._track = Track(blueprint.model.x0, 0)
        self.level, self.escaped = 0, False  # of the last symbol

    def quantize(self, y: Sequence[float], step: int, acted: Sequence[float]) -> int:
        """Return the symbol for y. `acted` is the input since the last step."""
        sent, tracker = [y[i] for i in self._sent], self._tracker
        if tracker is None:
            return self._lattice.quantize(sent)
        track = tracker.predict(self._track, np.array(acted)) if step else self._track
        predicted = times(tracker.C, track.mean).tolist()
        symbol = tracker.zoom.quantize(sent, predicted, step, track.zoom)
        self.level = tracker.zoom.start_level(step) + track.zoom
        self.escaped = symbol == tracker.zoom.escape
        self._track = tracker.correct(track, symbol, step)
        return symbol

    def start_afresh(self, mean: Floats) -> None:
        self._track = Track(mean, 0)
