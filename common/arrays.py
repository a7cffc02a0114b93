"""Array types, and the conversions between bit-packed integers and bit arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]


def pack_bits(bits: Bits | Flags) -> int:
    """Return the integer whose bit i is element i."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def pack_rows(bits: Bits | Flags) -> list[int]:
    """Return `pack_bits` of each row of a matrix."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    data, size = packed.tobytes(), packed.shape[1]
    return [int.from_bytes(data[i * size : (i + 1) * size], "little") for i in range(len(bits))]


def unpack_bits(value: int, count: int) -> Bits:
    """Return the lowest `count` bits of `value`, lowest first."""
    raw = np.frombuffer(to_bytes(value, count), np.uint8)
    return np.unpackbits(raw, count=count, bitorder="little")


def unpack_rows(values: Sequence[int], count: int) -> Bits:
    """Return `unpack_bits` of each value, as the rows of a matrix."""
    raw = np.frombuffer(b"".join(to_bytes(value, count) for value in values), np.uint8)
    rows = raw.reshape(len(values), (count + 7) // 8)
    return np.unpackbits(rows, axis=1, count=count, bitorder="little")


def to_bytes(value: int, bit_count: int) -> bytes:
    """Return a bit field as it is sent: little-endian, and padded with zeros."""
    return value.to_bytes((bit_count + 7) // 8, "little")


def from_bytes(data: bytes) -> int:
    return int.from_bytes(data, "little")


def times(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix · vector, summed from left to right.

    Within a bin the plant runs in open loop, so a difference in the last bit grows until two runs
    part ways. BLAS sums in an order of its own; this order is one that the kernel can repeat.
    """
    return np.add.accumulate(matrix * vector, -1)[..., -1]


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def steps_since(hits: ArrayLike) -> Integers:
    """Return, for each step, how many steps ago the last hit was. The step before 0 is a hit.

    >>> steps_since(np.array([False, True, False, False, True])).tolist()
    [1, 0, 1, 2, 0]
    """
    steps = np.arange(np.size(hits))
    return steps - np.maximum.accumulate(np.where(hits, steps, -1))
