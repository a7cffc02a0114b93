"""The plant as a prior on the source symbols: one Kalman mean per path, one shared covariance."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from treeloop.common.arrays import Floats, Integers
from treeloop.controller.filters.filter import Belief
from treeloop.controller.filters.kalman import Correction, Kalman

PLAUSIBLE_STD = 5.5
# No symbol is deemed rarer than this share of a uniform one, so that a plant that strays from its
# model can still be decoded by the channel's evidence alone.
LOG_FLOOR = math.log(1e-7)


class Cloud(NamedTuple):
    """The plant's state as each path of a list would have it."""

    step: int
    states: Floats  # per path: the Kalman mean, then the centre of the box that places its bins
    rest_mean: Floats  # of all the paths that were dropped
    covariance: Floats


class Branches(NamedTuple):
    """Paths by symbols, before any is chosen."""

    cloud: Cloud
    correction: Correction
    innovations: list[Floats]  # a matrix per output
    placing: NDArray[Any]  # what else `_corrected` needs: offsets from the box, or escapes
    log_probability: Floats


def bin_counts(deviations: Floats, bins: Sequence[int], most: int) -> list[int]:
    """Return how many bins of each output are plausible, for deviations that are given in bins."""
    counts = [
        int(min(all_, 2 * PLAUSIBLE_STD * each + 2))
        for each, all_ in zip(deviations.tolist(), bins, strict=True)
    ]
    while math.prod(counts) > most:
        widest = counts.index(max(counts))
        counts[widest] = counts[widest] * 7 // 8
    return counts


def log_densities(correction: Correction, innovations: list[Floats]) -> Floats:
    """Return the log of each bin's probability, from a matrix of innovations for each output."""
    log_probability: Any = correction.log_peak
    for column in (correction.whiten.T * math.sqrt(0.5)).tolist():
        white = innovations[0] * column[0]
        for innovation, weight in zip(innovations[1:], column[1:], strict=True):
            white += innovation * weight
        log_probability = log_probability - white * white
    return np.asarray(log_probability)


class SourceModel:
    """Says how probable each next symbol is on each path, and moves the paths' states on."""

    def __init__(
        self, kalman: Kalman, inputs: Mapping[int, Floats], anchor: Belief, end: int
    ) -> None:
        """Start from `anchor`, the belief after the steps before `end`."""
        self.kalman, self._inputs = kalman, inputs
        self._anchor, self._end = anchor, end
        self._m = kalman.model.states
        copies = np.eye(2 if kalman.box else 1)
        self._A, self._C = np.kron(copies, kalman.model.A).T, np.kron(copies, kalman.C).T
        self._B = np.tile(kalman.model.B, (len(copies), 1))
        self._floor = LOG_FLOOR - sum(kalman.lattice.bits) * math.log(2)

    def move_anchor(self, anchor: Belief, end: int) -> None:
        self._anchor, self._end = anchor, end

    def settle(self, symbol: int) -> None:
        before = self._anchor
        if self._end:
            before = self.kalman.predict(before, self._inputs[self._end - 1])
        self.move_anchor(self.kalman.correct(before, symbol), self._end + 1)

    def is_zoomed(self, belief: Belief) -> bool:
        """Return whether the bins of the step after this belief's are wider than at rest."""
        return False

    def without_escapes(
        self, symbols: Integers, scores: Floats | float, unlisted: float
    ) -> tuple[Floats | float, float]:
        """Return the symbols' scores and the chance of all others, if no escape is to be listed."""
        return scores, unlisted

    def root_cloud(self) -> Cloud:
        mean, centre, _, covariance = self._anchor
        state = np.concatenate([mean, centre]) if self.kalman.box else mean
        return Cloud(max(0, self._end - 1), state[None, :], mean, covariance)

    def predict(self, cloud: Cloud, step: int) -> Cloud:
        """Return the paths' states, carried on to `step` by the model."""
        while cloud.step < step:
            push = self._B.dot(self._inputs[cloud.step])
            cloud = Cloud(
                cloud.step + 1,
                cloud.states @ self._A + push,
                self.kalman.model.A.dot(cloud.rest_mean) + push[: self._m],
                self.kalman.spread(cloud.covariance),
            )
        return cloud

    def mean(self, cloud: Cloud, log_weights: Floats, rest: float, step: int) -> Floats:
        """Return the weighted mean of the paths' states, carried on to `step`."""
        model = self.kalman.model
        mean: Floats = np.exp(log_weights) @ cloud.states[:, : self._m] + rest * cloud.rest_mean
        for when in range(cloud.step, step):
            mean = model.A.dot(mean) + model.B.dot(self._inputs[when])
        return mean

    def plausible_counts(self, cloud: Cloud, most: int) -> list[int]:
        """Return how many bins of each output are worth trying: at most `most` in all."""
        lattice, std = self.kalman.lattice, self.kalman.correction(cloud.covariance).std
        return bin_counts(std / lattice.bin_width, [bins for _, bins, _ in lattice.fields], most)

    def plausible(self, cloud: Cloud, counts: list[int]) -> tuple[Integers, float]:
        """Return the symbols around each path's prediction, and the probability of all others."""
        lattice, std = self.kalman.lattice, self.kalman.correction(cloud.covariance).std
        symbols, _ = lattice.window(cloud.states[:, : self._m] @ self.kalman.C.T, counts)
        covered = math.prod(
            1.0 if count == bins else math.erf(count * width / (deviation * math.sqrt(8)))
            for count, deviation, (_, bins, width) in zip(counts, std, lattice.fields, strict=True)
        )
        return symbols, 1 - covered

    def branch(self, cloud: Cloud, symbols: Integers) -> Branches:
        correction = self.kalman.correction(cloud.covariance)
        outputs = len(correction.std)
        both = cloud.states @ self._C
        predicted, placing = both[:, :outputs], both[:, -outputs:]
        centres = self.kalman.lattice.nearest_many(symbols, placing)
        innovations = [centre - predicted[:, i : i + 1] for i, centre in enumerate(centres)]
        log_probability = np.maximum(log_densities(correction, innovations), self._floor)
        return Branches(cloud, correction, innovations, predicted - placing, log_probability)

    def correct(
        self,
        branches: Branches,
        parents: Integers,
        choices: Integers,
        dropped: Floats,
        skipped: Floats | float,
        rest: float,
    ) -> Cloud:
        """Return the states of the chosen branches, and the mean state of all the others.

        Those are weighed by `dropped` for the branches not chosen, `skipped` for the symbols not
        tried, and `rest` for the paths dropped earlier.
        """
        cloud, gain, m = branches.cloud, branches.correction.gain, self._m
        innovation = np.array([each[parents, choices] for each in branches.innovations]).T.copy()
        states = self._corrected(branches, parents, choices, innovation)
        leaving = np.add.reduce(dropped, 1) + skipped
        mass, rest_mean = rest + float(np.add.reduce(leaving)), cloud.rest_mean
        if mass > 1e-200:
            pull = gain.dot([np.vdot(dropped, each) for each in branches.innovations])
            rest_mean = (rest * rest_mean + leaving @ cloud.states[:, :m] + pull) / mass
        return Cloud(cloud.step, states, rest_mean, branches.correction.covariance)

    def _corrected(
        self, branches: Branches, parents: Integers, choices: Integers, innovation: Floats
    ) -> Floats:
        states, m = branches.cloud.states.take(parents, 0), self._m
        states[:, :m] += innovation @ branches.correction.gain.T
        if self.kalman.box:
            states[:, m:] += (innovation + branches.placing[parents]) @ self.kalman.box.box_gain.T
        return states
