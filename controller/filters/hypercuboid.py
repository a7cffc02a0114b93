"""The paper's hypercuboid filter: a box in canonical coordinates that holds the state.

A measurement replaces the range of each chain's head by its bin, widened by the noise bound. The
box's size thus never depends on the data, and its centre is a deadbeat observer, which is kept in
the user's coordinates. The other filters carry the box along, because it is what identifies a bin.
"""

from functools import lru_cache

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.planning.scheme import Scheme
from treeloop.controller.filters.filter import LARGEST, NO_MATRIX, Belief, Filter


class Hypercuboid(Filter):
    """Bounds the state by a box, and takes the box's centre for the estimate."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        assert scheme.quantizer.canonical is not None
        form, self._box = scheme.quantizer.canonical.form, scheme.quantizer.canonical.box
        self.box_gain = form.T_inverse @ form.J
        self.reach = np.array(self.lattice.bin_width) / 2 + self.model.sensor_bound[self.sent]
        # Sizes recur, because they settle after as many steps as the longest chain.
        self._measured_size = lru_cache(256)(self._measure_size)
        self._moved_size = lru_cache(256)(self._move_size)

    def initial(self) -> Belief:
        return Belief(self.model.x0, self.model.x0, self._box.initial, NO_MATRIX)

    def correct(self, belief: Belief, symbol: int) -> Belief:
        _, centre, size = self.correct_box(belief, symbol)
        return Belief(centre, centre, size, NO_MATRIX)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        centre, size = self.predict_box(belief, times(self.model.B, u))
        return Belief(centre, centre, size, NO_MATRIX)

    def correct_box(self, belief: Belief, symbol: int) -> tuple[Floats, Floats, Floats]:
        """Return the centres of the measured bins, and the box's new centre and size."""
        predicted = times(self.C, belief.centre)
        y = np.array(self.lattice.nearest(symbol, predicted.tolist()))
        centre = belief.centre + times(self.box_gain, y - predicted)
        return y, centre, self._measured_size(belief.size.tobytes())

    def predict_box(self, belief: Belief, push: Floats) -> tuple[Floats, Floats]:
        return times(self.model.A, belief.centre) + push, self._moved_size(belief.size.tobytes())

    def _measure_size(self, size: bytes) -> Floats:
        box = self._box
        measured: Floats = box.kept @ np.frombuffer(size) + box.measured @ self.reach
        return measured

    def _move_size(self, size: bytes) -> Floats:
        return np.minimum(self._box.moved @ np.frombuffer(size) + self._box.noise, LARGEST)
