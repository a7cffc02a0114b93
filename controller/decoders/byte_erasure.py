"""Decoding of lost packets over GF(256): Algorithm 1, with symbols in the place of bits.

Each symbol that arrives whole is one linear equation on the source symbols. The equations stay
reduced, so a step is released as soon as they determine it, and is never wrong.
"""

from collections.abc import Iterable

from treeloop.common.coding.byte_code import ByteCode
from treeloop.common.coding.gf256 import SymbolSystem
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past


class ByteErasureDecoder(Decoder):
    """The unknowns count from the last symbol of step `prefix` to the first of the newest step.

    A row of the code, which has the newest step first, is then an equation as it stands.
    """

    code: ByteCode

    def __init__(self, code: ByteCode, max_memory: int, past: Past | None = None) -> None:
        super().__init__(code, max_memory, past)
        self._system = SymbolSystem(code.symbol_bytes)
        self._missing = 0  # byte i is 0xFF while unknown i is not determined
        self._values = 0  # the history from `prefix` to `step`, with zeros for what is missing
        self._touched: set[int] = set()  # steps with news in this call
        self._none_lost = bytes(code.sources + code.checks)
        self._step_bits = 8 * code.sources  # of `_missing`
        self._step_mask = (1 << self._step_bits) - 1
        self._source_mask, self._word_mask = (1 << code.k) - 1, (1 << code.n) - 1

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Take in all that arrived by `step`, and return the earliest step with news."""
        changed = step if step <= self.step else self.step + 1
        for packet in arrivals:
            if not self._admit(packet) or packet.erased == self._word_mask:
                continue
            if packet.step == self.prefix > self.step and not packet.erased & self._source_mask:
                self._settle(packet.bits & self._source_mask)  # nothing is open: the usual step
                self.step, self.prefix = packet.step, packet.step + 1
            else:
                self._open(step)
                self._absorb(packet)
        if step > self.step:
            self._open(step)
        return min(changed, self._release()) if self._touched else changed

    def _open(self, step: int) -> None:
        """Add the unknowns of the steps up to `step`."""
        new, step_bits = step - self.step, self._step_bits
        self._missing |= ((1 << new * step_bits) - 1) << (self.step + 1 - self.prefix) * step_bits
        self._values <<= new * self.code.k
        self.step = step

    def _release(self) -> int:
        """Hand out the steps that have become whole. Return the earliest, or else `step`."""
        k, step_bits, symbols, past = self.code.k, self._step_bits, self.symbols, self.past
        step = earliest = self.step
        for when in self._touched:
            if not self._missing >> (when - self.prefix) * step_bits & self._step_mask:
                symbols[when] = self._values >> (step - when) * k & self._source_mask
                earliest = min(earliest, when)
        self._touched.clear()
        while past.end in symbols:
            self._settle(symbols[past.end])
        if settled := past.end - self.prefix:
            self.prefix = past.end
            self._missing >>= settled * step_bits
            self._values &= (1 << (step + 1 - past.end) * k) - 1
            self._system.forget(settled * self.code.sources)
        return earliest

    def _absorb(self, packet: Arrival) -> None:
        sources = self.code.sources
        lost = self._lost(packet.erased) if packet.erased else self._none_lost
        self._absorb_sources(packet, lost[:sources])
        if self._missing:
            self._absorb_checks(packet, lost[sources:])

    def _lost(self, erased: int) -> bytes:
        """Return a byte for each symbol of a step, which is 0 only if all of it arrived."""
        width = self.code.symbol_bytes
        mask, whole = erased.to_bytes(self.code.n // 8, "little"), bytes(width)
        return bytes([mask[i : i + width] != whole for i in range(0, len(mask), width)])

    def _absorb_sources(self, packet: Arrival, lost: bytes) -> None:
        code, width = self.code, self.code.symbol_bytes
        first = (packet.step - self.prefix) * code.sources
        if not self._missing >> 8 * first & self._step_mask:  # a late packet of a solved step
            return
        if 1 not in lost and not self._system.involves(first):
            shift = (self.step - packet.step) * code.k
            self._values |= (packet.bits & self._source_mask) << shift
            self._missing &= ~(self._step_mask << 8 * first)
            self._touched.add(packet.step)
            return
        word = packet.bits.to_bytes(code.n // 8, "little")
        for j, is_lost in enumerate(lost):
            unknown = first + code.sources - 1 - j
            if not is_lost and self._missing >> 8 * unknown & 1:
                equation = b"\1" + bytes(unknown) + word[j * width : (j + 1) * width]
                self._learn(self._system.add(equation))

    def _absorb_checks(self, packet: Arrival, lost: bytes) -> None:
        """Add an equation for each parity symbol that arrived, while anything is unknown."""
        code, width, steps = self.code, self.code.symbol_bytes, self._open_steps(packet)
        count, memory = steps * code.sources, packet.step + 1 - packet.base
        older = (packet.step + 1 - steps - self.prefix) * code.sources  # those before its base
        window, missing = (1 << 8 * count) - 1, None
        for i, is_lost in enumerate(lost):
            if is_lost:
                continue
            if missing != self._missing:  # substitute all that is known by now
                missing = self._missing
                if not (wanted := missing >> 8 * older & window):
                    return
                known = self._values >> (self.step - packet.step) * code.k
                history = self._settled_part(packet) | known & (1 << steps * code.k) - 1
                rest = (packet.bits ^ code.encode(history, memory)) >> code.k
                sides, rows = rest.to_bytes(len(lost) * width, "little"), code.rows(memory)
            factors = (int.from_bytes(rows[i][:count]) & wanted).to_bytes(count)
            equation = factors + bytes(older) + sides[i * width : (i + 1) * width]
            self._learn(self._system.add(equation))

    def _learn(self, solved: list[tuple[int, int]]) -> None:
        code = self.code
        for unknown, value in solved:
            steps, from_last = divmod(unknown, code.sources)
            when = self.prefix + steps
            shift = (self.step + 1 - when) * code.k - (from_last + 1) * 8 * code.symbol_bytes
            self._values |= value << shift
            self._missing ^= 0xFF << 8 * unknown
            self._touched.add(when)
