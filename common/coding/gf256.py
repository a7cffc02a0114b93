"""GF(256) modulo x⁸ + x⁴ + x³ + x² + 1, on whole strings of bytes at a time.

A string is scaled by `bytes.translate`, and two are added as integers, by XOR.

>>> bytes([1, 2, 128]).translate(TIMES[2]).hex()
'02041d'
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_POLYNOMIAL = 0x11D
_FEW_PRODUCTS = 40  # up to here, scaling symbols one by one costs less than calling NumPy
_LOOKUPS_AT_ONCE = 2**16  # so that the temporaries stay in the cache
_from_bytes = int.from_bytes


def _products() -> NDArray[np.uint8]:
    table, doubled = np.zeros((256, 256), np.int64), np.arange(256)
    for bit in range(8):
        table ^= np.outer(np.arange(256) >> bit & 1, doubled)
        doubled = doubled << 1 ^ (doubled >> 7) * _POLYNOMIAL
    return table.astype(np.uint8)


_PRODUCTS = _products()
TIMES = [row.tobytes() for row in _PRODUCTS]
INVERSE = bytes([0, *(row.index(1) for row in TIMES[1:])])


def multiply(rows: Sequence[bytes | bytearray], symbols: bytes, width: int) -> int:
    """Return a matrix times a column of symbols of `width` bytes, as a little-endian integer.

    The rows may be longer than the column.
    """
    size = len(symbols)
    if size * len(rows) > _FEW_PRODUCTS * width:
        return _multiply_arrays(rows, symbols, width)
    product = 0
    for row in reversed(rows):
        total = start = column = 0
        while start < size:
            symbol = symbols[start : (start := start + width)]
            total ^= _from_bytes(symbol.translate(TIMES[row[column]]), "little")
            column += 1
        product = product << 8 * width | total
    return product


def _multiply_arrays(rows: Sequence[bytes | bytearray], symbols: bytes, width: int) -> int:
    lanes = np.frombuffer(symbols, np.uint8).reshape(-1, width).T
    total = np.zeros((len(rows), width), np.uint8)
    count, stride = lanes.shape[1], max(1, _LOOKUPS_AT_ONCE // total.size)
    for start in range(0, count, stride):
        end = min(count, start + stride)
        factors = np.frombuffer(b"".join([row[start:end] for row in rows]), np.uint8)
        tables = factors.reshape(len(rows), 1, -1).astype(np.uint16) << 8
        places = tables | np.ascontiguousarray(lanes[:, start:end])
        total ^= np.bitwise_xor.reduce(_PRODUCTS.take(places), axis=2)
    return _from_bytes(total.tobytes(), "little")


class SymbolSystem:
    """Equations on symbols of `width` bytes, kept in reduced row echelon form.

    An equation is a string: its coefficients, down to that of unknown 0, then its right-hand
    side. Unknowns are counted from the end, so that new ones leave the rows as they are. A row
    starts with its pivot, a 1, and leaves once it has no other coefficient.

    >>> system = SymbolSystem(1)
    >>> system.add(bytes([1, 1, 6])), system.add(bytes([2, 8]))
    ([], [(0, 4), (1, 2)])
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._rows: dict[int, bytes] = {}  # by their length, which tells the pivot

    def involves(self, first: int) -> bool:
        """Return whether some row has an unknown from `first` up."""
        return bool(self._rows) and max(self._rows) > first + self._width

    def forget(self, count: int) -> None:
        """Drop the first `count` unknowns, which no row may have, and count the rest from 0."""
        if self._rows:
            width = self._width
            self._rows = {
                length - count: row[: -width - count] + row[-width:]
                for length, row in self._rows.items()
            }

    def add(self, equation: bytes) -> list[tuple[int, int]]:
        """Add an equation. Return each unknown that it newly determines, with its value.

        Unknowns that were given before must have been substituted.
        """
        rows, width, size = self._rows, self._width, len(equation)
        total = _from_bytes(equation)
        for length, row in rows.items():
            if length <= size and (factor := equation[-length]):
                total ^= _from_bytes(row.translate(TIMES[factor]))
        size = (total.bit_length() + 7) >> 3
        if size <= width:
            return []
        new = total.to_bytes(size)
        new = new.translate(TIMES[INVERSE[new[0]]])
        changed = [new]
        for length, row in rows.items():
            if length > size and (factor := row[-size]):
                total = _from_bytes(row) ^ _from_bytes(new.translate(TIMES[factor]))
                changed.append(total.to_bytes(length))
        solved = []
        for row in changed:
            pivot = len(row) - width - 1
            if row.count(0, 1, pivot + 1) == pivot:
                solved.append((pivot, _from_bytes(row[-width:], "little")))
                rows.pop(len(row), None)
            else:
                rows[len(row)] = row
        return solved
