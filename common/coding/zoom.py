"""The zooming quantizer: a dithered modulo lattice whose bins widen when it is overrun.

The sender knows what the receiver predicts. If a bin lies too far from that to be identified, it
sends the escape symbol instead, and both widen all bins. They narrow again step by step. The
scale follows from the symbols alone, and the modulo lets the two predictions differ a little.

The dither, which both sides know, makes the error white with variance δ²/12 however slowly the
measurement moves. Without it a plant that is sampled fast would sit within one bin, unseen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import accumulate

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import MAX_OUTPUTS, MAX_ZOOM_LEVEL

LEVELS_PER_OCTAVE = 64
MARGIN_BINS = 1 / 64  # how far the two sides' predictions may differ
_DITHER_BLOCK_STEPS = 256


@cache
def scale_of(level: int) -> float:
    """Return the factor on the bins at this level: about 2^(level/64), and exact as a float.

    >>> scale_of(0), scale_of(32), scale_of(192)
    (1.0, 1.5, 8.0)
    """
    octaves, part = divmod(level, LEVELS_PER_OCTAVE)
    return math.ldexp(1 + part / LEVELS_PER_OCTAVE, octaves)


def scales_of(levels: Integers) -> Floats:
    octaves, parts = np.divmod(levels, LEVELS_PER_OCTAVE)
    return np.ldexp(1 + parts / LEVELS_PER_OCTAVE, octaves)


def dither(step: int) -> list[float]:
    """Return the offset of the bins, in bins, for each place among the outputs that are sent."""
    return _dither_block(step // _DITHER_BLOCK_STEPS)[step % _DITHER_BLOCK_STEPS]


@lru_cache(maxsize=8)
def _dither_block(block: int) -> list[list[float]]:
    count = _DITHER_BLOCK_STEPS * MAX_OUTPUTS
    # Products of 32-bit words wrap around, as the hash needs.
    words = (np.arange(count) + block * count + 1).astype(np.uint32) * 0x9E3779B1
    words = (words ^ words >> 15) * 0x9E3779B1
    words = (words ^ words >> 15) * 0x9E3779B1
    offsets: list[list[float]] = (words / 2**32).reshape(-1, MAX_OUTPUTS).tolist()
    return offsets


def moduli_of(bits: Sequence[int]) -> list[int]:
    """Return each output's number of bins. The first with the most gives one up for the escape."""
    moduli = [1 << count for count in bits]
    moduli[moduli.index(max(moduli))] -= 1
    return moduli


def half_spans(bits: Sequence[int]) -> Floats:
    """Return, in bins, how far each output may lie from its prediction and still always fit."""
    return (np.array(moduli_of(bits), dtype=np.float64) - 1) / 2 - MARGIN_BINS


@dataclass(frozen=True)
class Zoom:
    """At step t the bins are `bin_width` times the scale of level `start[t]` + zoom.

    >>> quantizer = Zoom(bits=(3,), bin_width=(0.5,), widening=192, narrowing=20)
    >>> symbol = quantizer.quantize([10.2], [9.0], step=0, zoom=0)
    >>> abs(quantizer.place(symbol, [9.0], step=0, zoom=0)[0] - 10.2) <= 0.25
    True
    >>> quantizer.quantize([20.0], [9.0], step=0, zoom=0) == quantizer.escape
    True
    """

    bits: tuple[int, ...]
    bin_width: tuple[float, ...]
    widening: int
    narrowing: int
    start: tuple[int, ...] = ()

    @cached_property
    def fields(self) -> tuple[tuple[int, int, int, float], ...]:
        """For each output: its shift within the symbol, its mask, its modulus, and δ."""
        shifts, masks = accumulate(self.bits, initial=0), ((1 << b) - 1 for b in self.bits)
        return tuple(zip(shifts, masks, moduli_of(self.bits), self.bin_width, strict=False))

    @cached_property
    def escape(self) -> int:
        return next(mask << shift for shift, mask, modulus, _ in self.fields if mask == modulus)

    def start_level(self, step: int) -> int:
        return self.start[step] if step < len(self.start) else 0

    def quantize(self, y: Sequence[float], predicted: Sequence[float], step: int, zoom: int) -> int:
        """Return the symbol for y, or the escape if an output is too far from its prediction."""
        symbol, scale, offsets = 0, scale_of(self.start_level(step) + zoom), dither(step)
        for i, (shift, _, modulus, unit) in enumerate(self.fields):
            width, offset = unit * scale, offsets[i]
            index = math.floor(y[i] / width + offset)
            from_prediction = index + 0.5 - (predicted[i] / width + offset)
            if abs(from_prediction) > modulus / 2 - MARGIN_BINS:
                return self.escape
            symbol |= index % modulus << shift
        return symbol

    def place(
        self, symbol: int, predicted: Sequence[float], step: int, zoom: int
    ) -> list[float] | None:
        """Return the centres of the bins that carry `symbol`, or None for an escape."""
        if symbol & self.escape == self.escape:
            return None
        centres, scale, offsets = [], scale_of(self.start_level(step) + zoom), dither(step)
        for i, (shift, mask, modulus, unit) in enumerate(self.fields):
            width, offset = unit * scale, offsets[i]
            lowest = math.floor(predicted[i] / width + offset + 0.5 - modulus / 2)
            index = lowest + ((symbol >> shift & mask) - lowest) % modulus
            centres.append((index + 0.5 - offset) * width)
        return centres

    def widened(self, zoom: int) -> int:
        """Return the zoom after an escape, allowing for the narrowing that every step brings."""
        return min(MAX_ZOOM_LEVEL, zoom + self.widening + self.narrowing)

    def narrowed(self, zoom: int) -> int:
        return zoom - self.narrowing if zoom > self.narrowing else 0
