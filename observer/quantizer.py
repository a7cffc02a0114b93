"""From a measurement to a source symbol."""

from collections.abc import Callable, Sequence

from treeloop.common.arrays import Floats
from treeloop.common.planning.scheme import Scheme
from treeloop.common.plant.tracker import Track

Driving = Callable[[int], Sequence[float]]  # the inputs of the last so many steps


class Quantizer:
    """The paper's, which needs no memory; or the zooming one, which tracks what it has sent."""

    silent = False  # it has a symbol to send at every step

    def __init__(self, scheme: Scheme) -> None:
        self._sent, self._lattice = scheme.quantizer.sent, scheme.quantizer.lattice
        self._tracker, self._every = scheme.quantizer.tracker, scheme.every
        self._track: Track = scheme.model.x0.tolist(), 0
        self.level, self.escaped = 0, False  # of the last symbol

    def quantize(self, y: Sequence[float] | None, step: int, driving: Driving) -> int:
        """Return the symbol for y. The zooming one has a prediction for where that is None."""
        sent = [] if y is None else [y[i] for i in self._sent]
        tracker, track = self._tracker, self._track
        if tracker is None:
            return self._lattice.quantize(sent)
        if number := step // self._every:
            track = tracker.predict(track, driving(self._every))
        mean, zoom = track
        predicted = tracker.outputs_of.of(*mean)
        symbol = tracker.zoom.quantize(sent or predicted, predicted, number, zoom)
        self.level = tracker.zoom.start_level(number) + zoom
        self.escaped = symbol == tracker.zoom.escape
        self._track = tracker.correct(track, predicted, symbol, number)
        return symbol

    def pass_over(self, y: Sequence[float] | None, step: int, driving: Driving) -> None:
        """Take note of a step between two packets."""
        self.escaped = False

    def send_next(self) -> None:
        """Do nothing, since there is no threshold that could hold the next symbol back."""

    def start_afresh(self, mean: Floats) -> None:
        self._track = mean.tolist(), 0
