"""Which modes the outputs show and, by duality, which the inputs or the noise reach."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import matrix_balance, null_space

from treeloop.common.arrays import Flags, Floats, spectral_radius
from treeloop.common.errors import InputError
from treeloop.common.plant.model import LinearModel

STABLE_RADIUS = 1 - 1e-9
MARGINAL_RADIUS = 1 + 1e-5  # rounding moves the modes of a chain of integrators this far
_DEPENDENT = 1e-11


def grow_chains(A: Floats, C: Floats, order: Sequence[int]) -> tuple[Floats, dict[int, int]]:
    """Return an orthonormal basis of what the outputs show, and the length of each one's chain."""
    basis = np.empty((0, len(A)))
    lengths = dict.fromkeys(order, 0)
    tips = {i: C[i] / np.abs(C[i]).max() for i in order if C[i].any()}
    scaled = A / max(float(np.linalg.norm(A, 2)), 1e-300)
    while tips:
        for i, row in list(tips.items()):
            for _ in range(2):
                row = row - (basis @ row) @ basis
            norm = np.linalg.norm(row)
            if norm < _DEPENDENT or len(basis) == len(A):
                del tips[i]
                continue
            basis = np.vstack([basis, row / norm])
            lengths[i] += 1
            tips[i] = basis[-1] @ scaled
    return basis, lengths


def hidden_radius(A: Floats, C: Floats) -> float:
    """Return the largest magnitude among the modes of A that C does not show."""
    balanced, scale = balance(A)
    basis, _ = grow_chains(balanced, C * scale, range(len(C)))
    hidden = complement(basis)
    return spectral_radius(hidden @ balanced @ hidden.T)


def balance(A: Floats) -> tuple[Floats, Floats]:
    """Rescale the states, so that a choice of units does not pass for ill conditioning."""
    with np.errstate(all="ignore"):
        balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return balanced, scale


def complement(basis: Floats) -> Floats:
    return null_space(basis).T if len(basis) else np.eye(basis.shape[1])


def check_observable(model: LinearModel) -> None:
    radius = hidden_radius(model.A, model.C)
    if radius >= STABLE_RADIUS:
        hint = (
            ". If it is the integral of an error, which a controller computes itself, leave it out "
            "of the plant, and use controller.pid or controller.integral = true"
        )
        raise InputError(
            f"plant.C: an unstable mode (|λ| = {radius:.4g}) cannot be observed. "
            f"Add an output that shows it{hint if radius <= MARGINAL_RADIUS else ''}"
        )


def reached_basis(A: Floats, B: Floats) -> tuple[Floats, Floats, Floats]:
    """Return what `balance` does, and an orthonormal basis there of what B's columns reach."""
    balanced, scale = balance(A)
    return balanced, scale, grow_chains(balanced.T, B.T / scale, range(B.shape[1]))[0]


def reached_part(A: Floats, B: Floats) -> Floats:
    """Return A on the states that the columns of B reach."""
    balanced, _, basis = reached_basis(A, B)
    return basis @ balanced @ basis.T if len(basis) else np.zeros((1, 1))


def unreached_states(A: Floats, B: Floats) -> tuple[Floats, Flags]:
    """Return the magnitudes of the modes that B's columns miss, and the states that they move."""
    balanced, _, basis = reached_basis(A, B)
    rest = complement(basis)
    return np.abs(np.linalg.eigvals(rest @ balanced @ rest.T)), np.abs(rest).sum(axis=0) > 1e-6


def noisy_part(model: LinearModel) -> Floats:
    """Return A on the states that noise reaches. The rest are known without any measurement."""
    return reached_part(model.A, model.G * model.process.bound)


def growth_bits(A: Floats) -> float:
    """Return log₂ ρ(A), the bits by which an error grows in a step, or zero if no mode grows."""
    radius = spectral_radius(A)
    return math.log2(radius) if radius > MARGINAL_RADIUS else 0.0
