"""List decoding of flipped bits, with bounded work per step.

Each step extends the list of best paths by one (the M-algorithm), so past decisions are revised
whenever another path takes the lead. When the dropped paths come to outweigh the list, a search
with a longer list starts again from the last step that the encoder verified, and catches up at
`budget` branches a step. No list is long enough to span an outage; `bridge` does that.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations, islice

import numpy as np

from treeloop.common.arrays import Integers
from treeloop.common.coding.tree_code import ToeplitzCode, extend_digest
from treeloop.controller.decoders.bridge import bridge
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past
from treeloop.controller.decoders.likelihood import (
    SIGNS,
    Singles,
    assumed_flip_rate,
    bit_rows,
    codeword_signs,
    flip_weight,
    received_signs,
)
from treeloop.controller.decoders.paths import Paths
from treeloop.controller.filters.source_model import SourceModel

REVISABLE_STEPS = 64
_ACK_MARGIN_STEPS = 2  # the newest decisions are too often wrong to be worth an ACK
_ALARM = 0.05  # the share of the dropped paths at which to search again
_ALL_CLEAR = 1e-3
_WIDENING = 4
MOST_PATTERNS = 1024  # in an ordinary step
_BRANCHES_PER_PATH = 64
BRANCHES_PER_BRIDGE_TRIAL = 2**14


@lru_cache(maxsize=64)
def flip_patterns(k: int, p: float, most: int) -> tuple[Integers, float]:
    """Return the likeliest ways to flip k bits, and the probability of all the others."""
    patterns: list[int] = []
    others = 1.0
    for weight in range(k + 1):
        if others < 1e-3 / most and 1 << k > _BRANCHES_PER_PATH:
            break
        chosen = list(islice(combinations(range(k), weight), most - len(patterns)))
        patterns += [sum(1 << i for i in bits) for bits in chosen]
        others -= len(chosen) * p**weight * (1 - p) ** (k - weight)
    return np.array(patterns, dtype=np.int64), 0.0 if len(patterns) == 1 << k else max(others, 0.0)


class TreeSearch(Decoder):
    """The decoder of the tree code for a link that flips bits."""

    def __init__(
        self,
        code: ToeplitzCode,
        max_memory: int,
        p: float,
        list_size: int,
        budget: int,
        patience: int = 0,
        source: SourceModel | None = None,
        past: Past | None = None,
        floor: float = 0.0,
    ) -> None:
        """Set up the search. `patience` is how many steps a missing packet is waited for."""
        super().__init__(code, max_memory, past)
        self._p = assumed_flip_rate(p)
        self._list_size, self._budget, self._patience = list_size, budget, patience
        self._source, self._floor = source, floor
        self._carry = np.zeros((0, code.n), np.float32)  # from earlier source bits to coded bits
        self._words: dict[int, Singles] = {}  # the signs of the flip patterns, by their number
        self.paths = self._root()
        self._again: Paths | None = None  # the search that is catching up
        self._again_level = self._level = 0
        self._alarm_step: int | None = None
        self._counted = False
        self._across: list[int] = []  # what the last bridge found

    def _root(self) -> Paths:
        return Paths.root(self.past.end, self._source.root_cloud() if self._source else None)

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Take in all that arrived by `step`, and return the earliest step that changed."""
        changed = min(step, self.step + 1)
        self.step = step
        newest, longest_gap = max(self.packets, default=self.past.end), 0
        for packet in filter(self._admit, sorted(arrivals)):
            newest, longest_gap = max(newest, packet.step), max(longest_gap, packet.step - newest)
            if packet.step + 1 - packet.base < self._max_memory:
                changed = min(changed, self._verify(packet.base))
        if longest_gap > REVISABLE_STEPS + self._patience:
            self.gave_up = f"the decoder cannot span an outage of more than {REVISABLE_STEPS} steps"
            return changed
        newest = max(self.packets, default=-1)
        while self.paths.end <= newest and (
            self.paths.end in self.packets or step - self.paths.end >= self._patience
        ):
            self.paths = self._extend(self.paths, 0)
        self._recover()
        changed = min(changed, self._decide())
        overdue = self.prefix - self.past.end - REVISABLE_STEPS
        if overdue > 0:
            self._fix([self.symbols[self.past.end + i] for i in range(overdue)])
        return changed

    def _decide(self) -> int:
        """Follow the best path, and return the first step at which it differs from the last."""
        changed, self.prefix = self.step, self.paths.end
        for step, symbol in enumerate(self.paths.best(self.code.k), self.past.end):
            if self.symbols.get(step) != symbol:
                self.symbols[step] = symbol
                changed = min(changed, step)
        return changed

    # The list

    def _shape(self, level: int) -> tuple[int, Integers, float]:
        """Return the list's size at this level of effort, and its `flip_patterns`."""
        paths = self._list_size * _WIDENING**level
        most_patterns = MOST_PATTERNS * _WIDENING ** min(level, 3)
        patterns, others = flip_patterns(self.code.k, self._p, most_patterns)
        return min(paths, max(8, paths * _BRANCHES_PER_PATH // len(patterns))), patterns, others

    def _extend(self, paths: Paths, level: int) -> Paths:
        """Return the paths one step longer, weighed by how well they fit that step's packet."""
        n, k = self.code.n, self.code.k
        size, patterns, others = self._shape(level)
        packet = self.packets.get(paths.end)
        floor = 0.0 if level else self._floor  # a wider search looks for what the floor dropped
        if packet is None:
            unlisted = 1 - len(patterns) / 2**k
            return paths.grow(k, patterns[None, :], 0.0, unlisted, size, self._source, floor)
        around = 0 if len(patterns) == 1 << k else packet.bits & ((1 << k) - 1)
        width = self._open_steps(packet) * k
        if len(self._carry) < width:
            rows = self.code.parity_rows(2 * width // k)
            self._carry = np.pad(rows, ((k, 0), (0, 0))).T.astype(np.float32, order="C")
        if len(patterns) not in self._words:
            self._words[len(patterns)] = codeword_signs(self.code, bit_rows(patterns, k)).T.copy()
        # The code is linear, so what all branches share is taken out of the packet at once.
        history = self._settled_part(packet) | around
        shared = self.code.encode(history, packet.step + 1 - packet.base)
        signs = received_signs(Arrival(packet.step, 0, packet.bits ^ shared, packet.erased), n)
        carried = paths.bits[:, : width - k].dot(self._carry[k:width]).astype(np.intp) & 1
        correlation = (SIGNS.take(carried) * signs).dot(self._words[len(patterns)])
        symbols = patterns ^ around if around else patterns
        chance = (n - packet.erased.bit_count()) * math.log(4 * self._p * (1 - self._p)) / 2
        scores = correlation.astype(np.float64) * flip_weight(self._p) + chance
        return paths.grow(k, symbols[None, :], scores, others, size, self._source, floor)

    # The way back

    def _recover(self) -> None:
        if self.paths.rest > _ALARM:
            self._alarm_step = self.step if self._alarm_step is None else self._alarm_step
            self._again = self._bridged() or self._again or self._widened()
        if self._again is not None:
            self._catch_up(self._again)
        if self._alarm_step is None:
            return
        if self.paths.rest < _ALL_CLEAR:
            self.paths_regained += self._counted
            self._again, self._alarm_step, self._level, self._counted = None, None, 0, False
        elif self.paths.end - self._alarm_step > REVISABLE_STEPS:
            self._count_loss()
            self.gave_up = (
                f"the decoder lost the path and did not find it in {REVISABLE_STEPS} steps"
            )

    def _bridged(self) -> Paths | None:
        """Return the one path that crosses a gap in the packets, or None if none is found."""
        steps, k = range(self.past.end, self.paths.end), self.code.k
        settled = {s: self._settled_part(self.packets[s]) for s in steps if s in self.packets}
        if len(settled) == len(steps):
            return None
        trials = max(1, self._budget // BRANCHES_PER_BRIDGE_TRIAL)
        lead = self.paths.best(k)
        found = bridge(self.code, self.packets, settled, steps, lead, self._p, trials)
        if not found or (found == lead[: len(found)] and self._across == found):
            return None  # crossed already, so the trouble lies further on
        self._across, self._again_level, paths = found, 0, self._root()
        for symbol in found:
            paths = paths.grow(k, np.array([[symbol]]), 0.0, 0.0, 1, self._source)
        return paths

    def _widened(self) -> Paths | None:
        size, patterns, _ = self._shape(self._level + 1)
        if 2 * size * len(patterns) > self._budget:  # it would never catch up
            return None
        self._again_level = self._level = self._level + 1
        return self._root()

    def _catch_up(self, again: Paths) -> None:
        size, patterns, _ = self._shape(self._again_level)
        affordable = max(2, self._budget // (size * len(patterns)))
        for _ in range(min(self.paths.end - again.end, affordable)):
            again = self._extend(again, self._again_level)
        self._again = again
        if again.end == self.paths.end:
            if not len(self.paths.agreeing(again.best(self.code.k), self.code.k)):
                self._count_loss()
            self.paths, self._again = again, None

    def _count_loss(self) -> None:
        self.paths_lost += not self._counted
        self._counted = True

    # ACKs

    def acknowledge(self) -> tuple[int, bytes]:
        """Offer the best path. The encoder truncates only if the digest proves it right."""
        past = self.past
        upto = max(past.end, self.prefix - _ACK_MARGIN_STEPS, *self.offers)
        # A base must tell which offer matched, so no two offers for one step may differ.
        if upto > past.end and upto not in self.offers:
            self.offers[upto] = tuple(self.symbols[step] for step in range(past.end, upto))
        digest = past.digest
        for symbol in self.offers[upto][past.end - upto :] if upto > past.end else ():
            digest = extend_digest(digest, symbol, self.code.k)
        return upto, digest

    def _verify(self, base: int) -> int:
        """Settle the ACK that the encoder has accepted. Return the first step that it corrects."""
        start = self.past.end
        if base <= start or base not in self.offers:
            return self.step
        symbols = list(self.offers[base][start - base :])
        wrong = [i for i, symbol in enumerate(symbols) if self.symbols.get(start + i) != symbol]
        self._fix(symbols)
        self._level = 0
        return start + wrong[0] if wrong else self.step

    def _fix(self, symbols: list[int]) -> None:
        for symbol in symbols:
            if self._source:
                self._source.settle(symbol)
            self._settle(symbol)
        self.offers = {upto: offer for upto, offer in self.offers.items() if upto > self.past.end}
        self.paths = self.paths.after(symbols, self.code.k) or self._root()
        if self._again is not None:
            self._again = self._again.after(symbols, self.code.k) or self._root()
