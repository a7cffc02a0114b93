"""Codes within one step, as parity rows: the baselines, and a tree code's first block."""

from functools import lru_cache

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.streams import Uniforms

_ZETA = 0.25  # a power of two, so that the search is exact and repeats on every machine


def zero_rows(n: int, k: int) -> tuple[int, ...]:
    """Return the rows of no code at all: any bits beyond k are zeros."""
    return (0,) * (n - k)


def repetition_rows(n: int, k: int) -> tuple[int, ...]:
    """Repeat the source bits in turn, highest first: those get any copies left over."""
    return tuple(1 << (k - 1 - i % k) for i in range(n - k))


@lru_cache(maxsize=32)
def best_rows(n: int, k: int) -> tuple[int, ...]:
    """Return the parity rows of a good code for one step, found by a local search.

    The search lowers Σ ζ^weight over the codewords, which bounds the chance of a decoding error.
    """
    symbols = np.arange(1 << k)
    restarts = max(1, min(200, 2**19 // ((n - k + 1) * max(256, 1 << k))))
    starts = (Uniforms().draw(0, "block", 0, restarts, n - k) * (1 << k)).astype(np.int64)
    return min(_descend(symbols, start.tolist()) for start in starts)[1]


def _descend(symbols: Integers, rows: list[int]) -> tuple[float, tuple[int, ...]]:
    """Replace each parity row by the best one, given the others, until nothing improves."""

    def parity(row: int) -> Integers:
        return np.asarray(np.bitwise_count(symbols & row) & 1, dtype=np.int64)

    def terms() -> Floats:
        return np.append(0.0, _ZETA ** weights[1:].astype(np.float64))

    weights = np.bitwise_count(symbols).astype(np.int64) + sum(parity(row) for row in rows)
    for _ in range(8):
        before = list(rows)
        for i, row in enumerate(rows):
            weights -= parity(row)
            bound = _walsh_hadamard(terms())
            if bound.min() < bound[row]:
                rows[i] = int(bound.argmin())
            weights += parity(rows[i])
        if rows == before:
            break
    return float(terms().sum()), tuple(rows)


def _walsh_hadamard(values: Floats) -> Floats:
    for _ in range(len(values).bit_length() - 1):
        even, odd = values[0::2], values[1::2]
        values = np.concatenate([even + odd, even - odd])
    return values
