"""Maximum-likelihood decoding of erasures: the paper's Algorithm 1, in generator form.

Each bit that arrives is one linear equation on the source bits. The equations stay reduced, so
a source bit is released at the very step at which they determine it, and is never wrong.
"""

from collections.abc import Iterable

from treeloop.common.coding.gf2 import LinearSystem
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past


class ErasureDecoder(Decoder):
    """The decoder of the binary tree code, for any link that marks what it loses."""

    def __init__(self, code: ToeplitzCode, max_memory: int, past: Past | None = None) -> None:
        super().__init__(code, max_memory, past)
        self._system = LinearSystem()  # on the bits from `prefix` to `step`, newest lowest
        self._full = (1 << code.k) - 1

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Take in all that arrived by `step`, and return the earliest step with news."""
        k, system, admitted = self.code.k, self._system, list(filter(self._admit, arrivals))
        is_only_news = self.step < step == self.prefix and len(admitted) == 1
        if is_only_news and not admitted[0].erased & self._full:  # it needs no equations
            self._settle(admitted[0].bits & self._full)
            self.step, self.prefix = step, step + 1
            return step
        changed = min(step, self.step + 1)
        system.shift((step - self.step) * k)
        self.step = step
        pivot = max(map(self._absorb, admitted), default=-1)
        if pivot < 0:
            return changed
        # An equation changes only rows with newer pivots than its own.
        oldest = step - pivot // k
        for when in range(oldest, step + 1):
            known, values = self.known_bits(when)
            if known == self._full:
                self.symbols[when] = values
        while self.past.end in self.symbols:
            self._settle(self.symbols[self.past.end])
        self.prefix = self.past.end
        system.forget(self.lag * k)
        return min(changed, oldest)

    def _absorb(self, packet: Arrival) -> int:
        k, system = self.code.k, self._system
        shift = (self.step - packet.step) * k
        arrived = ~packet.erased & ((1 << self.code.n) - 1)
        pivot = system.add_known((arrived & self._full) << shift, packet.bits << shift)
        window = (1 << self._open_steps(packet) * k) - 1
        wanted = window << shift
        if system.known & wanted == wanted:
            return pivot
        settled, bits = self._settled_part(packet), packet.bits
        for i, row in enumerate(self.code.rows(packet.step + 1 - packet.base), k):
            if arrived >> i & 1:
                parity = (bits >> i ^ (row & settled).bit_count()) & 1
                new = system.add((row & window) << shift, parity)
                pivot = new if new > pivot else pivot
                if system.known & wanted == wanted:
                    break
        return pivot

    def known_bits(self, step: int) -> tuple[int, int]:
        """Return a mask of the determined bits of a step from `prefix` on, and their values."""
        shift = (self.step - step) * self.code.k
        return self._system.known >> shift & self._full, self._system.values >> shift & self._full

    def equations(self, step: int) -> list[tuple[int, int]]:
        """Return the constraints on `step`, given the steps before it, as (mask, parity).

        The masks have that step in their lowest k bits. Whatever satisfies these equations up to
        some step can be continued to satisfy them all.
        """
        shift = (self.step - step) * self.code.k
        return [
            (mask >> shift, parity) for mask, parity in self._system.equations(shift, self.code.k)
        ]
