"""A Kalman filter on the centres of the decoded bins, with δ²/12 added to the sensor's variance."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.plant.gains import kalman_correction
from controller.filters.hypercuboid import Belief, Hypercuboid, capped

CLEAR_ODDS = math.log(100)


class Correction(NamedTuple):
    """The part of a measurement update that does not depend on the measurement."""

    gain: Floats
    std: Floats  # of the innovation, per output
    whiten: Floats  # innovation → independent unit normals
    log_peak: float  # of a bin's probability, at zero innovation
    covariance: Floats


class Kalman(Hypercuboid):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.guarded = blueprint.unambiguous and blueprint.is_tree
        self._widths = np.array(self.lattice.bin_width)
        sensor = self.model.measurement.variance[list(blueprint.form.outputs)]
        self.variance = sensor + self._widths**2 / 12
        self._corrections = lru_cache(1024)(self._correct_covariance)
        self._predictions = lru_cache(1024)(self._predict_covariance)

    def initial(self) -> Belief:
        return super().initial()._replace(matrix=np.diag(self.model.initial.variance))

    def correction(self, P: Floats) -> Correction:
        return self._corrections(P.tobytes())

    def spread(self, P: Floats) -> Floats:
        """The covariance one step later."""
        return self._predictions(P.tobytes())

    def correct(self, belief: Belief, symbol: int) -> Belief:
        predicted = times(self.C, belief.mean)
        if self.guarded:
            y, centre, size = self.correct_box(belief, symbol)
        else:
            y = np.array(self.lattice.nearest(symbol, predicted.tolist()))
            centre, size = belief.centre, belief.size
        correction = self.correction(belief.matrix)
        mean = belief.mean + times(correction.gain, y - predicted)
        return Belief(mean, centre, size, correction.covariance)

    def correct_ahead(self, belief: Belief, symbol: int) -> Belief:
        """Use the bin if it is a hundred times likelier than the next with the same symbol."""
        mean, P, span = belief.mean, belief.matrix, self.lattice.span
        predicted = times(self.C, mean)
        y = np.array(self.lattice.nearest(symbol, predicted.tolist()))
        variance = ((self.C @ P) * self.C).sum(axis=1) + self.variance
        if (span * (span - 2 * np.abs(y - predicted)) < 2 * CLEAR_ODDS * variance).any():
            return belief
        for i, row in enumerate(self.C):  # independent noises can be taken one at a time
            pull = times(P, row)
            total = self.variance[i] + times(row, pull)
            mean = mean + pull * (y[i] - times(row, mean)) / total
            P = P - np.outer(pull, pull) / total
        return belief._replace(mean=mean, matrix=P)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        push = times(self.model.B, u)
        mean = times(self.model.A, belief.mean) + push
        centre, size = self.predict_box(belief, push) if self.guarded else (mean, belief.size)
        return Belief(mean, centre, size, self.spread(belief.matrix))

    def _square(self, data: bytes) -> Floats:
        return np.frombuffer(data).reshape(self.model.A.shape)

    def _correct_covariance(self, data: bytes) -> Correction:
        P = self._square(data)
        gain, S, corrected = kalman_correction(P, self.C, self.variance)
        # Without its last bits the recursion ends in a cycle, and from there on the caches hit.
        corrected = _without_last_bits(corrected)
        std = np.sqrt(np.maximum(S.diagonal(), self.variance))
        values, vectors = np.linalg.eigh(S / np.outer(std, std))
        values = np.maximum(values, 1e-12)
        log_peak = np.log(self._widths / std).sum() - np.log(2 * np.pi * values).sum() / 2
        whiten = vectors / np.sqrt(values) / std[:, None]
        return Correction(gain, std, whiten, float(log_peak), corrected)

    def _predict_covariance(self, data: bytes) -> Floats:
        A = self.model.A
        half = times(self._square(data), A[:, None, :])
        return capped(times(A, half[:, None, :]) + self.model.process_covariance)


def _without_last_bits(matrix: Floats) -> Floats:
    mantissa, exponent = np.frexp(matrix)
    rounded: Floats = np.ldexp(np.round(mantissa * 2.0**44), exponent - 44)
    return rounded
