"""Chooses whatever a scenario leaves open, by the predicted control cost on its own link."""

import bisect
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from threadpoolctl import threadpool_limits

from common import limits
from common.errors import InputError
from common.planning.prediction.forecast import (
    SET_FILTERS,
    Forecast,
    QuantizerCandidate,
    Scheme,
    with_range_bits,
)
from common.planning.prediction.news_ages import exponent
from common.planning.sizing import candidates as offers
from common.planning.sizing.candidates import TooFewBits
from common.planning.sizing.plant_analysis import paper_sizer
from common.scenario.schema import ZOOMING_KEYS, EstimatorName, Scenario

NEAR_ENOUGH = 1.045  # to the best that the link allows, when n is free
_WORTH_ESCAPES = 1.05  # bins that the worst case fits are kept unless they cost this much more
_BACKLOG_HANDICAPS = (1.05, 1.1, 2.0)  # near capacity; beyond it; beyond what a search can follow
_WORTH_A_BIT = 1.003
_WORTH_A_SLOW_LIST = 1.03
_SHORT_SYMBOL_BITS = 12  # a list of longer symbols is slow
_TIME_FOR_A_LIST_S = 0.005
_MOST_REDUNDANCY = 32
QUICK_FORM_STATES = 12


def quantizer_kind(scenario: Scenario) -> str | None:
    """The kind that the scenario names or implies. Raises if it cannot have that one."""
    quantizer, estimator = scenario.quantizer, scenario.controller.estimator
    zooming_key = next((key for key in ZOOMING_KEYS if getattr(quantizer, key) is not None), None)
    kind = quantizer.kind or (
        "zooming" if zooming_key else "modulo" if quantizer.bin_width else None
    )
    if kind == "modulo" and zooming_key:
        raise InputError(
            f"quantizer.{zooming_key}: a modulo quantizer does not zoom. Remove the key"
        )
    if kind == "zooming" and estimator in SET_FILTERS:
        raise InputError(
            f'quantizer.kind: the {estimator} filter needs the paper\'s quantizer, "modulo". '
            'For zooming, set controller.estimator to "kalman" or "source-aided"'
        )
    if kind == "zooming" and scenario.code.kind != "tree":
        raise InputError(
            "quantizer.kind: zooming needs the tree code, because the scale depends on every "
            f'symbol, and the {scenario.code.kind} baseline loses some for good. Use "modulo"'
        )
    return "modulo" if estimator in SET_FILTERS else kind


def one_thread(scenario: Scenario) -> AbstractContextManager[object]:
    """BLAS starts threads for matrices of some dozen rows, and is several times slower for it."""
    return threadpool_limits(1) if len(scenario.plant.A) > QUICK_FORM_STATES else nullcontext()


def given_k(scenario: Scenario) -> int | None:
    bits, byte = scenario.quantizer.bits, 8 if scenario.code.field == 256 else 1
    return scenario.code.k or (-(-sum(bits) // byte) * byte if bits else None)


def size_limits(scenario: Scenario) -> Iterator[tuple[str, int, int]]:
    """What limits this scenario's k and n, and to how many bits."""
    code, dense, most = scenario.code, limits.MAX_DENSE_CODED_BITS, limits.MAX_CODED_BITS
    if code.kind in ("block", "repetition"):
        yield f"the {code.kind} baseline", limits.MAX_CODEBOOK_BITS, dense
    if code.first_block == "best":
        yield 'first_block = "best"', limits.MAX_CODEBOOK_BITS, dense
    if scenario.channel.kind == "bsc":
        yield "the BSC decoder", limits.MAX_SEARCH_BITS, dense
    if code.density != 0.5:
        yield "a density other than 0.5", dense, dense
    yield "a code", most, most


class Planner:
    def __init__(self, scenario: Scenario) -> None:
        self.forecast = Forecast(scenario)
        self._scenario, self._analysis = scenario, self.forecast.analysis
        self._ranks: dict[Scheme, float] = {}
        code = scenario.code
        self._n, self._k = code.n, given_k(scenario)
        self._is_tree, self._spare = code.kind == "tree", int(code.kind != "uncoded")
        self._byte = 8 if code.field == 256 else 1
        self._unit = math.lcm(scenario.channel.packet_bits or 1, self._byte)
        _, most_k, most_n = zip(*size_limits(scenario), strict=True)
        self._most_n: int = min(most_n)
        self._most_k: int = min(*most_k, (self._n or self._most_n) - self._spare * self._byte)
        if scenario.controller.estimator == "source-aided":
            self._most_k = min(self._most_k, limits.MAX_SEARCH_BITS)

    def choose(self) -> Scheme:
        kind, model = quantizer_kind(self._scenario), self._analysis.model
        if kind == "modulo":
            return self._best(self._paper_offers()) or self._refuse(paper=True)
        if not self._is_tree:
            return self._best_baseline() or self._best(self._paper_offers()) or self._refuse(False)
        sure = self._best(self._zoom_offers(worst_case=True)) if model.bounded else None
        if sure and not self._n and not self._k:
            return sure
        best = sure
        if not sure or self._rank(sure) > _WORTH_ESCAPES * self._floor(sure.n):
            best = self._cheaper(sure, self._best(self._zoom_offers(worst_case=False)))
        if kind is None and (not best or (not self._k and model.states <= QUICK_FORM_STATES)):
            best = self._cheaper(best, self._below_zooming(best))
        return best or self._refuse(paper=False)

    def _rank(self, scheme: Scheme) -> float:
        """A long backlog is slow to decode, and leaves an escape unseen. It must earn its place."""
        if scheme not in self._ranks:
            rank = self.forecast.rank(scheme)
            if not self._keeps_up(scheme):
                channel = self.forecast.link(scheme.n).channel
                hopeless = channel.kind == "flip" or scheme.k >= scheme.n * channel.capacity
                rank *= _BACKLOG_HANDICAPS[hopeless + (channel.kind == "flip")]
            self._ranks[scheme] = rank
        return self._ranks[scheme]

    def _floor(self, n: int) -> float:
        ideal = QuantizerCandidate(self._analysis, (), self._analysis.perfect)
        return self.forecast.least_rank(ideal, n)

    def _cheaper(self, preferred: Scheme | None, other: Scheme | None) -> Scheme | None:
        if not preferred or not other:
            return preferred or other
        return other if self._rank(preferred) > _WORTH_ESCAPES * self._rank(other) else preferred

    # The families

    def _zoom_offers(self, worst_case: bool) -> Iterator[QuantizerCandidate]:
        quantizer = self._scenario.quantizer
        return offers.zoom_offers(self._analysis, quantizer, self._k, self._most_k, worst_case)

    def _paper_offers(self, most: int | None = None) -> Iterator[QuantizerCandidate]:
        quantizer = self._scenario.quantizer
        return offers.paper_offers(self._analysis, quantizer, self._k, most or self._most_k)

    def _below_zooming(self, best: Scheme | None) -> Scheme | None:
        """With no escape and no dither, the paper's quantizer gets by on a bit or two fewer."""
        most = self._most_k
        if best:
            ladder = self._analysis.ladder(worst_case=False)
            if ladder.at(best.k - 2) or best.k < 2:
                return None
            most = best.k - 1 - bool(ladder.at(best.k - 1))
        try:
            return self._best(self._paper_offers(most)) if most > 0 else None
        except InputError:
            return None

    def _best_baseline(self) -> Scheme | None:
        """A lost step is never made up for, so some bits must go to spans that outlast a burst."""
        ladder, k = self._analysis.ladder(worst_case=False), self._k
        if self._scenario.quantizer.bits:
            bits = self._scenario.quantizer.bits
            narrower = (tuple(max(min(b, 2), b - r) for b in bits) for r in range(max(bits)))
            sized = filter(None, map(ladder.size, dict.fromkeys(narrower)))
            return self._best(
                QuantizerCandidate(self._analysis, bits, rung.observed) for rung in sized
            )
        most = k or min(self._most_k, limits.MAX_BITS_PER_OUTPUT * self._analysis.model.outputs)

        def widened() -> Iterator[QuantizerCandidate]:
            for rung in (rung for rung in ladder.rungs() if rung.k <= most):
                offer, sensors = (
                    QuantizerCandidate(self._analysis, rung.bits, rung.observed),
                    len(rung.observed.sent),
                )
                further = [rung.k + r * sensors for r in (0, 1, 2, 3, 4, 6, 8, 12, 16) if not k]
                for each in sorted({most, *(each for each in further if each < most)}):
                    yield with_range_bits(offer, each)

        return self._best(widened())

    # Among one family's offers

    def _best(self, family: Iterable[QuantizerCandidate]) -> Scheme | None:
        """The offers come with ever coarser bins, so the search ends where those alone lose."""
        schemes: list[Scheme] = []
        least = math.inf
        for offer in family:
            n = self._n or self._largest_n(offer)
            if self.forecast.least_rank(offer, n) > NEAR_ENOUGH * least:
                break
            if self._k_of(offer) + self._spare <= n:
                schemes.append(self._scheme(offer, n))
                least = min(least, self._rank(schemes[-1]))
        bar = least * (_WORTH_A_BIT if self._n else NEAR_ENOUGH)
        near = sorted(
            (each for each in schemes if self._rank(each) <= bar),
            key=lambda each: (each.k, self._rank(each)),
        )
        if self._n or not near:
            return near[0] if near else None
        best = self._shrunk(near[0], bar, near[0].n) or near[0]
        for scheme in near[1:]:
            smaller = self._shrunk(scheme, bar, best.n) or best
            best = min(best, smaller, key=lambda each: (each.n, self._rank(each)))
        return best

    def _k_of(self, offer: QuantizerCandidate) -> int:
        return self._k or -(-sum(offer.bits) // self._byte) * self._byte

    def _largest_n(self, offer: QuantizerCandidate) -> int:
        """A power of two, so that the offers share a few patterns of loss."""
        if not self._spare:
            return -(-self._k_of(offer) // self._unit) * self._unit
        n = min(self._most_n, 1 << (_MOST_REDUNDANCY * self._k_of(offer) - 1).bit_length())
        if self._scenario.code.kind == "block":  # searching for a long one takes long
            n = min(n, 128)
        return max(self._unit, n - n % self._unit)

    def _scheme(self, offer: QuantizerCandidate, n: int) -> Scheme:
        k = self._k_of(offer)
        scheme = partial(Scheme, offer, n, k)
        if named := self._scenario.controller.estimator:
            return scheme(named)
        if k > limits.MAX_SEARCH_BITS or self._byte > 1:
            return scheme("kalman")
        quick = k <= _SHORT_SYMBOL_BITS and self._scenario.plant.dt >= _TIME_FOR_A_LIST_S
        if quick or self._scenario.channel.kind == "bsc" or not self._is_tree:
            return scheme("source-aided")
        plain, listed = scheme("kalman"), scheme("source-aided")
        worth_it = self._n and self._rank(plain) > _WORTH_A_SLOW_LIST * self._rank(listed)
        return listed if worth_it else plain

    def _keeps_up(self, scheme: Scheme) -> bool:
        return not self._is_tree or scheme.k <= self.forecast.link(scheme.n).most_bits

    def _is_bounded(self, scheme: Scheme) -> bool:
        """In mean square, if the losses were independent."""
        channel, growth = self.forecast.link(scheme.n).channel, max(self._analysis.radius, 1.0)
        return not self._is_tree or exponent(channel, scheme.n, scheme.k) > 2 * math.log2(growth)

    def _shrunk(self, scheme: Scheme, bar: float, most: int) -> Scheme | None:
        """With the smallest n that keeps the rank under the bar, and the promises of a large n."""
        fewest = -(-(scheme.k + self._spare) // self._unit) * self._unit
        sizes = range(fewest, min(most, scheme.n) + 1, self._unit)

        def will_do(n: int) -> bool:
            smaller = self._scheme(scheme.offer, n)
            if (not self._keeps_up(smaller) and self._keeps_up(scheme)) or self._rank(
                smaller
            ) > bar:
                return False
            return self._is_bounded(smaller) or not self._is_bounded(scheme)

        if not sizes or not will_do(sizes[-1]):
            return None
        return self._scheme(
            scheme.offer, sizes[bisect.bisect(sizes, False, hi=len(sizes) - 1, key=will_do)]
        )

    def _refuse(self, paper: bool) -> Scheme:
        quantizer = self._scenario.quantizer
        if paper:
            fewest = offers.fewest_paper_bits(paper_sizer(self._analysis.model))
        else:
            rungs = [rung.k for rung in self._analysis.ladder(worst_case=False).rungs()]
            fewest = (
                min(rungs) if rungs else offers.fewest_paper_bits(paper_sizer(self._analysis.model))
            )
        if quantizer.bits:
            raise TooFewBits(
                f"quantizer.bits: {list(quantizer.bits)} is too few bits for this plant, or leaves "
                "out an output that it needs. Remove the key to have the bits shared out"
            )
        if quantizer.bin_width and fewest <= (self._k or self._most_k):
            raise TooFewBits(
                "quantizer.bin_width: bins this narrow need more bits than there are. Widen them, "
                "or remove the key"
            )
        if self._k:
            raise TooFewBits(f"code.k: {self._k} is too few bits for this plant. Use k ≥ {fewest}")
        for what, most_k, _ in size_limits(self._scenario):
            if fewest > most_k:
                raise TooFewBits(
                    f"code.k: this plant needs k ≥ {fewest}, and {what} is limited to k ≤ {most_k}"
                )
        raise TooFewBits(
            f"code.n: {self._n} is too few bits for this plant, which needs k ≥ {fewest}. "
            f"Use n > {fewest}"
        )


def default_estimator(scenario: Scenario, k: int) -> EstimatorName:
    """Where nothing is planned."""
    listable = k <= limits.MAX_SEARCH_BITS and scenario.code.field == 2
    return scenario.controller.estimator or ("source-aided" if listable else "kalman")
