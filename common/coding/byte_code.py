"""The tree code over GF(256), for links that lose whole packets. `docs/protocol.md` has it.

A step is cut into the widest symbols that no packet splits, and one coefficient serves all the
bytes of a symbol. The unknowns are then a few symbols, and not thousands of bits.
"""

import hashlib
import math
import struct

from treeloop.common.coding.gf256 import INVERSE, multiply
from treeloop.common.errors import InputError


class ByteCode:
    """A systematic Toeplitz code: `sources` symbols a step, then `checks` of parity.

    Parity symbol i of step t is Σ_τ Σ_j P_τ[i, j] · b_(t−τ)[j]. No coefficient is zero, and P_0 is
    a Cauchy matrix where the field has room, so that any `sources` symbols of a step mend it.

    >>> code = ByteCode(n=512, k=256, seed=1, packet_bits=128)
    >>> code.symbol_bytes, code.sources, code.checks
    (16, 2, 2)
    """

    def __init__(self, n: int, k: int, seed: int = 0, packet_bits: int | None = None) -> None:
        """Make the code. A `packet_bits` of None, or of n and more, means one packet a step."""
        packet_bits = n if packet_bits is None else min(packet_bits, n)
        if not (0 < k <= n and packet_bits > 0 and 0 <= seed < 2**64):
            raise InputError("a code needs 0 < k ≤ n, packets that are not empty and a 64-bit seed")
        if n % 8 or k % 8 or packet_bits % 8:
            raise InputError(
                "a code over GF(256) needs whole bytes, but n, k and a packet have "
                f"{n}, {k} and {packet_bits} bits"
            )
        self.n, self.k, self.seed = n, k, seed
        self.symbol_bytes = math.gcd(k, n - k, packet_bits) // 8
        self.sources = k // 8 // self.symbol_bytes
        self.checks = (n - k) // 8 // self.symbol_bytes
        self._rows = [bytearray() for _ in range(self.checks)]
        self._steps = 0
        self._source_mask = (1 << k) - 1

    def _block(self, index: int) -> bytes:
        """Return the coefficients P_index, row by row."""
        sources, checks = self.sources, self.checks
        if index == 0 and sources + checks <= 256:
            return bytes(INVERSE[(sources + i) ^ j] for i in range(checks) for j in range(sources))
        numbers = struct.pack("<QIIIQ", self.seed, self.n, self.k, self.symbol_bytes, index)
        stream = hashlib.shake_128(b"treeloop-code-256-1" + numbers)
        size = drawn = sources * checks
        while len(block := stream.digest(drawn).replace(b"\0", b"")) < size:
            drawn += size // 64 + 1
        return block[:size]

    def rows(self, steps: int) -> list[bytearray]:
        """Return the rows of [P_0 P_1 …], reaching at least `steps` steps back."""
        while self._steps < steps:
            block = self._block(self._steps)
            for i, row in enumerate(self._rows):
                row += block[i * self.sources : (i + 1) * self.sources]
            self._steps += 1
        return self._rows

    def encode(self, history: int, steps: int) -> int:
        """Return the n coded bits for a history of `steps` steps, with the newest lowest."""
        symbols = history.to_bytes(steps * self.k >> 3, "little")
        parity = multiply(self.rows(steps), symbols, self.symbol_bytes)
        return parity << self.k | history & self._source_mask
