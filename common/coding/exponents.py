"""Capacity and error exponents of memoryless channels, in bits per channel bit.

The formulas are those of Sukhavasi and Hassibi, "Error Correcting Codes for Distributed
Control", sections V and VI.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from common.errors import InputError


def binary_entropy(p: float) -> float:
    """H(p) = −p log₂ p − (1 − p) log₂(1 − p)."""
    return -sum(x * math.log2(x) for x in (p, 1 - p) if x > 0)


def bisect(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where a property that holds at `low` stops holding."""
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def inverse_entropy(h: float) -> float:
    """The smaller root of H(x) = h.

    >>> round(inverse_entropy(0.5), 4)
    0.11
    """
    return bisect(lambda x: binary_entropy(x) < h, 0.0, 0.5)


@dataclass(frozen=True)
class Memoryless:
    """A channel that erases packets of `packet_bits` bits, or flips bits, with probability p.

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
        return 1 - (self.p if self.kind == "erasure" else binary_entropy(self.p))

    @property
    def bhattacharyya(self) -> float:
        """ζ, per packet."""
        return self.p if self.kind == "erasure" else 2 * math.sqrt(self.p * (1 - self.p))

    def gallager(self, rho: float) -> float:
        """E₀(ρ) for uniform inputs."""
        p, bits = self.p, self.packet_bits
        if p == 0:
            return rho
        if self.kind == "erasure":
            return -math.log2(p + (1 - p) * 2 ** (-rho * bits)) / bits
        return rho - (1 + rho) * math.log2(p ** (1 / (1 + rho)) + (1 - p) ** (1 / (1 + rho)))

    def random_coding_exponent(self, rate: float) -> float:
        """E_r(R) = max over 0 ≤ ρ ≤ 1 of E₀(ρ) − ρR."""

        def value(rho: float) -> float:
            return self.gallager(rho) - rho * rate

        best = bisect(lambda rho: value(rho + 1e-7) > value(rho), 0.0, 1.0)
        return max(value(best), 0.0)

    def anytime_exponent(self, rate: float) -> float:
        """E_ζ(R): what almost every Toeplitz code reaches. At low rates it exceeds E_r."""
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
        """The rate below which the union bound gives an exponent: 1 − log₂(1 + ζ) for bits."""
        return self.gallager(1.0)

    def union_bound_exponent(self, rate: float) -> float:
        """H⁻¹(1 − R)·(log₂(1/ζ) + log₂(2^(1−R) − 1)), for channels of single bits."""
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
