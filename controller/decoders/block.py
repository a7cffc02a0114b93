"""Maximum-likelihood decoding of the baselines, whose codes do not reach beyond one step."""

from collections.abc import Iterable

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.common.limits import MAX_CODEBOOK_BITS
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past
from treeloop.controller.decoders.likelihood import (
    bit_rows,
    codeword_signs,
    flip_weight,
    received_signs,
)


class BlockDecoder(Decoder):
    """A step whose packet leaves its symbol open stays without one."""

    def __init__(
        self, code: ToeplitzCode, flip_p: float | None, patience: int, past: Past | None = None
    ) -> None:
        super().__init__(code, 1, past)
        self._weight = None if flip_p is None else flip_weight(flip_p)
        self._patience = patience
        # Only the uncoded baseline may have more bits than a codebook can hold.
        listed = np.arange(1 << code.k if code.k <= MAX_CODEBOOK_BITS else 0)
        self._signs = codeword_signs(code, bit_rows(listed, code.k)) if len(listed) else None
        self._newest_decoded = self.step

    @property
    def lag(self) -> int:
        return self.step - self._newest_decoded

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Decode each packet on its own, and return the earliest step with news."""
        changed = min(step, self.step + 1)
        for packet in filter(self._admit, arrivals):
            changed = min(changed, packet.step)
            if (best := self._decide(packet)) is not None:
                self.symbols[packet.step] = best
                self._newest_decoded = max(self._newest_decoded, packet.step)
        self.step, self.prefix = step, step + 1
        self.past.end = max(self.past.end, min(step - self._patience, self.heard) + 1)
        return changed

    def _decide(self, packet: Arrival) -> int | None:
        if self._signs is None:
            source = (1 << self.code.k) - 1
            return None if packet.erased & source else packet.bits & source
        scores = self._signs @ received_signs(packet, self.code.n)
        best = int(scores.argmax())
        is_open = self._weight is None and np.count_nonzero(scores == scores[best]) > 1
        return None if is_open else best

    def log_likelihood(self, step: int, symbols: Integers) -> Floats | None:
        """Return each symbol's log-likelihood but for a constant, or None if nothing arrived."""
        if step not in self.packets:
            return None
        signs = received_signs(self.packets[step], self.code.n)
        if self._signs is None:
            words = codeword_signs(self.code, bit_rows(symbols, self.code.k))
        else:
            words = self._signs[symbols]
        scores = (words @ signs).astype(np.float64)
        if self._weight is not None:
            return self._weight * scores
        return np.where(scores == np.count_nonzero(signs), 0.0, -np.inf)
