"""Causal linear codes with Toeplitz structure and unbounded memory.

Every code here is systematic: the n bits of step t are its k source bits b_t, then the parity
Σ_τ P_τ b_(t−τ). A *history* packs source bits into one integer with the newest step lowest, so
parity bit i is the parity of `rows[i] & history`.
"""

import hashlib
import struct
from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Bits, pack_rows, unpack_rows
from treeloop.common.coding.byte_code import ByteCode
from treeloop.common.coding.floats import PlainCode
from treeloop.common.errors import InputError


class ToeplitzCode:
    """A random tree code: each step's parity bits are sums over this and all earlier steps.

    It is a draw from the paper's ensemble TZ_p, whose blocks are derived on demand from the seed.
    The parity-check blocks are H_0 = [P_0 | I] and, later, Bernoulli(p) matrices. At p = ½ that is
    the same as drawing each P_τ uniformly, which is what happens then.

    Args:
        n: the coded bits of a step.
        k: the source bits of a step, which are the lowest of the n.
        seed: fixes the draw.
        density: p, the share of ones in the later blocks of the parity check.
        first_block: the n − k rows of P_0, each a mask of k bits. By default they are drawn too.

    >>> code = ToeplitzCode(n=15, k=5, seed=1)
    >>> code.encode(0b10110, steps=1) & 0b11111 == 0b10110
    True
    """

    def __init__(
        self,
        n: int,
        k: int,
        seed: int = 0,
        density: float = 0.5,
        first_block: Sequence[int] | None = None,
    ) -> None:
        if not (0 < k <= n and 0 < density < 1 and 0 <= seed < 2**64):
            raise InputError("a code needs 0 < k ≤ n, 0 < density < 1 and a 64-bit seed")
        self.n, self.k, self.seed, self.density = n, k, seed, density
        self._rows = list(self._uniform_block(0) if first_block is None else first_block)
        self._steps = 1
        # For other densities: the rows of H, and the codeword of each single source bit so far.
        self._checks = [0] * (n - k)
        self._impulses: list[int] = []

    def _shake(self, index: int, size: int) -> bytes:
        label = b"treeloop-code-1" + struct.pack("<QIIQ", self.seed, self.n, self.k, index)
        return hashlib.shake_128(label).digest(size)

    def _uniform_block(self, index: int) -> list[int]:
        size, mask = (self.k + 7) // 8, (1 << self.k) - 1
        data = self._shake(index, size * (self.n - self.k))
        if size == 1:
            return [byte & mask for byte in data]
        starts = range(0, len(data), size)
        return [int.from_bytes(data[i : i + size], "little") & mask for i in starts]

    def _sparse_check(self, index: int) -> Bits:
        draws = np.frombuffer(self._shake(index, 4 * self.n * (self.n - self.k)), "<u4")
        return (draws < int(self.density * 2**32)).astype(np.uint8).reshape(-1, self.n)

    def _solved_block(self, index: int) -> list[int]:
        """Return P_index, from the parity that H demands of each single source bit."""
        n, k = self.n, self.k
        if index == 1:
            self._impulses = [self.encode(1 << j, 1) for j in range(k)]
        for i, row in enumerate(pack_rows(self._sparse_check(index))):
            self._checks[i] |= row << (index * n)
        block = [0] * (n - k)
        for j, past in enumerate(self._impulses):
            word = past << n
            for i, check in enumerate(self._checks):
                if (check & word).bit_count() & 1:
                    block[i] |= 1 << j
                    word |= 1 << (k + i)
            self._impulses[j] = word
        return block

    def rows(self, steps: int) -> list[int]:
        """Return an integer mask for each parity bit, reaching at least `steps` steps back."""
        while self._steps < steps:
            index = self._steps
            block = self._uniform_block(index) if self.density == 0.5 else self._solved_block(index)
            shift = index * self.k
            self._rows = [row | new << shift for row, new in zip(self._rows, block, strict=True)]
            self._steps += 1
        return self._rows

    def encode(self, history: int, steps: int) -> int:
        """Return the n coded bits for a `history` of `steps` steps, with the newest lowest."""
        parity = 0
        for row in reversed(self.rows(steps)):
            parity = parity << 1 | (row & history).bit_count() & 1
        return parity << self.k | history & ((1 << self.k) - 1)

    def parity_rows(self, steps: int) -> Bits:
        """Return [P_0 P_1 …] for `steps` steps, as a matrix of bits."""
        mask = (1 << steps * self.k) - 1
        return unpack_rows([row & mask for row in self.rows(steps)], steps * self.k)

    def generator(self, steps: int) -> Bits:
        """Return the block lower triangular G with c = G b, for the first `steps` steps."""
        parity = np.split(self.parity_rows(steps), steps, axis=1)
        source = np.split(np.eye(self.k, steps * self.k, dtype=np.uint8), steps, axis=1)
        return _toeplitz(list(map(np.vstack, zip(source, parity, strict=True))))

    def parity_check(self, steps: int) -> Bits:
        """Return the block lower triangular H with H c = 0, for the first `steps` steps."""
        parity = np.split(self.parity_rows(steps), steps, axis=1)
        checks = self.n - self.k
        own = np.split(np.eye(checks, steps * checks, dtype=np.uint8), steps, axis=1)
        blocks = list(map(np.hstack, zip(parity, own, strict=True)))
        if self.density != 0.5:
            blocks[1:] = [self._sparse_check(i) for i in range(1, steps)]
        return _toeplitz(blocks)


def _toeplitz(blocks: list[Bits]) -> Bits:
    zero, count = np.zeros_like(blocks[0]), len(blocks)
    return np.block(
        [[blocks[i - j] if i >= j else zero for j in range(count)] for i in range(count)]
    )


TreeCode = ToeplitzCode | ByteCode | PlainCode  # each has n, k and encode(history, steps)
EMPTY_DIGEST = bytes(8)


def extend_digest(digest: bytes, symbol: int, k: int) -> bytes:
    """Return the running hash of all symbols so far, with this one added. An ACK carries it."""
    return hashlib.shake_128(digest + symbol.to_bytes((k + 7) // 8, "little")).digest(8)
