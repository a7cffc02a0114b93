"""Plain packets need no decoding: each arrives whole or not at all."""

from collections.abc import Iterable

from treeloop.common.coding.floats import PlainCode
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past


class PlainDecoder(Decoder):
    """A step stays open for as long as a packet that repeats it may still come."""

    def __init__(self, code: PlainCode, patience: int, past: Past | None = None) -> None:
        super().__init__(code, 1, past)
        self._patience = patience + code.history
        self._newest_decoded = self.step

    @property
    def lag(self) -> int:
        return self.step - self._newest_decoded

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Take the symbols of each unharmed packet, and return the earliest step with news."""
        changed, k = min(step, self.step + 1), self.code.k
        for packet in arrivals:
            if packet.erased or packet.step < self.past.end:
                continue
            self.packets[packet.step] = packet
            self._newest_decoded = max(self._newest_decoded, packet.step)
            for when in range(max(packet.base, self.past.end), packet.step + 1):
                if when not in self.symbols:
                    self.symbols[when] = packet.bits >> (packet.step - when) * k & (1 << k) - 1
                    changed = min(changed, when)
        self.step, self.prefix = step, step + 1
        self.past.end = max(self.past.end, min(step - self._patience, self.heard) + 1)
        return changed
