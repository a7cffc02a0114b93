"""The code over GF(256) from the text of docs/protocol.md, with the arithmetic of galois."""

import hashlib
import math
from functools import cache

import galois
import numpy as np


@cache
def field():
    """Uncompiled: the matrices here are too small to repay compiling."""
    return galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")


def block(n, k, packet_bits, seed, index):
    g = math.gcd(k, n - k, min(n, packet_bits)) // 8
    K, R = k // (8 * g), (n - k) // (8 * g)
    if index == 0 and K + R <= 256:
        return field()((K + np.arange(R))[:, None] ^ np.arange(K)) ** -1
    numbers = ((seed, 8), (n, 4), (k, 4), (g, 4), (index, 8))
    label = b"treeloop-code-256-1" + b"".join(v.to_bytes(size, "little") for v, size in numbers)
    drawn = [byte for byte in hashlib.shake_128(label).digest(2 * R * K + 20) if byte]
    return field()(drawn[: R * K]).reshape(R, K)


def coded(blocks, data):
    """The newest step's coded bytes, where `data` has the bytes of each step from `base` on."""
    R, K = blocks[0].shape
    parity = field().Zeros((R, len(data[0]) // K))
    for P, source in zip(blocks, reversed(data), strict=False):
        symbols = field()(list(source)).reshape(K, -1)
        parity += np.add.reduce(P[:, :, None] * symbols[None], axis=1)
    return data[-1] + bytes(parity.ravel().tolist())


def generator_rows(blocks, step, base, steps):
    """A row for each coded symbol of `step`, on the source symbols of `steps` steps."""
    R, K = blocks[0].shape
    rows = np.zeros((K + R, steps * K), int)
    rows[:K, step * K : (step + 1) * K] = np.eye(K)
    for s in range(base, step + 1):
        rows[K:, s * K : (s + 1) * K] = blocks[step - s]
    return rows


def determined_steps(rows, sources):
    """The steps of which these equations fix every symbol, solved from scratch."""
    if not len(rows):
        return set()
    reduced = np.asarray(field()(np.array(rows)).row_reduce()) != 0
    fixed = reduced[reduced.sum(axis=1) == 1].any(axis=0)
    return set(np.flatnonzero(fixed.reshape(-1, sources).all(axis=1)).tolist())
