"""What all filters share: a belief, and the steps that move it from one packet to the next."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.scheme import Scheme
from treeloop.common.products import LinearMap

LARGEST = 1e100  # a bound that has grown this far says nothing, and must not overflow
NO_MATRIX: Floats = np.empty((0, 0))


class Belief(NamedTuple):
    mean: Floats  # what the control law acts on
    centre: Floats  # what places the bins: the centre of the box, or the observer's own track
    size: Floats  # of the box (see common.plant.canonical_form); or else the zoom and the step
    matrix: Floats  # the ellipsoid's shape, or the Kalman covariance


class Filter(ABC):
    """Turns one belief into the next. It keeps only caches, as the runs of a study share it."""

    def __init__(self, scheme: Scheme) -> None:
        self.model, self.lattice = scheme.packet_model, scheme.quantizer.lattice
        self.sent = list(scheme.quantizer.sent)
        self.C = self.model.C[self.sent]
        self.outputs_of = LinearMap(self.C)

    @abstractmethod
    def initial(self) -> Belief:
        """Return the belief before the measurement of step 0."""

    @abstractmethod
    def correct(self, belief: Belief, symbol: int) -> Belief:
        """Return the belief after the measurement that this symbol stands for."""

    @abstractmethod
    def predict(self, belief: Belief, u: Floats) -> Belief:
        """Return the belief one step later, under the input u."""

    def correct_ahead(self, belief: Belief, symbol: int) -> Belief:
        """Return the belief after a symbol that follows an undecoded one.

        By default it is passed over, since a set is too wide by then to tell which bin is meant.
        """
        return belief

    def measurement(self, belief: Belief, symbol: int, ahead: bool) -> list[float] | None:
        """Return the outputs that a symbol stands for, given the belief before it; or None.

        It is `ahead` if it follows an undecoded one.
        """
        around = belief.mean if ahead else belief.centre
        return self.lattice.nearest(symbol, self.outputs_of(around).tolist())

    def afresh(self, blind: Belief, mean: Floats, step: int) -> Belief:
        """Return the belief after `step` from which a fresh start goes on. `blind` is the last."""
        return blind._replace(mean=mean, centre=mean)


def capped(matrix: Floats) -> Floats:
    largest = float(matrix.diagonal().max(initial=0.0))
    return matrix if largest < LARGEST else matrix * (LARGEST / largest)
