"""The Kalman filter behind a zooming quantizer: the controller's copy of the observer's track."""

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import moduli_of, scale_of
from treeloop.common.planning.scheme import Scheme
from treeloop.controller.filters.filter import Belief, capped
from treeloop.controller.filters.kalman import Kalman


class ZoomingKalman(Kalman):
    """A belief's `size` holds its zoom and its step. Its covariance grows with the zoom."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        assert scheme.quantizer.tracker is not None
        self.tracker = scheme.quantizer.tracker
        self.zoom = scheme.quantizer.tracker.zoom
        self.W = scheme.quantizer.tracker.W
        self._spans = (self._widths * moduli_of(self.zoom.bits)).tolist()

    def correct(self, belief: Belief, symbol: int) -> Belief:
        zoom, step = map(int, belief.size.tolist())
        before = belief.mean.tolist()
        after, widened = self.tracker.correct(
            (before, zoom), self.outputs_of.of(*before), symbol, step
        )
        mean, covariance = np.array(after), self.tracker.update(step).covariance
        if not widened:
            return Belief(mean, mean, belief.size, covariance)
        size = np.array([widened, step], np.float64)
        return Belief(mean, mean, size, capped(covariance * scale_of(widened) ** 2))

    def correct_ahead(self, belief: Belief, symbol: int) -> Belief:
        """Use a symbol beyond a gap, guessing that no escape hides in it, while the bins rest."""
        zoom, step = map(int, belief.size.tolist())
        if zoom or self.zoom.start_level(step):
            return belief
        predicted = self.outputs_of.of(*belief.mean.tolist())
        y = self.zoom.place(symbol, predicted, step, zoom)
        if y is None:
            return belief._replace(size=np.array([self.zoom.widened(zoom), step], np.float64))
        return self.correct_if_clear(belief, y, predicted, self._spans)

    def measurement(self, belief: Belief, symbol: int, ahead: bool) -> list[float] | None:
        zoom, step = map(int, belief.size.tolist())
        return self.zoom.place(symbol, self.outputs_of(belief.mean).tolist(), step, zoom)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        zoom, step = map(int, belief.size.tolist())
        track, zoom = self.tracker.predict((belief.mean.tolist(), zoom), u.tolist())
        mean, size = np.array(track), np.array([zoom, step + 1.0])
        return Belief(mean, mean, size, self.spread(belief.matrix))

    def afresh(self, blind: Belief, mean: Floats, step: int) -> Belief:
        return Belief(mean, mean, np.array([0.0, step]), self.tracker.settled.covariance)
