"""Chooses whatever a scenario leaves open, by the predicted control cost on its own link.

Each *family* of quantizers is gone through from fine bins to coarse ones, and gives its best
scheme. The families are then compared. `policy.py` says how much each advantage is worth.
"""

import bisect
import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NoReturn

from threadpoolctl import threadpool_limits

from treeloop.common import limits
from treeloop.common.coding.exponents import exponent_per_step
from treeloop.common.errors import InputError
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.constraints import (
    given_k,
    quantizer_kind,
    rounded_up,
    size_limits,
)
from treeloop.common.planning.datagrams import Datagrams
from treeloop.common.planning.prediction.forecast import Forecast, PlannedScheme
from treeloop.common.planning.sizing import families
from treeloop.common.planning.sizing.candidate import QuantizerCandidate
from treeloop.common.planning.sizing.families import TooFewBits
from treeloop.common.planning.sizing.plant_analysis import paper_sizer
from treeloop.common.planning.sizing.zooming import Span
from treeloop.common.scenario.schema import Scenario


def one_thread(scenario: Scenario) -> AbstractContextManager[object]:
    """Return a context in which BLAS keeps to one thread, if the plant is large.

    It would start more for matrices of some dozen rows, and be several times slower for it.
    """
    large = len(scenario.plant.A) > policy.SMALL_PLANT_STATES
    return threadpool_limits(1) if large else nullcontext()


class Planner:
    """Chooses for one scenario. A scheme's *rank* is its predicted penalty, so lower is better."""

    def __init__(self, scenario: Scenario) -> None:
        self.forecast = Forecast(scenario)
        self._scenario, self._analysis = scenario, self.forecast.analysis
        self._ranks: dict[PlannedScheme, float] = {}
        self._code, self._k_unit = scenario.code.traits, scenario.code.unit_bits
        self._n_unit = math.lcm(scenario.channel.packet_bits or 1, self._k_unit)
        self._n, self._k = scenario.code.n, given_k(scenario)  # None where they are open
        _, most_k, most_n = zip(*size_limits(scenario), strict=True)
        self._most_n: int = min(*most_n, Datagrams(scenario).most_bits)
        room = (self._n or self._most_n) - self._code.least_parity * self._k_unit
        self._most_k: int = min(*most_k, room)
        if scenario.controller.traits.has_source_prior:
            self._most_k = min(self._most_k, limits.MAX_SEARCH_BITS)

    def choose(self) -> PlannedScheme:
        """Return the best scheme that keeps what the scenario gives. Raises `TooFewBits`."""
        kind, model = quantizer_kind(self._scenario), self._analysis.model
        if self._most_k < 1 or self._most_n < self._n_unit:
            self._refuse()
        if kind == "modulo":
            return self._best_modulo() or self._refuse(modulo_only=True)
        if not self._code.has_memory:
            return self._best_baseline() or self._best_modulo() or self._refuse()
        best = self._best_zooming(Span.WORST_CASE) if model.bounded else None
        if best and not self._n and not self._k:
            return best
        if not best or self._rank(best) > policy.SAFER_QUANTIZER_MAY_COST * self._floor(best.n):
            best = self._safer_or_cheaper(best, self._best_zooming(Span.FOUR_DEVIATIONS))
        small = model.states <= policy.SMALL_PLANT_STATES
        if kind is None and (not best or (small and not self._k)):
            best = self._safer_or_cheaper(best, self._below_zooming(best))
        return best or self._refuse()

    def _rank(self, scheme: PlannedScheme) -> float:
        """Return the predicted penalty, with a handicap if the decoder cannot keep up."""
        if scheme not in self._ranks:
            self._ranks[scheme] = self.forecast.rank(scheme) * self._handicap(scheme)
        return self._ranks[scheme]

    def _handicap(self, scheme: PlannedScheme) -> float:
        if self._keeps_up(scheme):
            return 1.0
        if self._scenario.channel.flips:
            return policy.BEYOND_SEARCH_HANDICAP
        if scheme.k >= self.forecast.news(scheme.n).link.capacity:
            return policy.BEYOND_CAPACITY_HANDICAP
        return policy.NEAR_CAPACITY_HANDICAP

    def _floor(self, n: int) -> float:
        """Return the rank of a scheme with ideal bins and an ideal code."""
        ideal = QuantizerCandidate(self._analysis, (), self._analysis.perfect)
        return self.forecast.least_rank(ideal, n)

    def _safer_or_cheaper(
        self, safer: PlannedScheme | None, other: PlannedScheme | None
    ) -> PlannedScheme | None:
        if not safer or not other:
            return safer or other
        too_dear = self._rank(safer) > policy.SAFER_QUANTIZER_MAY_COST * self._rank(other)
        return other if too_dear else safer

    # The best of each family, or None if none of it fits

    def _best_zooming(self, span: Span) -> PlannedScheme | None:
        given = self._scenario.quantizer
        return self._best(families.zooming(self._analysis, given, self._k, self._most_k, span))

    def _best_modulo(self, most_k: int | None = None) -> PlannedScheme | None:
        given = self._scenario.quantizer
        return self._best(families.modulo(self._analysis, given, self._k, most_k or self._most_k))

    def _below_zooming(self, best: PlannedScheme | None) -> PlannedScheme | None:
        """Return the paper's quantizer at a k too small for zooming, if `best` is near that limit.

        With no escape and no dither, it gets by on a bit or two fewer.
        """
        most_k = self._most_k
        if best:
            allocator = self._analysis.allocator(Span.FOUR_DEVIATIONS)
            if allocator.at(best.k - 2) or best.k < 2:
                return None
            most_k = best.k - 2 if allocator.at(best.k - 1) else best.k - 1
        try:
            return self._best_modulo(most_k) if most_k > 0 else None
        except InputError:
            return None

    def _best_baseline(self) -> PlannedScheme | None:
        """Return the best split of the bits between fine bins and a wide range.

        A lost step is never made up for, so the range must outlast a burst.
        """
        if bits := self._scenario.quantizer.bits:
            return self._best(families.with_given_bits(self._analysis, bits))
        outputs = self._analysis.model.outputs
        most_k = self._k or min(self._most_k, limits.MAX_BITS_PER_OUTPUT * outputs)
        range_bits = () if self._k else policy.RANGE_BITS_TRIED
        return self._best(families.with_wider_ranges(self._analysis, most_k, range_bits))

    # Within one family

    def _best(self, family: Iterable[QuantizerCandidate]) -> PlannedScheme | None:
        """Return the smallest scheme among those that cost nearly the least."""
        schemes: list[PlannedScheme] = []
        least = math.inf
        for quantizer in family:
            n = self._n or self._ample_n(quantizer)
            if self.forecast.least_rank(quantizer, n) > policy.SMALLER_N_MAY_COST * least:
                break  # these bins lose whatever the code, and the later ones are coarser still
            if self._k_of(quantizer) + self._code.least_parity <= n:
                schemes.append(self._scheme(quantizer, n))
                least = min(least, self._rank(schemes[-1]))
        bar = least * (policy.SMALLER_K_MAY_COST if self._n else policy.SMALLER_N_MAY_COST)
        near = [each for each in schemes if self._rank(each) <= bar]
        near.sort(key=lambda each: (each.k, self._rank(each)))
        if self._n or not near:
            return near[0] if near else None
        best = self._shrunk(near[0], bar, near[0].n) or near[0]
        for scheme in near[1:]:
            smaller = self._shrunk(scheme, bar, best.n) or best
            best = min(best, smaller, key=lambda each: (each.n, self._rank(each)))
        return best

    def _k_of(self, quantizer: QuantizerCandidate) -> int:
        return self._k or rounded_up(sum(quantizer.bits), self._k_unit)

    def _ample_n(self, quantizer: QuantizerCandidate) -> int:
        """Return an n beyond which no more is gained: a power of two, so that few are tried."""
        k = self._k_of(quantizer)
        if not self._code.least_parity:
            return rounded_up(k, self._n_unit)
        n = min(self._most_n, 1 << (policy.AMPLE_N_OVER_K * k - 1).bit_length())
        if self._code.is_searched:
            n = min(n, policy.AMPLE_SEARCHED_N)
        return max(self._n_unit, n - n % self._n_unit)

    def _scheme(self, quantizer: QuantizerCandidate, n: int) -> PlannedScheme:
        """Return the scheme of these sizes, with the named estimator or else the fitting one."""
        k, scenario = self._k_of(quantizer), self._scenario
        scheme = partial(PlannedScheme, quantizer, n, k)
        if scenario.controller.estimator:
            return scheme(scenario.controller.estimator)
        plain, listed = scheme("kalman"), scheme("source-aided")
        if k > limits.MAX_SEARCH_BITS or scenario.code.field != 2:
            return plain
        quick = k <= policy.QUICK_LIST_BITS and scenario.plant.dt >= policy.QUICK_LIST_PERIOD_S
        if quick or scenario.channel.flips or not self._code.has_memory:
            return listed
        pays = self._n and self._rank(plain) > policy.SLOW_LIST_MUST_SAVE * self._rank(listed)
        return listed if pays else plain

    def _keeps_up(self, scheme: PlannedScheme) -> bool:
        """Return whether the decoder's backlog stays short."""
        return not self._code.has_memory or scheme.k <= self.forecast.news(scheme.n).most_bits

    def _is_bounded(self, scheme: PlannedScheme) -> bool:
        """Return whether the state would be bounded in mean square, were the losses independent."""
        if not self._code.has_memory:
            return True
        channel, radius = self.forecast.news(scheme.n).channel, max(self._analysis.radius, 1.0)
        return exponent_per_step(channel, scheme.n, scheme.k) > 2 * math.log2(radius)

    def _shrunk(self, scheme: PlannedScheme, bar: float, most_n: int) -> PlannedScheme | None:
        """Return the scheme at the smallest n whose rank is under the bar, or None.

        If it keeps up and is bounded at the ample n, it must be so at the smaller one too.
        """
        fewest = rounded_up(scheme.k + self._code.least_parity, self._n_unit)
        sizes = range(fewest, min(most_n, scheme.n) + 1, self._n_unit)

        def will_do(n: int) -> bool:
            smaller = self._scheme(scheme.quantizer, n)
            keeps_up = self._keeps_up(smaller) or not self._keeps_up(scheme)
            if not keeps_up or self._rank(smaller) > bar:
                return False
            return self._is_bounded(smaller) or not self._is_bounded(scheme)

        if not sizes or not will_do(sizes[-1]):
            return None
        first = bisect.bisect(sizes, False, hi=len(sizes) - 1, key=will_do)
        return self._scheme(scheme.quantizer, sizes[first])

    def _refuse(self, modulo_only: bool = False) -> NoReturn:
        """Raise `TooFewBits`, naming the key that leaves too few."""
        quantizer, analysis = self._scenario.quantizer, self._analysis
        zooming = () if modulo_only else analysis.allocator(Span.FOUR_DEVIATIONS).allocations()
        fewest = min((each.k for each in zooming), default=0)
        fewest = fewest or families.fewest_modulo_bits(paper_sizer(analysis.packet_model))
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
        if fewest <= self._most_k and any(self._scenario.controller.model_error or ()):
            raise TooFewBits(
                "controller.model_error: the paper's quantizer finds no bins that hold so large an "
                'error. Use the "kalman" or the "source-aided" estimator with a tree code'
            )
        raise TooFewBits(
            f"code.n: {self._n} is too few bits for this plant with this code. The measurement "
            f"needs k ≥ {fewest}{', and the code one more' if self._code.least_parity else ''}. "
            f"Use n ≥ {fewest + self._code.least_parity}"
        )
