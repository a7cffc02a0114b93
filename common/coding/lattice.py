"""The modulo lattice quantizer: ⌊y/δ⌋ mod 2^k for each output that is sent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from treeloop.common.arrays import Floats, Integers


@dataclass(frozen=True)
class Lattice:
    """A symbol holds the bin index of the first output in its lowest bits, then the next.

    >>> lattice = Lattice(bits=(3,), bin_width=(0.5,))
    >>> lattice.quantize([10.2])
    4
    >>> lattice.nearest(4, [9.0])
    [10.25]
    """

    bits: tuple[int, ...]
    bin_width: tuple[float, ...]

    @cached_property
    def fields(self) -> tuple[tuple[int, int, float], ...]:
        """For each output: its shift within the symbol, its number of bins, and δ."""
        shifts = accumulate(self.bits, initial=0)
        return tuple(zip(shifts, (1 << b for b in self.bits), self.bin_width, strict=False))

    @cached_property
    def span(self) -> Floats:
        """The distance between measurements that share a symbol."""
        return np.array([bins * width for _, bins, width in self.fields])

    def quantize(self, y: Sequence[float]) -> int:
        """Return the symbol for a measurement of the outputs that are sent."""
        symbol = 0
        for value, (shift, bins, width) in zip(y, self.fields, strict=True):
            symbol |= (math.floor(value / width) % bins) << shift
        return symbol

    def nearest(self, symbol: int, predicted: Sequence[float]) -> list[float]:
        """Return the centres of the bins that carry `symbol` and lie nearest the prediction."""
        centres = []
        for value, (shift, bins, width) in zip(predicted, self.fields, strict=True):
            lowest = math.floor(value / width + 0.5 - bins / 2)
            centres.append((lowest + ((symbol >> shift) - lowest) % bins + 0.5) * width)
        return centres

    def nearest_many(self, symbols: Integers, predicted: Floats) -> list[Floats]:
        """Return `nearest` for a row of symbols per prediction, as one matrix per output."""
        centres = []
        for i, (shift, bins, width) in enumerate(self.fields):
            lowest = np.floor(predicted[:, i : i + 1] / width + 0.5 - bins / 2)
            phase = (lowest % bins).astype(np.int64)
            centres.append((lowest + 0.5 + (((symbols >> shift) - phase) & (bins - 1))) * width)
        return centres

    def window(self, centres: Floats, counts: Sequence[int]) -> tuple[Integers, Floats]:
        """Return the symbols and centres of a grid of `counts` bins around each prediction."""
        offsets = np.indices(tuple(counts)).reshape(len(counts), -1).T
        widths = np.array(self.bin_width)
        lowest = np.floor(centres / widths + 0.5 - np.array(counts) / 2)
        indices = lowest[:, None, :] + offsets
        symbols = np.zeros(indices.shape[:2], dtype=np.int64)
        for i, (shift, bins, _) in enumerate(self.fields):
            symbols |= (indices[:, :, i] % bins).astype(np.int64) << shift
        return symbols, (indices + 0.5) * widths
