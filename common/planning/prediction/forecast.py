"""The predicted cost of a scheme on the scenario's link, as a multiple of the perfect link's.

The quantizer says what news of each age costs, and the link and the code how often it is that old.
The mean of the one under the other is the prediction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import erfc

from treeloop.common import limits
from treeloop.common.arrays import Floats
from treeloop.common.links import ages
from treeloop.common.links.ages import AGES
from treeloop.common.links.directions import Links, command_link, forward_link
from treeloop.common.planning.prediction.news_ages import LossPattern, NewsAges, pattern_has_delays
from treeloop.common.planning.sizing.candidate import QuantizerCandidate
from treeloop.common.planning.sizing.control_cost import Curve
from treeloop.common.planning.sizing.plant_analysis import analysis_of
from treeloop.common.planning.sizing.pushes import followed, pushes_of
from treeloop.common.planning.sizing.zooming import SettledFilter
from treeloop.common.scenario.kinds import ESTIMATORS, Repair
from treeloop.common.scenario.schema import Scenario

NOMINAL_STEPS = 1000  # a plan must not depend on `steps`, so outages count against these
_LIST_BITS = 12.0  # of doubt that a list can weigh: its 256 paths, times some 16 likely symbols
_SOFT_BITS = 0.9  # a weighted mean about halves the harm of a tie; fitted on three-state
_BYTE_SPARE_BITS = 7.9  # over GF(256) a random matrix is singular some 2^8 times less often
_COST_OF_A_WRONG_BIN = 1e4  # in steps: a modulo quantizer never recovers from one

Trim = Callable[[Floats], Floats]  # takes out of a tail the ages that are too rare to count


@dataclass(frozen=True)
class PlannedScheme:
    """All that is chosen for one kind of code."""

    quantizer: QuantizerCandidate
    n: int
    k: int
    estimator: str

    @property
    def curves(self) -> Floats:
        """The cost at each age of the news, with this estimator."""
        quantizer = self.quantizer
        if quantizer.measured is not None:
            return quantizer.analysis.cost.curves(quantizer.measured)
        keeps_set = ESTIMATORS[self.estimator].keeps_set
        return quantizer.box_curves if keeps_set else quantizer.kalman_curves


def longest_lag(k: int, unit_bits: int) -> int:
    """Return the lag beyond which the decoder starts afresh: its work grows with the square."""
    return max(64, 8192 // (k // unit_bits))


class Forecast:
    """Predicts the penalty of any scheme on one scenario's plant, links and kind of code."""

    def __init__(self, scenario: Scenario, steps: int = NOMINAL_STEPS) -> None:
        """Take the link at its worst scheduled loss, with its outages spread over `steps`."""
        self.scenario, self.analysis, self._steps = scenario, analysis_of(scenario), steps
        self._patterns: dict[int, LossPattern] = {}  # by the packets in a step
        self._ages: dict[int, NewsAges] = {}  # by n
        self._shifts: dict[SettledFilter, list[Floats]] = {}  # of the outputs, by each push
        self._curves: dict[tuple[QuantizerCandidate, bool], Floats] = {}

    def news(self, n: int) -> NewsAges:
        """Return the ages of the news on the measurements' link, at n bits a step."""
        if n not in self._ages:
            link = forward_link(self.scenario, n).worst()
            if link.packets not in self._patterns:
                self._patterns[link.packets] = LossPattern(link)
            self._ages[n] = NewsAges(link, self._patterns[link.packets], self._steps)
        return self._ages[n]

    @cached_property
    def command_tail(self) -> Floats:
        """The age that lost commands add."""
        if (link := command_link(self.scenario)) is None:
            return ages.fixed(0)
        return NewsAges(link.worst(), LossPattern(link.worst()), self._steps).floor

    def _later(self, trim: Trim) -> Floats:
        """Return the matrix that adds every age which does not depend on the scheme."""
        links = filter(None, (forward_link(self.scenario), command_link(self.scenario)))
        tails = [ages.in_transit(link, not pattern_has_delays(link)) for link in links]
        return self._adding([*tails, self.command_tail], trim)

    def _adding(self, tails: list[Floats], trim: Trim) -> Floats:
        """Return the matrix that adds these ages, and the plant's own delay.

        It takes costs by age in steps, and gives them by age in packets.
        """
        matrix = ages.adding(ages.fixed(int(self.analysis.model.exact_delay)))
        for tail in (tail for tail in tails if tail.any()):
            matrix = ages.adding(trim(tail)) @ matrix
        return ages.spaced(self.analysis.every) @ matrix if self.analysis.every > 1 else matrix

    def _trim(self, typical: bool, every: int = 1) -> Trim:
        steps = -(-self._steps // every)
        return partial(ages.met_within, steps=steps) if typical else np.asarray

    @cached_property
    def _usually_later(self) -> Floats:
        return self._later(ages.usual)

    @cached_property
    def _lossless(self) -> Floats:
        """Both costs without bins or losses, but with the wait and the spacing of the packets."""
        cost = self.analysis.cost
        curves = cost.curves(self.analysis.perfect.update.covariance)
        costs: Floats = curves[:, cost.fresh_ages].mean(axis=1)
        return np.maximum(costs, 1e-200)

    @cached_property
    def _perfect(self) -> float:
        """The cost on a perfect link."""
        ideal = self.analysis.ideal
        return max(float(ideal.perfect_curves[Curve.ACTUAL, ideal.cost.fresh_ages[0]]), 1e-200)

    def _ranked(self, costs: Floats) -> float:
        """Return the ratio to the lossless cost, by whichever of the two costs exceeds it more.

        A cost below zero is what rounding leaves of the huge one of an ill-conditioned filter.
        """
        ratio = 1 + float((costs - self._lossless).max() / self._lossless[Curve.ACTUAL])
        return ratio if 0 < ratio < math.inf else math.inf

    def floor(self, n: int, typical: bool = False) -> float:
        """Return the penalty with unlimited bits: the mean, or that of a `typical` run."""
        tail = self._trim(typical, self.analysis.every)(self.news(n).floor)
        return self._unquantized(self._later(self._trim(typical)), tail)

    def usual_floor(self, n: int) -> float:
        """Return the same without the rarest events."""
        return self._unquantized(self._usually_later, ages.usual(self.news(n).floor))

    def of_delays(self, n: int) -> float:
        """Return the factor by which delays and the wait raise the floor, if nothing is lost."""
        ideal, since = self.analysis.ideal, np.arange(self.analysis.every)
        at_once = np.searchsorted(AGES, int(ideal.model.exact_delay) + since)
        cost = float(ideal.perfect_curves[Curve.ACTUAL, at_once].mean())
        without = max(cost / self._perfect, 1e-9)
        tails = [ages.lossless_tail(link) for link in Links.of(self.scenario, n) if link]
        return self._unquantized(self._adding(tails, np.asarray), ages.fixed(0)) / without

    def _unquantized(self, later: Floats, tail: Floats) -> float:
        curve = later @ self.analysis.perfect_curves[Curve.ACTUAL]
        return float(curve @ ages.shares(tail) / self._perfect)

    def penalty(self, scheme: PlannedScheme, typical: bool = False) -> float:
        """Return the mean penalty, but for lags of the decoder that hardly ever happen.

        Where theory makes it infinite, this is merely large. With `typical`, it leaves out all
        ages that most runs never meet.
        """
        tail, floor = self.tail(scheme), self.news(scheme.n).floor
        trim = self._trim(typical, self.analysis.every)
        tail = trim(tail) if typical else np.maximum(ages.usual(tail), floor)
        costs = self._mean(scheme, scheme.curves @ self._later(self._trim(typical)).T, tail)
        return float(costs[Curve.ACTUAL] / self._perfect)

    def typical_age(self, scheme: PlannedScheme) -> float:
        """Return the age in steps of the oldest news that a typical run meets."""
        tail = self._trim(True, self.analysis.every)(self.tail(scheme))
        return float(AGES[np.flatnonzero(ages.shares(tail) @ self._later(self._trim(True)))[-1]])

    def least_rank(self, quantizer: QuantizerCandidate, n: int) -> float:
        """Return the rank that no code could improve on with this quantizer."""
        curves = self._usual_curves(PlannedScheme(quantizer, n, sum(quantizer.bits), "kalman"))
        return self._ranked(curves @ ages.shares(ages.usual(self.news(n).floor)))

    def rank(self, scheme: PlannedScheme, sure_bins: bool = False) -> float:
        """Return the penalty that plans are compared by, which leaves out the rarest events.

        Unless the bins are `sure`, it includes the price of misplacing one.
        """
        tail = ages.usual(self.tail(scheme))
        rank = self._ranked(self._mean(scheme, self._usual_curves(scheme), tail))
        return rank if sure_bins else rank * (1 + _COST_OF_A_WRONG_BIN * self.wrong_bins(scheme))

    def _usual_curves(self, scheme: PlannedScheme) -> Floats:
        key = (scheme.quantizer, ESTIMATORS[scheme.estimator].keeps_set)
        if key not in self._curves:
            self._curves[key] = scheme.curves @ self._usually_later.T
        return self._curves[key]

    def _mean(self, scheme: PlannedScheme, curves: Floats, tail: Floats) -> Floats:
        """Return both costs, averaged over the ages in `tail`."""
        mean: Floats = curves @ ages.shares(tail)
        believes_flips = self.scenario.channel.flips and not self.scenario.code.traits.sends_floats
        if believes_flips and not ESTIMATORS[scheme.estimator].has_source_prior:
            # A wrong decision is worse than none: its bin lies anywhere in the span.
            spans, deviations = scheme.quantizer.spans, scheme.quantizer.deviations[0]
            of_lags = (mean - curves[:, 0])[Curve.CAUTIOUS]
            mean += of_lags * float((spans**2 / (12 * deviations**2)).mean())
        return mean

    def tail(self, scheme: PlannedScheme) -> Floats:
        """Return the tail of the age, in packets, of the newest news that the estimator can use."""
        quantizer, k, news = scheme.quantizer, scheme.k, self.news(scheme.n)
        code, estimator = self.scenario.code, ESTIMATORS[scheme.estimator]
        if not code.traits.has_memory:
            return news.one_step(scheme.n if code.traits.sends_floats else k, code.traits.repair)
        spare = _BYTE_SPARE_BITS if code.field == 256 else 0.0
        tail = prefix = news.prefix(k, spare)
        if not (estimator.keeps_set or self.scenario.channel.flips) and quantizer.bridged_steps:
            # Steps beyond the prefix are used too, unless the gap before them is too long.
            alone, bridged = news.one_step(k, Repair.NEVER), quantizer.bridged_steps
            stuck = alone[bridged - 1] * ages.at(prefix, AGES // (bridged + 1))
            stuck[longest_lag(k, code.unit_bits) < AGES] = 0.0  # a fresh start ends it
            tail = np.minimum(prefix, alone + stuck)
        if estimator.has_source_prior:
            known = k - max(quantizer.entropy, 1.0)
            listed = news.prefix(k, spare + _SOFT_BITS, max(known, 0.0), _LIST_BITS)
            tail = np.minimum(tail, np.maximum(listed, prefix[limits.LISTED_STEPS]))
        # Neither help lasts through a backlog that outages keep from ever being worked off.
        return np.maximum(tail, news.long_backlogs(k))

    def wrong_bins(self, scheme: PlannedScheme) -> float:
        """Return the share of steps at which a code without memory misplaces a bin."""
        if self.scenario.code.traits.has_memory or self.scenario.code.traits.sends_floats:
            return 0.0
        quantizer, shares = scheme.quantizer, ages.shares(self.tail(scheme))
        chances = _beyond_the_span(quantizer, 0.0)
        ending = np.maximum(-np.diff(shares[: len(chances) + 1]), 0.0)  # gaps of each length
        by_noise = float(ending @ chances + shares[len(chances)] * chances[-1])
        return by_noise + self._pushed_out(quantizer, shares) * self.analysis.every / self._steps

    def _pushed_out(self, quantizer: QuantizerCandidate, shares: Floats) -> float:
        """Return how many of the scenario's pushes take a measurement beyond the span."""
        if quantizer.filter not in self._shifts:  # many spans are tried with the same bins
            pushes = pushes_of(self.scenario, quantizer.analysis.model)
            errors = [followed(quantizer.filter, push).errors for push in pushes]
            self._shifts[quantizer.filter] = [
                quantizer.analysis.shifts(quantizer.filter, each) for each in errors
            ]
        chances = (_beyond_the_span(quantizer, each) for each in self._shifts[quantizer.filter])
        return float(sum(shares[: len(each)] @ each for each in chances))


def _beyond_the_span(quantizer: QuantizerCandidate, shift: Floats | float) -> Floats:
    """Return, by the packets lost before it, the chance that a measurement's bin is misplaced.

    `shift` is how far each output is from its prediction, beside the noise.
    """
    half, spread = quantizer.spans / 2, math.sqrt(2) * quantizer.deviations
    either_side = (erfc((half - shift) / spread) + erfc((half + shift) / spread)) / 2
    chances: Floats = np.minimum(either_side.sum(axis=1), 1.0)
    return chances
