"""What `controller.filters.ellipsoid` adds to the box."""

import math

from treeloop.common.arrays import Floats
from treeloop.controller.filters.ellipsoid import PADDING

from ..arithmetic import cap, row_times, sandwich, times
from ..compiling.pipeline import part
from ..structs import Belief, Model, Scratch


@part
def _pad(model: Model, P: Floats) -> None:
    for i in range(model.chained):
        for j in range(i):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2
        P[i, i] += PADDING * abs(P[i, i]) + model.least_shape


@part
def _cover_slab(model: Model, P: Floats, row: int, offset: float, scratch: Scratch) -> float:
    """Shrink P to cover one output's bin. Return how far the centre moves along `scratch.axis`."""
    m, axis, H = model.chained, scratch.axis, model.H
    for i in range(m):
        axis[i] = row_times(P, i, H[row], m)
    extent = math.sqrt(max(row_times(H, row, axis, m), 1e-300))
    for i in range(m):
        axis[i] /= extent
    gamma = max(-1.0, (offset - model.reach[row]) / extent)
    delta = min(1.0, (offset + model.reach[row]) / extent)
    if gamma >= delta:
        return float(offset / extent)
    if m == 1:
        P[0, 0] *= (delta - gamma) * (delta - gamma) / 4
        return float((gamma + delta) / 2)
    if gamma * delta <= -1 / m:
        return 0.0
    sign = 1.0 if gamma + delta >= 0 else -1.0
    gamma, delta = min(sign * gamma, sign * delta), max(sign * gamma, sign * delta)
    width = delta - gamma
    skew, low, high = m * width * (gamma + delta), (1 - gamma) * (1 + gamma), 1 - delta
    t = 2 * low / (2 * low + skew + math.sqrt(skew * skew + 4 * low * high * (1 + delta)))
    a, b = m * t * (1 - t) * width * width, low / (1 - t / (m * (1 - t)))
    for i in range(m):
        for j in range(m):
            scratch.square[i, j] = (1.0 if i == j else 0.0) - axis[i] * H[row, j] / extent
    sandwich(scratch.square, P, m, m, scratch.half, P)
    for i in range(m):
        for j in range(m):
            P[i, j] = b * P[i, j] + a * axis[i] * axis[j]
    return float(sign * (gamma + t * width))


@part
def correct_ellipsoid(model: Model, belief: Belief, scratch: Scratch) -> None:
    """Correct the ellipsoid, after the box has left the bins' centres in `scratch.y`."""
    m, c, mean = model.states, model.chained, belief.mean
    for row in range(model.sent if c else 0):
        offset = scratch.y[row] - row_times(model.C_sent, row, mean, m)
        length = _cover_slab(model, belief.matrix, row, offset, scratch)
        for i in range(m):
            mean[i] += length * row_times(model.back, i, scratch.axis, c)
        _pad(model, belief.matrix)
    for i in range(m):
        scratch.pull[i] = mean[i] - belief.centre[i]
    times(model.T, scratch.pull, c, m, scratch.axis)
    for i in range(m):
        mean[i] = belief.centre[i] + row_times(model.back, i, scratch.axis, c)


@part
def spread_ellipsoid(model: Model, P: Floats, scratch: Scratch) -> None:
    """Replace P by the shape one step later, with the noise added."""
    c = model.chained
    sandwich(model.F, P, c, c, scratch.half, P)
    moved = noise = 0.0
    for i in range(c):
        moved += P[i, i] * model.metric[i]
        noise += model.noise_shape[i, i] * model.metric[i]
    own = added = 1.0
    if noise > 0 and moved > 0:
        epsilon = math.sqrt(noise / moved)
        own, added = 1 + epsilon, 1 + 1 / epsilon
    for i in range(c):
        for j in range(c):
            P[i, j] = own * P[i, j] + added * model.noise_shape[i, j]
    _pad(model, P)
    cap(P, c, 1.0)
