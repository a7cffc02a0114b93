"""Plain packets: numbers as IEEE floats, with no quantizer and no code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Floats, from_bytes, to_bytes


@dataclass(frozen=True)
class PlainCode:
    """A symbol is one step's numbers, little-endian, with the first in its lowest bits.

    A packet holds this step's symbol and then the `history` before it, newest first.

    >>> code = PlainCode(count=2, float_bits=16, history=1)
    >>> symbol, overflowed = code.pack(np.array([1.5, 1e6]))
    >>> code.n, code.unpack(symbol).tolist(), overflowed
    (64, [1.5, 65504.0], True)
    """

    count: int
    float_bits: int
    history: int

    @property
    def k(self) -> int:
        return self.count * self.float_bits

    @property
    def n(self) -> int:
        return self.k * (1 + self.history)

    @cached_property
    def largest(self) -> float:
        """The largest number that a float of this size holds."""
        return float(np.finfo(self._type).max)

    @property
    def precision(self) -> float:
        """The widest gap between neighbouring floats, as a share of their size."""
        return float(np.finfo(self._type).eps)

    @property
    def _type(self) -> str:
        return f"<f{self.float_bits // 8}"

    def pack(self, values: Floats) -> tuple[int, bool]:
        """Return the symbol, and whether a number was too large and is sent as the largest."""
        within = np.minimum(np.maximum(values, -self.largest), self.largest)
        return from_bytes(within.astype(self._type).tobytes()), bool((within != values).any())

    def unpack(self, symbol: int) -> Floats:
        return np.frombuffer(to_bytes(symbol, self.k), self._type).astype(np.float64)

    def encode(self, history: int, steps: int) -> int:
        """Return the packet for a history, which the encoder keeps to just that length."""
        return history
