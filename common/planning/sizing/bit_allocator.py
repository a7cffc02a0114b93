"""The best way to share k bits among the sensors, for every k.

It starts with bins too fine to matter, and takes away whatever costs least per bit: one bit, or a
whole sensor. Each move has a quick lower bound on its loss, so few need pricing in full.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.limits import MAX_BITS_PER_OUTPUT
from common.planning.sizing.control_cost import ControlCost
from common.planning.sizing.zooming import SettledFilter, ZoomSizer
from common.plant.kalman import doubled_covariance, kalman_correction

_NEGLIGIBLE = 2e-3  # of the cost
_NEARLY_BEST = 1.3
_MOST_TRIALS = 3  # at one rung, unless all fail
Move = tuple[int, bool]  # an output, and whether it loses all its bits or one
Bits = tuple[int, ...]  # for each output of the plant


@dataclass(frozen=True, eq=False)
class Allocation:
    bits: Bits
    observed: SettledFilter
    reach: Floats  # for each output of the plant
    harm: float

    @property
    def k(self) -> int:
        return sum(self.bits)


class BitAllocator:
    """It is built as far down as anyone asks."""

    def __init__(
        self, sizer: ZoomSizer, cost: ControlCost, perfect: SettledFilter, worst_case: bool
    ) -> None:
        self.worst_case = worst_case
        self._sizer, self._cost = sizer, cost
        self._outputs = outputs = sizer.model.outputs
        self._first_reach = np.zeros(outputs)
        self._first_reach[list(perfect.sent)] = perfect.reach(worst_case, 32)
        self._finest = np.zeros(outputs)
        self._best: dict[int, Allocation] = {}
        self.top = self._climb(perfect)
        self._descent = self._descend(self.top) if self.top else iter(())
        self._lowest = self.top.k if self.top else 0

    def size(
        self, bits: Bits, near: Allocation | None = None, exact: bool = False
    ) -> Allocation | None:
        guess = self._first_reach if near is None else near.reach
        guess = np.where(guess > 0, guess, np.maximum(self._first_reach, 1e-6))
        found = self._sizer.size(bits, guess, self._finest, self.worst_case, exact)
        if found is None:
            return None
        observed, reach = found[0], guess.copy()
        reach[list(observed.sent)] = found[1]
        return Allocation(bits, observed, reach, self._cost.fresh_harm(observed.update.covariance))

    def rungs(self) -> Iterator[Allocation]:
        """From the top down."""
        for k in range(self.top.k if self.top else 0, 0, -1):
            self._reach_down(k)
            if k in self._best:
                yield self._best[k]

    def at(self, k: int) -> Allocation | None:
        """With k bits, or as many as the sensors can take."""
        self._reach_down(k)
        below = [each for each in self._best if each <= k]
        if not below:
            return None
        rung = self._best[max(below)]
        bits = list(rung.bits)
        for _ in range(min(k, MAX_BITS_PER_OUTPUT * len(rung.observed.sent)) - rung.k):
            bits[min(rung.observed.sent, key=lambda i: bits[i])] += 1
        return rung if rung.k == sum(bits) else self.size(tuple(bits), rung) or rung

    def _reach_down(self, k: int) -> None:
        while self._lowest > k and (rung := next(self._descent, None)):
            self._lowest = rung.k

    def _climb(self, perfect: SettledFilter) -> Allocation | None:
        ideal, top = self._cost.fresh_harm(perfect.update.covariance), None
        for count in (*range(6, 16, 2), *range(16, MAX_BITS_PER_OUTPUT + 1, 4)):
            bits = tuple(count * (i in perfect.sent) for i in range(self._outputs))
            top = self.size(bits, top) or top
            if top and top.harm <= ideal * (1 + _NEGLIGIBLE):
                break
        if top:
            self._best[top.k] = top
            self._finest[list(perfect.sent)] = top.observed.widths / 4
        return top

    def _descend(self, rung: Allocation) -> Iterator[Allocation]:
        priced: dict[Move, float] = {}
        while lower := self._cheapest(rung, priced) or self._regrouped(rung):
            self._keep(lower)
            yield (rung := lower)

    def _cheapest(self, rung: Allocation, priced: dict[Move, float]) -> Allocation | None:
        """`priced` has what moves lost per bit when last tried, which seldom falls later."""
        losses = {
            move: max(loss, priced.get(move, 0.0)) for move, loss in self._bounds(rung).items()
        }
        if lower := self._stride(rung, losses):
            return lower
        probed: set[Move] = set()
        tried: dict[Move, Allocation | None] = {}
        while True:
            move = min(losses, key=lambda m: losses[m] / (_NEARLY_BEST if m in tried else 1))
            if len(tried) >= _MOST_TRIALS and any(tried.values()):
                move = min(tried, key=lambda m: losses[m])
            if move in tried or losses[move] == math.inf:
                priced[move] = 3 * losses[move]
                return tried.get(move)
            if move[1] and move not in probed:
                probed.add(move)
                harm = self._harm_without(rung.observed, move[0])
            else:
                lower = tried[move] = self.size(_without(rung.bits, *move), rung)
                harm = lower.harm if lower else math.inf
            saved = rung.bits[move[0]] if move[1] else 1
            losses[move] = priced[move] = max(harm - rung.harm, 0.0) / saved

    def _harm_without(self, observed: SettledFilter, output: int) -> float:
        """Roughly: if the other bins could stay as they are."""
        model, kept = observed.model, np.array(observed.sent) != output
        sent = [i for i in observed.sent if i != output]
        C, noise = observed.C[kept], model.quantized_covariance(sent, observed.widths[kept])
        try:
            P = doubled_covariance(model.A, C, self._sizer.W, noise)
            harm = self._cost.fresh_harm(kalman_correction(P, C, noise).covariance)
        except np.linalg.LinAlgError:
            harm = math.nan
        return harm if math.isfinite(harm) else 0.0  # in doubt, it is priced in full

    def _stride(self, rung: Allocation, losses: dict[Move, float]) -> Allocation | None:
        """While it costs next to nothing, all the finest sensors give up a bit at once."""
        bits, allowed = rung.bits, 2 * _NEGLIGIBLE * rung.harm / len(rung.observed.sent)
        for (i, whole), loss in losses.items():
            if not whole and loss <= allowed and bits[i] > 4:
                bits = _without(bits, i, whole)
        return self.size(bits, rung) if rung.k - sum(bits) > 1 else None

    def _bounds(self, rung: Allocation) -> dict[Move, float]:
        """The cost is convex in each sensor's information, so its slope bounds each loss."""
        observed, bounds = rung.observed, {}
        slopes = self._slopes(rung)
        variances = observed.model.quantized_covariance(observed.sent, observed.widths).diagonal()
        for i, slope, variance, width in zip(
            observed.sent, slopes, variances, observed.widths, strict=True
        ):
            bounds[i, True] = slope * variance / rung.bits[i]
            if rung.bits[i] > 1 + self.worst_case:  # one bit cannot span a worst case usefully
                bounds[i, False] = slope * variance * width**2 / (4 * variance + width**2)
        return bounds

    def _slopes(self, rung: Allocation) -> Floats:
        return self._cost.noise_slopes(rung.observed.C, rung.observed.update.gain)

    def _regrouped(self, rung: Allocation) -> Allocation | None:
        """At a dead end, one sensor may yet do with all but one of another's bits."""
        options = []
        for i in sorted(rung.observed.sent, key=lambda i: rung.bits[i])[:4]:
            bits = list(_without(rung.bits, i, True))
            if any(bits) and rung.bits[i] > 1:
                bits[bits.index(max(bits))] += rung.bits[i] - 1
                options += [self.size(tuple(bits), rung)] * (max(bits) <= MAX_BITS_PER_OUTPUT)
        return min(filter(None, options), key=lambda each: each.harm, default=None)

    def _keep(self, rung: Allocation) -> None:
        """A dropped sensor frees bits, which go back to the others as long as that pays."""
        above = self._best[self._lowest]
        self._best[rung.k] = rung
        while (
            len(rung.observed.sent) < len(above.observed.sent) and self.top and rung.k < self.top.k
        ):
            i = rung.observed.sent[int((self._slopes(rung) * rung.observed.widths**2).argmax())]
            bits = tuple(count + (i == j) for j, count in enumerate(rung.bits))
            higher = self.size(bits, rung) if max(bits) <= MAX_BITS_PER_OUTPUT else None
            known = self._best[min(k for k in self._best if k > rung.k)]
            if higher is None or known.harm <= higher.harm * (1 + _NEGLIGIBLE):
                return
            rung = higher
            self._best[rung.k] = rung


def _without(bits: Bits, output: int, whole: bool) -> Bits:
    return tuple(
        count if i != output else 0 if whole else count - 1 for i, count in enumerate(bits)
    )
