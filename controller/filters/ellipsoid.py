"""The paper's ellipsoid filter, with its time and measurement updates corrected.

The set is {z : (z − c)ᵀP⁻¹(z − c) ≤ 1} over the chain states of the canonical form. Stable modes
that the outputs do not show keep the hypercuboid's ball.
"""

import math

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.scheme import Scheme
from treeloop.controller.filters.filter import Belief, capped
from treeloop.controller.filters.hypercuboid import Hypercuboid

PADDING = 1e-10  # keeps P positive definite, and the state inside it, through rounding


def cover_slab(P: Floats, h: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Return the centre and shape of the least ellipsoid around {x ∈ E(P, 0) : low ≤ hᵀx ≤ high}.

    This is the paper's minimum-volume lemma, after Güler and Gürtuna.

    >>> centre, shape = cover_slab(np.eye(2), np.array([1.0, 0.0]), 0.0, 1.0)
    >>> np.allclose(centre, [1 / 3, 0]), np.allclose(shape, np.diag([4 / 9, 4 / 3]))
    (True, True)
    """
    m = len(P)
    extent = math.sqrt(max(float(h @ P @ h), 1e-300))
    axis = P @ h / extent
    gamma, delta = max(-1.0, low / extent), min(1.0, high / extent)
    if gamma >= delta:
        # The slab misses the set: a wrong bin, or noise beyond its bounds. Follow the measurement.
        return axis * (low + high) / (2 * extent), P
    if m == 1:
        return axis * (gamma + delta) / 2, P * ((delta - gamma) / 2) ** 2
    if gamma * delta <= -1 / m:
        return np.zeros(m), P
    sign = 1.0 if gamma + delta >= 0 else -1.0
    gamma, delta = sorted((sign * gamma, sign * delta))
    # The lemma's ξ, solved for t in ξ = γ + t(δ − γ). As printed it cancels badly, both for thin
    # slabs and for nearly symmetric ones.
    width, total = delta - gamma, gamma + delta
    ends = (1 - gamma) * (1 + gamma), (1 - delta) * (1 + delta)
    root = math.sqrt((m * width * total) ** 2 + 4 * ends[0] * ends[1])
    t = 2 * ends[0] / (2 * ends[0] + m * width * total + root)
    a = m * t * (1 - t) * width**2
    b = ends[0] / (1 - t / (m * (1 - t)))
    across = np.eye(m) - np.outer(axis, h) / extent
    return sign * (gamma + t * width) * axis, b * across @ P @ across.T + a * np.outer(axis, axis)


class Ellipsoid(Hypercuboid):
    """Bounds the state by an ellipsoid, and carries the box along to identify the bins."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        assert scheme.quantizer.canonical is not None
        form, model = scheme.quantizer.canonical.form, scheme.packet_model
        c = form.chained
        self._T, self.back = form.T[:c], form.T_inverse[:, :c]
        self.F, self.H = form.F[:c, :c], form.H[:, :c]
        self.noise_shape = _cover_box(self._T @ model.G, model.process.bound)
        self.least_shape = (PADDING * float(self.reach.min())) ** 2
        self._floor = np.eye(c) * self.least_shape
        # Traces are taken with each state measured against its own usual range.
        size = self._box.initial
        for _ in range(c + 1):
            size = self._move_size(self._measure_size(size.tobytes()).tobytes())
        self.metric = 1 / np.maximum(size[:c], 1e-6 * size.max() + 1e-100) ** 2

    def initial(self) -> Belief:
        P = _cover_box(self._T, self.model.initial.bound)
        return super().initial()._replace(matrix=self._padded(P))

    def correct(self, belief: Belief, symbol: int) -> Belief:
        y, centre, size = self.correct_box(belief, symbol)
        mean, P = belief.mean, belief.matrix
        for i, h in enumerate(self.H if len(P) else ()):
            offset, reach = float(y[i] - self.C[i] @ mean), float(self.reach[i])
            shift, P = cover_slab(P, h, offset - reach, offset + reach)
            mean, P = mean + self.back @ shift, self._padded(P)
        # The modes outside the chains follow the box, whose ball is around its own centre.
        return Belief(centre + self.back @ (self._T @ (mean - centre)), centre, size, P)

    def predict(self, belief: Belief, u: Floats) -> Belief:
        """Return the belief a step later: an ellipsoid around the moved one plus the noise's."""
        push = self.model.B.dot(u)
        P = self.F @ belief.matrix @ self.F.T
        moved, noise = (float(matrix.diagonal() @ self.metric) for matrix in (P, self.noise_shape))
        if noise > 0 and moved > 0:
            epsilon = math.sqrt(noise / moved)  # gives the sum its least trace
            P = (1 + epsilon) * P + (1 + 1 / epsilon) * self.noise_shape
        else:
            P = P + self.noise_shape
        mean = self.model.A.dot(belief.mean) + push
        return Belief(mean, *self.predict_box(belief, push), capped(self._padded(P)))

    def _padded(self, P: Floats) -> Floats:
        return (P + P.T) / 2 + np.diag(PADDING * np.abs(P.diagonal())) + self._floor


def _cover_box(transform: Floats, bound: Floats) -> Floats:
    """Return an ellipsoid around the image of a box: q·diag(bound²), for q sides that are not 0."""
    return int(np.count_nonzero(bound)) * (transform * bound**2) @ transform.T
