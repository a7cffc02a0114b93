"""Integrals of quadratic forms along the motion of a continuous linear system (Van Loan, 1978)."""

import math

import numpy as np
from scipy.linalg import expm, matrix_balance

from treeloop.common.arrays import Floats


def gramian(F: Floats, Q: Floats) -> Floats:
    """Return ∫₀¹ e^(Fs) Q e^(Fᵀs) ds, for one Q or a stack of them.

    Van Loan's exponential contains e^(−F), which overflows for a fast stable pole. So it covers
    only a short time, which is then doubled.
    """
    size = np.abs(matrix_balance(F, permute=False)[0]).sum(axis=0).max()
    doublings = math.ceil(math.log2(max(size, 1.0)))
    n, short = len(F), 2.0**-doublings
    unit = np.abs(Q).max(axis=(-2, -1), keepdims=True) + 1e-300
    blocks = np.zeros((*Q.shape[:-2], 2 * n, 2 * n))
    blocks[..., :n, :n], blocks[..., :n, n:], blocks[..., n:, n:] = -F, Q / unit, F.T
    moved = expm(F * short)
    total: Floats = moved @ expm(blocks * short)[..., :n, n:] * unit
    for _ in range(doublings):
        total, moved = total + moved @ total @ moved.T, moved @ moved
    return (total + total.swapaxes(-2, -1)) / 2
