"""The Kalman filter behind a zooming quantizer: the controller's copy of the observer's track."""

import numpy as np

from common.arrays import Floats, times
from common.coding.zoom import moduli_of, scale_of
from common.planning.blueprint import Blueprint
from common.plant.tracker import Track
from controller.filters.filter import Belief, capped
from controller.filters.kalman import Kalman


class ZoomingKalman(Kalman):
    """A belief's `size` holds its zoom and its step. Its covariance grows with the zoom."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        assert blueprint.tracker is not None
        self.tracker = blueprint.tracker
        self.zoom = blueprint.tracker.zoom
        self.W = blueprint.tracker.W
        self._spans = self._widths * moduli_of(self.zoom.bits)

    def correct(self, belief: Belief, symbol: int) -> Belief:
        zoom, step = map(int, belief.size)
        mean, zoom = self.tracker.correct(Track(belief.mean, zoom), symbol, step)
        covariance = self.tracker.update(step).covariance
        if zoom:
            covariance = capped(covariance * scale_of(zoom) ** 2)
        return Belief(mean, mean, np.array([zoom, step], np.float64), covariance)

    def correct_ahead(self, belief: Belief, symbol: int) -> Belief:
        """Use a symbol beyond a gap, guessing that no escape hides in it, while the bins rest."""
        zoom, step = map(int, belief.size)
        if zoom or self.zoom.start_level(step):
            return belief
        predicted = times(self.C, belief.mean)
        y = self.zoom.place(symbol, predicted.tolist(), step, zoom)
        if y is None:
            return belief._replace(size=np.array([self.zoom.widened(zoom), step], np.float64))
        return self.correct_if_clear(belief, np.array(y), predicted, self._spans, self.variance)

    def measurement(self, belief: Belief, symbol: int, ahead: bool) -> list[float] | None:
        zoom, step = map(int, belief.size)
        return self.zoom.place(symbol, times(self.C, belief.mean).tolist(), step, zoom)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        zoom, step = map(int, belief.size)
        mean, zoom = self.tracker.predict(Track(belief.mean, zoom), u)
        size = np.array([zoom, step + 1], np.float64)
        return Belief(mean, mean, size, self.spread(belief.matrix))

    def afresh(self, blind: Belief, mean: Floats, step: int) -> Belief:
        return Belief(mean, mean, np.array([0.0, step]), self.tracker.settled.covariance)
