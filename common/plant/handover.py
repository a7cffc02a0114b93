"""An input delay that ends within a step, where one input hands over to the next.

With the delay's part τ of a step, and B(s) = ∫₀ˢ e^(A_c r) dr · B_c,

    x⁺ = A x + (B − B(dt − τ)) u + B(dt − τ) u_next

Under a constant input, the change of the state after a part of a step is a fixed matrix Ψ times its
change after the whole step. So B(τ) = Ψ B and e^(A_c τ) = I + Ψ (A − I), and Ψ needs only A.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance, sqrtm

from treeloop.common.arrays import Floats, spectral_radius

ROUNDING_STEPS = 1e-6  # times that differ by less than this share of a step count as equal
_NEAR_IDENTITY = 0.5
_NODES = 32  # exact for a chain of 64 integrators, and to rounding for poles that are so near 1


class Handover(NamedTuple):
    share: float  # of the step that passes before the next input takes over
    before: Floats  # Ψ for that part of the step
    after: Floats  # Ψ for the rest


def logarithm(A: Floats) -> Floats | None:
    """Return A_c · dt of the continuous plant that samples to this A, or None if none does."""
    poles = np.linalg.eigvals(A).astype(complex)
    if ((poles.real <= 1e-14) & (np.abs(poles.imag) <= 1e-9)).any():
        return None
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        rate: Floats = np.real(_principal_logarithm(A))
        fits = np.isfinite(rate).all() and np.abs(expm(rate) - A).max() <= 1e-8 * np.abs(A).max()
    return rate if fits else None


def _principal_logarithm(A: Floats) -> Floats:
    """Return log A, by square roots until A = I + X is near I, and log A = ∫₀¹ (I + sX)⁻¹ X ds.

    SciPy's `logm` draws from NumPy's global generator, which is the user's.
    """
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)  # for states of any size
    identity, roots = np.eye(len(A)), 0
    while spectral_radius(A - identity) > _NEAR_IDENTITY:
        A, roots = sqrtm(A), roots + 1
    X = A - identity
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)  # from −1 to 1
    terms = [np.linalg.solve(identity + (node + 1) / 2 * X, X) for node in nodes]
    result: Floats = 2.0**roots * np.tensordot(weights / 2, terms, 1) * scale[:, None] / scale
    return result


def whole_steps(delay: float) -> int:
    """Return a delay in steps, rounded up."""
    return max(0, math.ceil(delay - ROUNDING_STEPS))


def share_of(delay: float) -> float:
    """Return the part of a step by which a delay goes beyond whole steps."""
    return delay % 1 if whole_steps(delay) - delay > ROUNDING_STEPS else 0.0


def handover_at(share: float, rate: Floats) -> Handover:
    """Return the handover after this share of a step, for the plant whose A_c · dt is `rate`."""
    m = len(rate)
    exponent = np.block([[rate, np.eye(m)], [np.zeros((m, 2 * m))]])
    whole, before, after = (expm(exponent * part)[:m, m:] for part in (1.0, share, 1 - share))
    return Handover(share, np.linalg.solve(whole, before), np.linalg.solve(whole, after))
