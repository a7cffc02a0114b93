"""The best way to share k bits among the sensors, for every k.

It starts with bins too fine to matter, and takes away whatever costs least per bit: one bit, or a
whole sensor. A loss only grows on the way down, so an old figure for it is a lower bound, and few
moves need pricing at each rung.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.limits import MAX_BITS_PER_OUTPUT
from common.planning.control_cost import ControlCost
from common.planning.zoom_sizing import Observed, ZoomSizer

_NEGLIGIBLE = 2e-3  # of the cost
_NEARLY_BEST = 1.3
Bits = tuple[int, ...]  # for each output of the plant


@dataclass(frozen=True, eq=False)
class Rung:
    bits: Bits
    observed: Observed
    reach: Floats  # for each output of the plant
    harm: float

    @property
    def k(self) -> int:
        return sum(self.bits)


class Ladder:
    """It is built as far down as anyone asks."""

    def __init__(
        self, sizer: ZoomSizer, cost: ControlCost, perfect: Observed, worst_case: bool
    ) -> None:
        self.worst_case = worst_case
        self._sizer, self._cost = sizer, cost
        self._outputs = outputs = sizer.model.outputs
        self._first_reach = np.zeros(outputs)
        self._first_reach[list(perfect.sent)] = perfect.reach(worst_case, 32)
        self._finest = np.zeros(outputs)
        self._gains = np.ones(outputs)  # what one more bit would save at each output
        self._best: dict[int, Rung] = {}
        self.top = self._climb(perfect)
        self._descent = self._descend(self.top) if self.top else iter(())
        self._lowest = self.top.k if self.top else 0

    def size(self, bits: Bits, near: Rung | None = None, exact: bool = False) -> Rung | None:
        guess = self._first_reach if near is None else near.reach
        guess = np.where(guess > 0, guess, np.maximum(self._first_reach, 1e-6))
        found = self._sizer.size(bits, guess, self._finest, self.worst_case, exact)
        if found is None:
            return None
        observed, reach = found[0], guess.copy()
        reach[list(observed.sent)] = found[1]
        return Rung(bits, observed, reach, self._cost.fresh_harm(observed.update.covariance))

    def rungs(self) -> Iterator[Rung]:
        """From the top down."""
        for k in range(self.top.k if self.top else 0, 0, -1):
            self._reach_down(k)
            if k in self._best:
                yield self._best[k]

    def at(self, k: int) -> Rung | None:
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

    def _climb(self, perfect: Observed) -> Rung | None:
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

    def _descend(self, rung: Rung) -> Iterator[Rung]:
        losses = {(i, whole): 0.0 for i in rung.observed.sent for whole in (False, True)}
        while True:
            priced: dict[tuple[int, bool], Rung | None] = {}
            while losses:
                move = min(losses, key=lambda m: losses[m] / (_NEARLY_BEST if m in priced else 1))
                if move in priced or losses[move] == math.inf:
                    break
                lower = priced[move] = self.size(_without(rung.bits, *move), rung)
                noise = 1e-6 * rung.harm
                losses[move] = (
                    max(lower.harm - rung.harm, noise) / (rung.k - lower.k) if lower else math.inf
                )
            lower = priced.get(move) if losses else None
            if lower is None:
                if (lower := self._regrouped(rung)) is None:
                    return
                losses = {(i, whole): 0.0 for i in lower.observed.sent for whole in (False, True)}
            else:
                self._gains[move[0]] = losses[move]
                losses[move] *= 3
                losses = {m: loss for m, loss in losses.items() if lower.bits[m[0]]}
            self._keep(lower)
            rung = lower
            yield rung

    def _regrouped(self, rung: Rung) -> Rung | None:
        """At a dead end, one sensor may yet do with all but one of another's bits."""
        options = []
        for i in sorted(rung.observed.sent, key=lambda i: rung.bits[i])[:4]:
            bits = list(_without(rung.bits, i, True))
            if any(bits) and rung.bits[i] > 1:
                bits[bits.index(max(bits))] += rung.bits[i] - 1
                options += [self.size(tuple(bits), rung)] * (max(bits) <= MAX_BITS_PER_OUTPUT)
        return min(filter(None, options), key=lambda each: each.harm, default=None)

    def _keep(self, rung: Rung) -> None:
        """A dropped sensor frees bits, which go back to the others as long as that pays."""
        gains, freed = self._gains.copy(), self._lowest - rung.k > 1
        self._best[rung.k] = rung
        while freed and self.top and rung.k < self.top.k:
            i = max(rung.observed.sent, key=lambda i: gains[i])
            bits = tuple(count + (i == j) for j, count in enumerate(rung.bits))
            higher = self.size(bits, rung) if max(bits) <= MAX_BITS_PER_OUTPUT else None
            known = self._best.get(rung.k + 1)
            if higher is None or (known and known.harm <= higher.harm * (1 + _NEGLIGIBLE)):
                return
            gains[i], rung = (rung.harm - higher.harm) / 4, higher
            self._best[rung.k] = rung


def _without(bits: Bits, output: int, whole: bool) -> Bits:
    return tuple(
        count if i != output else 0 if whole else count - 1 for i, count in enumerate(bits)
    )
