"""A Kalman filter on the centres of the decoded bins, with δ²/12 added to the sensor's variance."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.planning.scheme import Scheme
from treeloop.common.plant.kalman import Update, kalman_correction
from treeloop.controller.filters.filter import Belief, Filter, capped
from treeloop.controller.filters.hypercuboid import Hypercuboid

CLEAR_ODDS = math.log(100)


class Correction(NamedTuple):
    """The part of a measurement update that does not depend on the measurement."""

    gain: Floats
    std: Floats  # of the innovation, per output
    whiten: Floats  # innovation → independent unit normals
    log_peak: float  # of a bin's probability, at zero innovation
    covariance: Floats

    @classmethod
    def of(cls, update: Update, widths: Floats, variance: Floats) -> "Correction":
        """Return the correction for these bins. `variance` is that of the sensors and the bins."""
        std = np.sqrt(np.maximum(update.innovation.diagonal(), variance))
        values, vectors = np.linalg.eigh(update.innovation / np.outer(std, std))
        values = np.maximum(values, 1e-12)
        log_peak = np.log(widths / std).sum() - np.log(2 * np.pi * values).sum() / 2
        whiten = vectors / np.sqrt(values) / std[:, None]
        return cls(update.gain, std, whiten, float(log_peak), update.covariance)


class _InTurn(NamedTuple):
    """The same for an update by one output at a time, as if their noises were independent."""

    variances: list[float]  # of the innovations, before any is used
    pulls: list[tuple[Floats, float]]  # each output's gain, as a vector and its divisor
    covariance: Floats


class Kalman(Filter):
    """The filter behind the paper's quantizer. It carries a box along if that places the bins."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self.box = Hypercuboid(scheme) if scheme.decoder.has_set else None
        canonical = scheme.quantizer.canonical
        self._size = canonical.box.initial if canonical else np.zeros(2)
        self._widths = np.array(self.lattice.bin_width)
        self.noise = self.model.quantized_covariance(self.sent, self._widths)
        self.variance = self.noise.diagonal().copy()
        self.W = self.model.process_covariance
        self._corrections = lru_cache(1024)(self._correct_covariance)
        self._in_turn = lru_cache(1024)(self._correct_in_turn)
        self._predictions = lru_cache(1024)(self._predict_covariance)

    def initial(self) -> Belief:
        model = self.model
        return Belief(model.x0, model.x0, self._size, np.diag(model.initial.variance))

    def correction(self, P: Floats) -> Correction:
        return self._corrections(P.tobytes())

    def spread(self, P: Floats) -> Floats:
        """Return the covariance one step later."""
        return self._predictions(P.tobytes())

    def correct(self, belief: Belief, symbol: int) -> Belief:
        """Return the belief after a symbol. The box places its bin, or else the prediction does."""
        predicted = self.outputs_of(belief.mean)
        if self.box:
            y, centre, size = self.box.correct_box(belief, symbol)
        else:
            y = np.array(self.lattice.nearest(symbol, predicted.tolist()))
            centre, size = belief.centre, belief.size
        correction = self.correction(belief.matrix)
        mean = belief.mean + times(correction.gain, y - predicted)
        return Belief(mean, centre, size, correction.covariance)

    def correct_ahead(self, belief: Belief, symbol: int) -> Belief:
        predicted = self.outputs_of.of(*belief.mean.tolist())
        y = self.lattice.nearest(symbol, predicted)
        return self.correct_if_clear(belief, y, predicted, self.lattice.span.tolist())

    def correct_if_clear(
        self, belief: Belief, y: Sequence[float], predicted: Sequence[float], spans: Sequence[float]
    ) -> Belief:
        """Use the bin if it is a hundred times likelier than the next with the same symbol."""
        mean, (variances, pulls, P) = belief.mean, self._in_turn(belief.matrix.tobytes())
        for span, found, expected, variance in zip(spans, y, predicted, variances, strict=True):
            if span * (span - 2 * abs(found - expected)) < 2 * CLEAR_ODDS * variance:
                return belief
        for i, (pull, total) in enumerate(pulls):
            mean = mean + pull * (y[i] - self.outputs_of.of(*mean.tolist())[i]) / total
        return Belief(mean, belief.centre, belief.size, P)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        push = times(self.model.B, u)
        mean = times(self.model.A, belief.mean) + push
        centre, size = self.box.predict_box(belief, push) if self.box else (mean, belief.size)
        return Belief(mean, centre, size, self.spread(belief.matrix))

    def _square(self, data: bytes) -> Floats:
        return np.frombuffer(data).reshape(self.model.A.shape)

    def _correct_covariance(self, data: bytes) -> Correction:
        update = kalman_correction(self._square(data), self.C, self.noise)
        # Without its last bits the recursion ends in a cycle, and from there on the caches hit.
        update = update._replace(covariance=_without_last_bits(update.covariance))
        return Correction.of(update, self._widths, self.variance)

    def _correct_in_turn(self, data: bytes) -> _InTurn:
        P, pulls = self._square(data), []
        variances = ((self.C @ P) * self.C).sum(axis=1) + self.variance
        for row, noise in zip(self.C, self.variance, strict=True):
            pull = times(P, row)
            pulls.append((pull, float(noise + times(row, pull))))
            P = P - np.outer(pull, pull) / pulls[-1][1]
        return _InTurn(variances.tolist(), pulls, P)

    def _predict_covariance(self, data: bytes) -> Floats:
        A = self.model.A
        half = times(self._square(data), A[:, None, :])
        return capped(times(A, half[:, None, :]) + self.W)


def _without_last_bits(matrix: Floats) -> Floats:
    mantissa, exponent = np.frexp(matrix)
    rounded: Floats = np.ldexp(np.round(mantissa * 2.0**44), exponent - 44)
    return rounded
