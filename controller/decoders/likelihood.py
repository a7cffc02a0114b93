"""Bits as signs, so that the Hamming distances of many words are one matrix product."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from treeloop.common.arrays import Floats, Integers, unpack_bits
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.controller.decoders.decoder import Arrival

# Sums of a few thousand zeros and ones are exact in single precision, and BLAS is quick at them.
Singles = NDArray[np.float32]
SIGNS = np.array([1, -1], np.float32)  # of the bits 0 and 1
_BITS_OF_BYTES = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float32)


def assumed_flip_rate(p: float) -> float:
    """Return the flip rate to decode for. Taking the link for flawless, one flip would be fatal."""
    return min(0.49, max(p, 1e-3))


def flip_weight(p: float) -> float:
    """Return the log-likelihood that each unit of correlation with the received word is worth."""
    p = assumed_flip_rate(p)
    return math.log((1 - p) / p) / 2


@cache
def powers_of_two(k: int) -> Floats:
    return (1 << np.arange(k)).astype(np.float64)


def bit_rows(symbols: Integers, k: int) -> Singles:
    if k <= 8:
        return _BITS_OF_BYTES.take(symbols, 0)[:, :k]
    return (symbols[:, None] >> np.arange(k) & 1).astype(np.float32)


def parities(bits: Singles, rows: Singles) -> NDArray[np.int32]:
    """Return the parity of each row of `bits` under each of `rows`."""
    return (bits @ rows.T).astype(np.int32) & 1


def codeword_signs(code: ToeplitzCode, bits: Singles) -> Singles:
    """Return what a step's own bits add to its n coded bits, with +1 for 0 and −1 for 1."""
    parity = parities(bits, code.parity_rows(1).astype(np.float32))
    signs: Singles = 1 - 2 * np.hstack([bits, parity.astype(np.float32)])
    return signs


def received_signs(packet: Arrival, n: int) -> Singles:
    """Return a packet's bits as +1 for 0, −1 for 1, and 0 where the bit is erased."""
    signs: Singles = SIGNS.take(unpack_bits(packet.bits, n))
    if packet.erased:
        signs *= 1 - unpack_bits(packet.erased, n)
    return signs
