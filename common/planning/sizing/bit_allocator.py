"""The best way to share k bits among the sensors, for every k.

It starts with bins too fine to matter, and takes away whatever costs least per bit: one bit, or a
whole sensor. Each such *move* has a quick lower bound on its loss, so few need pricing in full.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.limits import MAX_BITS_PER_OUTPUT
from treeloop.common.planning.sizing.control_cost import ControlCost
from treeloop.common.planning.sizing.zooming import SettledFilter, Span, ZoomSizer
from treeloop.common.plant.kalman import doubled_covariance

NEGLIGIBLE = 2e-3  # a share of the cost that is too small to show in a penalty's three digits
# Pricing a move solves a Riccati equation several times over, and a plant with 16 sensors has 32
# moves for each k. These two trade a slightly worse sharing for planning within seconds.
_NEARLY_BEST = 1.3  # a priced move is taken if no unpriced one could be this much better
_MOST_TRIALS = 3  # moves that are priced for one k, unless all of them fail

BitCounts = tuple[int, ...]  # for each output of the plant


class Move(NamedTuple):
    output: int
    drops_sensor: bool  # or else it takes one bit

    def applied_to(self, bits: BitCounts) -> BitCounts:
        left = 0 if self.drops_sensor else bits[self.output] - 1
        return (*bits[: self.output], left, *bits[self.output + 1 :])


@dataclass(frozen=True, eq=False)
class Allocation:
    """One way to share the bits, with the narrowest bins that it allows."""

    bits: BitCounts
    filter: SettledFilter
    reach: Floats  # what half the span must cover, for each output of the plant
    cost: float  # with fresh news

    @property
    def k(self) -> int:
        return sum(self.bits)


class BitAllocator:
    """Works from the most bits downwards, and only as far as anyone asks."""

    def __init__(
        self, sizer: ZoomSizer, cost: ControlCost, perfect: SettledFilter, span: Span
    ) -> None:
        self._sizer, self._cost, self._span = sizer, cost, span
        self._first_reach = np.zeros(sizer.model.outputs)
        self._first_reach[list(perfect.sent)] = perfect.reach(span, terms=32)
        self._finest = np.zeros(sizer.model.outputs)  # narrower bins would gain nothing
        self._best: dict[int, Allocation] = {}  # by k
        top = self._fine_enough(perfect)
        self._descent = self._descend(top) if top else iter(())
        self._highest_k = self._lowest_k = top.k if top else 0

    def size(
        self, bits: BitCounts, reach: Floats | None = None, exact: bool = False
    ) -> Allocation | None:
        """Return the allocation of these bits, or None if too few. `reach` is a first guess."""
        guess = self._first_reach if reach is None else reach
        guess = np.where(guess > 0, guess, np.maximum(self._first_reach, 1e-6))
        found = self._sizer.size(bits, guess, self._finest, self._span, exact)
        if found is None:
            return None
        settled, reach = found[0], guess.copy()
        reach[list(settled.sent)] = found[1]
        return Allocation(bits, settled, reach, self._cost.of_filter(settled))

    def allocations(self, most_k: float = math.inf) -> Iterator[Allocation]:
        """Yield the best allocation of each k that has one, from `most_k` down."""
        for k in range(self._highest_k, 0, -1):
            self._descend_to(k)
            if k in self._best and k <= most_k:
                yield self._best[k]

    def at(self, k: int) -> Allocation | None:
        """Return the best allocation of k bits, or of as many as the sensors can take."""
        self._descend_to(k)
        below = [each for each in self._best if each <= k]
        if not below:
            return None
        best = self._best[max(below)]
        bits = list(best.bits)
        for _ in range(min(k, MAX_BITS_PER_OUTPUT * len(best.filter.sent)) - best.k):
            bits[min(best.filter.sent, key=lambda i: bits[i])] += 1
        return best if best.k == sum(bits) else self.size(tuple(bits), best.reach) or best

    def _descend_to(self, k: int) -> None:
        while self._lowest_k > k and (lower := next(self._descent, None)):
            self._lowest_k = lower.k

    def _fine_enough(self, perfect: SettledFilter) -> Allocation | None:
        """Return where the descent starts: equal bits for all, so many that more gain nothing."""
        ideal, top = self._cost.fresh(perfect.update.covariance), None
        for count in (*range(6, 16, 2), *range(16, MAX_BITS_PER_OUTPUT + 1, 4)):
            bits = perfect.model.by_output(perfect.sent, [count] * len(perfect.sent))
            top = self.size(bits, top.reach if top else None) or top
            if top and top.cost <= ideal * (1 + NEGLIGIBLE):
                break
        if top:
            self._best[top.k] = top
            self._finest[list(perfect.sent)] = top.filter.widths / 4
        return top

    def _descend(self, current: Allocation) -> Iterator[Allocation]:
        priced: dict[Move, float] = {}
        while lower := self._cheapest(current, priced) or self._regrouped(current):
            self._keep(lower)
            yield (current := lower)

    def _cheapest(self, current: Allocation, priced: dict[Move, float]) -> Allocation | None:
        """Return the allocation after the move that loses least per bit, or None at a dead end.

        `priced` has what each move lost per bit when it was last tried, which seldom falls later.
        """
        bounds = self._least_losses(current)
        losses = {move: max(loss, priced.get(move, 0.0)) for move, loss in bounds.items()}
        if lower := self._all_free_moves(current, losses):
            return lower
        estimated: set[Move] = set()
        tried: dict[Move, Allocation | None] = {}
        while True:
            move = min(losses, key=lambda m: losses[m] / (_NEARLY_BEST if m in tried else 1))
            if len(tried) >= _MOST_TRIALS and any(tried.values()):
                move = min(tried, key=lambda m: losses[m])
            if move in tried or losses[move] == math.inf:
                priced[move] = 3 * losses[move]  # a sensor's next bit costs up to 4 times as much
                return tried.get(move)
            if move.drops_sensor and move not in estimated:
                estimated.add(move)
                cost = self._cost_without(current.filter, move.output)
            else:
                lower = tried[move] = self.size(move.applied_to(current.bits), current.reach)
                cost = lower.cost if lower else math.inf
            saved = current.bits[move.output] if move.drops_sensor else 1
            losses[move] = priced[move] = max(cost - current.cost, 0.0) / saved

    def _cost_without(self, settled: SettledFilter, output: int) -> float:
        """Return the cost without this sensor, if the other bins could stay as they are."""
        model, kept = settled.model, np.array(settled.sent) != output
        sent = [i for i in settled.sent if i != output]
        C, noise = settled.C[kept], model.quantized_covariance(sent, settled.widths[kept])
        try:
            P = doubled_covariance(model.A, C, self._sizer.W, noise)
            cost = self._cost.of_filter(SettledFilter(model, tuple(sent), settled.widths[kept], P))
        except np.linalg.LinAlgError:
            cost = math.nan
        return cost if math.isfinite(cost) else 0.0  # in doubt, the move is priced in full

    def _all_free_moves(self, current: Allocation, losses: dict[Move, float]) -> Allocation | None:
        """Return the allocation after all moves that cost next to nothing, if there are several."""
        bits, allowed = current.bits, 2 * NEGLIGIBLE * current.cost / len(current.filter.sent)
        for move, loss in losses.items():
            if not move.drops_sensor and loss <= allowed and bits[move.output] > 4:
                bits = move.applied_to(bits)
        return self.size(bits, current.reach) if current.k - sum(bits) > 1 else None

    def _least_losses(self, current: Allocation) -> dict[Move, float]:
        """Return a lower bound on each move's loss per bit.

        The cost is convex in each sensor's information, so its slope bounds the loss.
        """
        settled, bounds = current.filter, {}
        fewest = 2 if self._span is Span.WORST_CASE else 1  # one bit cannot span a worst case
        variances = settled.model.quantized_covariance(settled.sent, settled.widths).diagonal()
        slopes = self._cost.noise_slopes(settled)
        sensors = zip(settled.sent, slopes, variances, settled.widths, strict=True)
        for i, slope, variance, width in sensors:
            bounds[Move(i, True)] = slope * variance / current.bits[i]
            if current.bits[i] > fewest:
                bounds[Move(i, False)] = slope * variance * width**2 / (4 * variance + width**2)
        return bounds

    def _regrouped(self, current: Allocation) -> Allocation | None:
        """Return a way out of a dead end: a sensor goes, and the finest gets its bits but one."""
        options = []
        for i in sorted(current.filter.sent, key=lambda i: current.bits[i])[:4]:
            bits = list(Move(i, True).applied_to(current.bits))
            if any(bits) and current.bits[i] > 1:
                bits[bits.index(max(bits))] += current.bits[i] - 1
                if max(bits) <= MAX_BITS_PER_OUTPUT:
                    options.append(self.size(tuple(bits), current.reach))
        return min(filter(None, options), key=lambda each: each.cost, default=None)

    def _keep(self, found: Allocation) -> None:
        """Note an allocation. Bits that a dropped sensor freed go to the others while that pays."""
        dropped = len(found.filter.sent) < len(self._best[self._lowest_k].filter.sent)
        self._best[found.k] = found
        while dropped and found.k < self._highest_k:
            settled = found.filter
            losses = self._cost.noise_slopes(settled) * settled.widths**2
            neediest = settled.sent[int(losses.argmax())]
            bits = tuple(n + 1 if i == neediest else n for i, n in enumerate(found.bits))
            higher = self.size(bits, found.reach) if max(bits) <= MAX_BITS_PER_OUTPUT else None
            known = self._best[min(k for k in self._best if k > found.k)]
            if higher is None or known.cost <= higher.cost * (1 + NEGLIGIBLE):
                return
            found = self._best[higher.k] = higher
