"""Capacity and error exponents of memoryless channels, in bits per channel bit.

The formulas are those of Sukhavasi and Hassibi, "Error Correcting Codes for Distributed
Control", sections V and VI.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from treeloop.common.errors import InputError


def binary_entropy(p: float) -> float:
    """Return H(`p`) = −p log₂ p − (1 − p) log₂(1 − p), the bits of doubt in a chance of p.

    >>> binary_entropy(0.5)
    1.0
    """
    return -sum(x * math.log2(x) for x in (p, 1 - p) if x > 0)


def bisect(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Return the point between `low` and `high` at which a property stops holding."""
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def inverse_entropy(h: float) -> float:
    """Return the smaller x whose binary entropy H(x) is `h`.

    >>> round(inverse_entropy(0.5), 4)
    0.11
    """
    return bisect(lambda x: binary_entropy(x) < h, 0.0, 0.5)


@dataclass(frozen=True)
class Memoryless:
    """A channel that damages each packet independently of all others.

    Args:
        kind: "erasure" if the receiver knows what was lost, or "flip" if bits are inverted.
        p: the chance that a packet is erased, or a bit flipped.
        packet_bits: the bits that are erased together.

    >>> bec = Memoryless("erasure", 0.3)
    >>> round(15 * bec.anytime_exponent(5 / 15), 4)
    4.3223
    """

    kind: Literal["erasure", "flip"]
    p: float
    packet_bits: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.p <= 1 or self.packet_bits < 1 or self.kind not in ("erasure", "flip"):
            raise InputError('need kind "erasure" or "flip", 0 ≤ p ≤ 1 and packet_bits ≥ 1')

    @property
    def capacity(self) -> float:
        """The bits of information that each bit sent can carry."""
        return 1 - (self.p if self.kind == "erasure" else binary_entropy(self.p))

    @property
    def bhattacharyya(self) -> float:
        """ζ, about the chance that one differing packet fails to tell two codewords apart."""
        return self.p if self.kind == "erasure" else 2 * math.sqrt(self.p * (1 - self.p))

    def gallager(self, rho: float) -> float:
        """Return Gallager's function E₀ at `rho`, for inputs that are equally likely."""
        p, bits = self.p, self.packet_bits
        if p == 0:
            return rho
        if self.kind == "erasure":
            return -math.log2(p + (1 - p) * 2 ** (-rho * bits)) / bits
        return rho - (1 + rho) * math.log2(p ** (1 / (1 + rho)) + (1 - p) ** (1 / (1 + rho)))

    def random_coding_exponent(self, rate: float) -> float:
        """Return E_r at this `rate` R = k/n: the most of E₀(ρ) − ρR over 0 ≤ ρ ≤ 1."""

        def value(rho: float) -> float:
            return self.gallager(rho) - rho * rate

        best = bisect(lambda rho: value(rho + 1e-7) > value(rho), 0.0, 1.0)
        return max(value(best), 0.0)

    def anytime_exponent(self, rate: float) -> float:
        """Return E_ζ at this `rate` k/n, which almost every Toeplitz code reaches.

        The chance that the decoder is d steps behind falls as 2^(−n·E_ζ·d). At low rates it exceeds
        E_r.
        """
        zeta, bits = self.bhattacharyya, self.packet_bits
        if zeta == 0:
            return math.inf if rate < 1 else 0.0
        if rate >= self.capacity:
            return 0.0
        # Packets are symbols of an alphabet of q = 2^bits, with the q-ary Gilbert-Varshamov
        # distance. For q = 2 this is the paper's H⁻¹(1 − R) log(1/ζ).
        others = 1 - 2.0**-bits

        def entropy(x: float) -> float:
            return (binary_entropy(x) + x * (bits + math.log2(others))) / bits

        if 1 - rate >= entropy(others * zeta / (2.0**-bits + others * zeta)):
            distance = bisect(lambda x: entropy(x) < 1 - rate, 0.0, others)
            return -distance * math.log2(zeta) / bits
        return self.random_coding_exponent(rate)

    @property
    def union_bound_rate(self) -> float:
        """The rate below which the union bound gives an exponent, or 1 − log₂(1 + ζ) for bits."""
        return self.gallager(1.0)

    def union_bound_exponent(self, rate: float) -> float:
        """Return the union bound's exponent at this `rate` R, for channels of single bits.

        It is H⁻¹(1 − R)·(log₂(1/ζ) + log₂(2^(1−R) − 1)).
        """
        if self.packet_bits > 1:
            raise InputError("the paper's union bound is for single bits; use anytime_exponent")
        if rate >= self.union_bound_rate:
            return 0.0
        if self.bhattacharyya == 0:
            return math.inf
        return inverse_entropy(1 - rate) * math.log2((2 ** (1 - rate) - 1) / self.bhattacharyya)


def exponent_per_step(channel: Memoryless, n: int, k: int) -> float:
    """Return nβ of a tree code. A short last packet is left out, which errs on the safe side."""
    n -= n % channel.packet_bits
    return n * channel.anytime_exponent(k / n) if k < n else 0.0
