"""The predicted cost of a scheme on the scenario's link, as a multiple of the perfect link's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import erfc

from common import limits
from common.arrays import Floats
from common.links import ages
from common.links.ages import AGES
from common.links.directions import Direction, command_direction, forward_direction
from common.planning.prediction.news_ages import NewsAges, Pattern
from common.planning.sizing.control_cost import HARM, TRUE
from common.planning.sizing.modulo import ModuloSizing
from common.planning.sizing.plant_analysis import PlantAnalysis, analysis_of
from common.planning.sizing.zooming import SettledFilter
from common.scenario.schema import EstimatorName, Scenario

SET_FILTERS = ("hypercuboid", "ellipsoid")
NOMINAL_STEPS = 1000  # a plan must not depend on `steps`, so outages count against these
CLEAR_DEVIATIONS = 3.0  # a bin this far from the next with its symbol is placed with confidence
_LIST_BITS = 12.0  # of doubt that a list can weigh
_SOFT_BITS = 0.9  # a weighted mean about halves the harm of a tie; fitted on three-state
_BYTE_SPARE_BITS = 7.9
_COST_OF_A_WRONG_BIN = 1e4  # in steps: a modulo quantizer never recovers from one


@dataclass(frozen=True, eq=False)
class QuantizerCandidate:
    """A quantizer, as the planner weighs it."""

    analysis: PlantAnalysis
    bits: tuple[int, ...]  # for each output of the plant
    observed: SettledFilter
    worst_case: bool | None = None  # the rule of a zooming quantizer; None for a modulo one
    canonical: ModuloSizing | None = None
    measured: Floats | None = None  # a set filter's error covariance, where it has no formula

    @cached_property
    def spans(self) -> Floats:
        spans: Floats = self.observed.widths * 2.0 ** np.array(self.bits)[list(self.observed.sent)]
        return spans

    @cached_property
    def deviations(self) -> Floats:
        return self.analysis.deviations(self.observed)

    @cached_property
    def kalman_curves(self) -> Floats:
        return self.analysis.cost.curves(self.observed.update.covariance)

    @cached_property
    def box_curves(self) -> Floats:
        if self.measured is not None:
            return self.analysis.cost.curves(self.measured)
        assert self.canonical is not None
        observed, form = self.observed, self.canonical.form
        noise = self.analysis.model.quantized_covariance(observed.sent, observed.widths)
        return self.analysis.cost.observer_curves(observed.C, form.T_inverse @ form.J, noise)

    @cached_property
    def entropy(self) -> float:
        """Of a symbol, in bits, given those before it."""
        widths = self.observed.widths
        relative = self.observed.update.innovation / np.outer(widths, widths)
        return float(np.linalg.slogdet(2 * math.pi * math.e * relative)[1]) / math.log(4)

    @cached_property
    def bridged_steps(self) -> int:
        """After this many steps without news, a bin can still be placed."""
        clear = (2 * CLEAR_DEVIATIONS * self.deviations[1:] < self.spans).all(axis=1)
        return int(np.cumprod(clear).sum())


@dataclass(frozen=True)
class Scheme:
    offer: QuantizerCandidate
    n: int
    k: int
    estimator: EstimatorName


def longest_lag(k: int, field: int) -> int:
    """Beyond this the decoder starts afresh, because its work grows with the square of the lag."""
    return max(64, 8192 // (k // 8 if field == 256 else k))


class Forecast:
    def __init__(self, scenario: Scenario, steps: int = NOMINAL_STEPS) -> None:
        """The link is taken at its worst scheduled loss, with its outages spread over `steps`."""
        self.scenario, self.analysis, self._steps = scenario, analysis_of(scenario), steps
        self._patterns: dict[int, Pattern] = {}
        self._links: dict[int, NewsAges] = {}
        self._curves: dict[tuple[QuantizerCandidate, bool], Floats] = {}

    def link(self, n: int) -> NewsAges:
        if n not in self._links:
            direction, changes = forward_direction(self.scenario, n), self.scenario.changes
            p = max([direction.twin.p, *(change.p or 0.0 for change in changes)])
            if direction.packets not in self._patterns:
                self._patterns[direction.packets] = Pattern(direction, p)
            cuts = [change.outage or 0 for change in changes]
            self._links[n] = self._ages(direction, p, self._patterns[direction.packets], cuts)
        return self._links[n]

    def _ages(self, direction: Direction, p: float, pattern: Pattern, cuts: list[int]) -> NewsAges:
        outages = [length for _, length in direction.settings.outages] + cuts
        return NewsAges(
            direction, p, pattern, [length for length in outages if length], self._steps
        )

    @cached_property
    def command_tail(self) -> Floats:
        """The age that lost commands add."""
        direction, changes = command_direction(self.scenario), self.scenario.changes
        if direction is None:
            return ages.fixed(0)
        p = max([direction.twin.p, *(change.command_loss or 0.0 for change in changes)])
        cuts = [change.command_outage or 0 for change in changes]
        return self._ages(direction, p, Pattern(direction, p), cuts).floor

    def _later(self, kept: Callable[[Floats], Floats]) -> Floats:
        """Adds every age that does not depend on the scheme, as far as it is `kept`."""
        scenario = self.scenario
        matrix = ages.adding(ages.fixed(scenario.plant.input_delay))
        tails = [ages.in_transit(scenario.channel)]
        if scenario.command is not None:
            tails += [ages.in_transit(scenario.command), self.command_tail]
        for tail in (tail for tail in tails if tail.any()):
            matrix = ages.adding(kept(tail)) @ matrix
        return matrix

    def _kept(self, typical: bool) -> Callable[[Floats], Floats]:
        return partial(ages.met_within, steps=self._steps) if typical else np.asarray

    @cached_property
    def _usually_later(self) -> Floats:
        return self._later(ages.usual)

    @cached_property
    def _perfect(self) -> Floats:
        age = np.searchsorted(AGES, self.scenario.plant.input_delay)
        return np.maximum(self.analysis.perfect_curves[:, age], 1e-200)

    def _ranked(self, costs: Floats) -> float:
        """Of the two kinds of cost, the one that lies further above the perfect link's."""
        ratio = 1 + float((costs - self._perfect).max() / self._perfect[TRUE])
        return ratio if math.isfinite(ratio) else math.inf

    def floor(self, n: int, typical: bool = False) -> float:
        kept = self._kept(typical)
        curve = self._later(kept) @ self.analysis.perfect_curves[TRUE]
        return float(curve @ ages.shares(kept(self.link(n).floor)) / self._perfect[TRUE])

    def penalty(self, scheme: Scheme, typical: bool = False) -> float:
        """The mean, but for lags of the decoder that hardly ever happen.

        Where theory makes it infinite, this is merely large. With `typical`, it leaves out all
        ages that most runs never meet.
        """
        kept, tail = self._kept(typical), self.tail(scheme)
        tail = kept(tail) if typical else np.maximum(ages.usual(tail), self.link(scheme.n).floor)
        curves = self._raw_curves(scheme) @ self._later(kept).T
        return float(self._mean(scheme, curves, tail)[TRUE] / self._perfect[TRUE])

    def typical_age(self, scheme: Scheme) -> float:
        """The oldest news that a typical run meets."""
        kept = self._kept(typical=True)
        shares = ages.shares(kept(self.tail(scheme))) @ self._later(kept)
        return float(AGES[np.flatnonzero(shares)[-1]])

    def least_rank(self, offer: QuantizerCandidate, n: int) -> float:
        """What no code could improve on."""
        curves = self._usual_curves(Scheme(offer, n, 0, "kalman"))
        return self._ranked(curves @ ages.shares(ages.usual(self.link(n).floor)))

    def rank(self, scheme: Scheme, sure_bins: bool = False) -> float:
        """The penalty that plans are compared by. It leaves out what hardly ever happens."""
        tail = ages.usual(self.tail(scheme))
        rank = self._ranked(self._mean(scheme, self._usual_curves(scheme), tail))
        return rank if sure_bins else rank * (1 + _COST_OF_A_WRONG_BIN * self.wrong_bins(scheme))

    def _raw_curves(self, scheme: Scheme) -> Floats:
        offer = scheme.offer
        return offer.box_curves if scheme.estimator in SET_FILTERS else offer.kalman_curves

    def _usual_curves(self, scheme: Scheme) -> Floats:
        key = (scheme.offer, scheme.estimator in SET_FILTERS)
        if key not in self._curves:
            self._curves[key] = self._raw_curves(scheme) @ self._usually_later.T
        return self._curves[key]

    def _mean(self, scheme: Scheme, curves: Floats, tail: Floats) -> Floats:
        mean: Floats = curves @ ages.shares(tail)
        if self.scenario.channel.kind == "bsc" and scheme.estimator != "source-aided":
            # A wrong decision is worse than none: its bin lies anywhere in the span.
            offer = scheme.offer
            harm = (mean - curves[:, 0])[HARM]
            mean += harm * float((offer.spans**2 / (12 * offer.deviations[0] ** 2)).mean())
        return mean

    def tail(self, scheme: Scheme) -> Floats:
        """Of the age of the newest news that the estimator can use."""
        offer, k, link, code = scheme.offer, scheme.k, self.link(scheme.n), self.scenario.code
        if code.kind != "tree":
            return link.one_step(k, code.kind)
        spare = _BYTE_SPARE_BITS * (code.field == 256)
        tail = prefix = link.prefix(k, spare)
        if (
            scheme.estimator not in SET_FILTERS
            and link.channel.kind != "flip"
            and offer.bridged_steps
        ):
            # Steps beyond the prefix are used too, unless the gap before them is too long.
            alone, bridged = link.one_step(k, "uncoded"), offer.bridged_steps
            stuck = alone[bridged - 1] * ages.at(prefix, AGES // (bridged + 1))
            tail = np.minimum(prefix, alone + stuck * (longest_lag(k, code.field) >= AGES))
        if scheme.estimator == "source-aided":
            known = k - max(offer.entropy, 1.0)
            listed = link.prefix(k, spare + _SOFT_BITS, max(known, 0.0), _LIST_BITS)
            tail = np.minimum(tail, np.maximum(listed, prefix[limits.LISTED_STEPS]))
        return tail

    def wrong_bins(self, scheme: Scheme) -> float:
        """The share of steps at which a code of one step misplaces a bin."""
        if self.scenario.code.kind == "tree":
            return 0.0
        offer, tail = scheme.offer, self.tail(scheme)
        chances = erfc(offer.spans / (math.sqrt(8) * offer.deviations)).sum(axis=1)
        shares = ages.shares(tail)
        ending = np.maximum(-np.diff(shares[: len(chances) + 1]), 0.0)  # gaps of each length
        return float(ending @ np.minimum(chances, 1.0) + shares[len(chances)] * chances[-1])

    def horizon(self, least: int, most: int) -> int:
        """Enough predicted inputs for commands that are `least` to `most` steps late, or lost."""
        gap = int(AGES[np.count_nonzero(self.command_tail[:-1] > 1e-7)])
        return min(limits.MAX_HORIZON_STEPS, max(most, least + 8, min(most + gap, least + 256)))


def with_range_bits(offer: QuantizerCandidate, k: int) -> QuantizerCandidate:
    """The same bins as a modulo quantizer of up to k bits, whose further bits widen the spans."""
    bits, sent = list(offer.bits), offer.observed.sent
    for turn in range(min(k - sum(bits), limits.MAX_BITS_PER_OUTPUT * len(sent))):
        i = sent[turn % len(sent)]
        bits[i] = min(bits[i] + 1, limits.MAX_BITS_PER_OUTPUT)
    widened = replace(offer, bits=tuple(bits), worst_case=None)
    vars(widened).update(deviations=offer.deviations, kalman_curves=offer.kalman_curves)
    return widened
