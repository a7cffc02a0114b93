"""The observer canonical form, computed from the user's coordinates, and its box arithmetic.

In z = T x each measured output heads a chain of states, and the dynamics shift every chain
towards its head. With one output this is the paper's form. With more, the chains grow in turn
(Luenberger's scheme), which keeps them short and T well conditioned.

Stable modes that the outputs do not show come last in z, in coordinates where they contract.
They are bounded by a ball, because a box around a rotating mode would grow without end.
A *size* is therefore a vector of half-widths, one per chain state, then that ball's radius.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.errors import InputError
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import (
    STABLE_RADIUS,
    balance,
    check_observable,
    complement,
    grow_chains,
)

MAX_CONDITION = 1e9
_MOST_ORDERS = 64


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """The plant in the coordinates z = T x."""

    outputs: tuple[int, ...]  # those that are quantized and sent, in ascending order
    chains: tuple[int, ...]  # their lengths
    T: Floats
    T_inverse: Floats
    F: Floats  # T A T⁻¹
    H: Floats  # C T⁻¹, for `outputs`
    J: Floats  # moves the chain heads onto a measurement: z + J (y − H z)
    condition: float

    @property
    def chained(self) -> int:
        return sum(self.chains)

    def size_of_rows(self, matrix: Floats) -> Floats:
        """Return the map from the half-widths of v to the size of `matrix` v, a vector in z."""
        c = self.chained
        return np.vstack([np.abs(matrix[:c]), np.linalg.norm(matrix[c:], axis=0)])

    def size_of_columns(self, matrix: Floats) -> Floats:
        """Return the map from the size of z to the half-widths of `matrix` z."""
        c = self.chained
        return np.column_stack([np.abs(matrix[:, :c]), np.linalg.norm(matrix[:, c:], axis=1)])

    def size_of_map(self, matrix: Floats) -> Floats:
        """Return the map from the size of z to the size of `matrix` z, a vector in z again."""
        c = self.chained
        rest = np.linalg.norm(matrix[c:, c:], 2) if c < len(matrix) else 0.0
        ball = np.append(np.linalg.norm(matrix[:c, c:], axis=1), rest)
        return np.column_stack([self.size_of_rows(matrix[:, :c]), ball])


@dataclass(frozen=True, eq=False)
class BoxDynamics:
    """How the hypercuboid's size moves. It does not depend on the data."""

    initial: Floats
    kept: Floats  # size after a measurement = kept · size + measured · (δ/2 + noise bound)
    measured: Floats
    moved: Floats  # size a step later = moved · size + noise
    noise: Floats
    to_outputs: Floats
    to_states: Floats

    @classmethod
    def of(cls, model: LinearModel, form: CanonicalForm) -> "BoxDynamics":
        """Return how the box's size moves for this plant, in this form."""
        return cls(
            initial=form.size_of_rows(form.T) @ model.initial.bound,
            kept=form.size_of_map(np.eye(model.states) - form.J @ form.H),
            measured=form.size_of_rows(form.J),
            moved=form.size_of_map(form.F),
            noise=form.size_of_rows(form.T @ model.G) @ model.process.bound,
            to_outputs=form.size_of_columns(form.H),
            to_states=form.size_of_columns(form.T_inverse),
        )


def candidate_forms(model: LinearModel) -> list[CanonicalForm]:
    """Return the well-conditioned forms that bound every mode, for each choice of outputs."""
    check_observable(model)
    A, scale = balance(model.A)
    C = model.C * scale
    forms: dict[tuple[tuple[int, int], ...], CanonicalForm | None] = {}
    for order in _orders(model.outputs):
        basis, lengths = grow_chains(A, C, order)
        chains = tuple(sorted((i, length) for i, length in lengths.items() if length))
        if chains not in forms:
            with np.errstate(all="ignore"):
                try:
                    forms[chains] = _form(model, A, scale, basis, chains)
                except (np.linalg.LinAlgError, ValueError):
                    forms[chains] = None
    usable = [form for form in forms.values() if form and form.condition <= MAX_CONDITION]
    if not usable:
        least = min((form.condition for form in forms.values() if form), default=np.inf)
        raise InputError(
            f"plant.A: the plant is too ill-conditioned: its canonical form has condition number "
            f"{least:.1e}, above {MAX_CONDITION:.0e}. Measure more outputs, sample more slowly, "
            'or use quantizer.kind = "zooming" and a Kalman estimator, which need no such form'
        )
    return usable


def _orders(outputs: int) -> Iterator[tuple[int, ...]]:
    everything = tuple(range(outputs))
    if outputs <= 4:
        for count in range(outputs, 0, -1):
            yield from permutations(everything, count)
    else:
        yield from (everything[i:] + everything[:i] for i in range(outputs))
        for count in (1, 2):
            yield from list(combinations(everything, count))[:_MOST_ORDERS]
    yield ()  # no chain at all: a stable plant can be followed in open loop, on one bit


def _form(
    model: LinearModel, A: Floats, scale: Floats, basis: Floats, chains: tuple[tuple[int, int], ...]
) -> CanonicalForm | None:
    """Return the form with these chains of (output, length), or None if a mode is unbounded."""
    C = model.C * scale
    rows = [np.empty((0, len(A)))]
    if chains:
        shown = basis @ A @ basis.T
        power = np.linalg.matrix_power
        seen = np.array([C[i] @ basis.T @ power(shown, j) for i, n in chains for j in range(n)])
        tails = np.linalg.inv(seen)[:, np.cumsum([n for _, n in chains]) - 1].T
        columns = [
            power(shown, j) @ tail
            for tail, (_, n) in zip(tails, chains, strict=True)
            for j in reversed(range(n))
        ]
        rows.append(np.linalg.solve(np.array(columns).T, basis))
    hidden = complement(basis)
    if len(hidden):
        rest = hidden @ A @ hidden.T
        radius = spectral_radius(rest)
        if radius >= STABLE_RADIUS:
            return None
        energy = solve_discrete_lyapunov(rest.T * 2 / (1 + radius), np.eye(len(rest)))
        rows.append(np.linalg.cholesky(energy).T @ hidden)
    balanced = np.vstack(rows)
    condition = float(np.linalg.cond(balanced / np.abs(balanced).max(axis=1, keepdims=True)))
    T, T_inverse = balanced / scale, scale[:, None] * np.linalg.inv(balanced)
    outputs = [i for i, _ in chains] or [int(np.abs(model.C).max(axis=1).argmax())]
    lengths = tuple(n for _, n in chains) or (0,)
    H = model.C[outputs] @ T_inverse
    J = np.zeros((len(A), len(outputs)))
    if chains:
        heads = np.cumsum(lengths) - lengths
        J[heads] = np.linalg.inv(H[:, heads])
    F = T @ model.A @ T_inverse
    if not (np.abs(np.vstack([T, T_inverse, F, H, J.T])) < 1e100).all():
        return None
    return CanonicalForm(tuple(outputs), lengths, T, T_inverse, F, H, J, condition)
