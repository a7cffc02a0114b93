"""States for a transfer function, whose numbers stay accurate however far apart its poles are.

The plant becomes a chain of sections, one for each real pole or complex pair, with the fastest next
to the output. The first state is the output, less any direct part D u. The others are scaled to its
size, and then shifted so that they are zero whenever the plant is at rest.
"""

import numpy as np
from numpy.polynomial import polynomial

from treeloop.common.arrays import Floats
from treeloop.common.scenario.equilibrium import equilibrium

_AT_REST = 1e-7  # a pole that is slower than this, per step, counts as an integrator for scaling


def realised(
    num: Floats, den: Floats, continuous: bool, dt: float
) -> tuple[Floats, Floats, Floats, float]:
    """Return A, B, C and D of a proper transfer function that has a pole."""
    num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
    direct, poles = float(num[0]), np.roots(den).astype(complex)
    at_rest, per_step = (0.0, 1 / dt) if continuous else (1.0, 1.0)
    sections = sorted(poles[poles.imag >= 0], key=lambda pole: -abs(pole - at_rest))
    A, B = _chain(sections, (num - direct * den)[1:])
    paces = np.sort(np.abs(poles - at_rest))[::-1]
    moves = paces > _AT_REST * per_step
    paces[~moves] = paces[moves].min(initial=per_step)
    scale = np.cumprod([1.0, *paces[:-1]])
    A, B, C = A * scale / scale[:, None], B / scale[:, None], np.eye(1, len(A))
    shift = np.zeros_like(A)
    if resting := equilibrium(A, B, C, np.zeros((1, 1)), continuous, np.ones(1)):
        shift[1:, 0] = resting[0][1:]
    identity = np.eye(len(A))
    return (identity - shift) @ A @ (identity + shift), (identity - shift) @ B, C, direct


def _chain(sections: list[complex], num: Floats) -> tuple[Floats, Floats]:
    """Return the A and B in which each state drives the one before it, and the input drives all.

    With the sections' denominators dⱼ, this writes num/den as r₁/d₁ + r₂/(d₁d₂) + …
    """
    end = len(num)
    A, B = np.eye(end, k=1), np.zeros((end, 1))
    for pole in reversed(sections):
        factor = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
        start = end - (len(factor) - 1)
        quotient, rest = polynomial.polydiv(num[::-1], factor[::-1])
        num, (constant, slope) = quotient[::-1], np.append(rest, 0.0)[:2]
        if pole.imag:
            A[start:end, start:end] = [[pole.real, 1.0], [-(pole.imag**2), pole.real]]
            B[start:end, 0] = slope, constant + slope * pole.real
        else:
            A[start, start], B[start, 0] = pole.real, constant
        end = start
    return A, B
