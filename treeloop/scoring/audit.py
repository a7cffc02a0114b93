"""Checks that need both the truth and the estimate, which no single node has."""

import numpy as np

from treeloop.common.arrays import Flags, Floats, times
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.scenario.kinds import Spread

ROUNDING = 1e-12  # relative to the numbers that went into a difference
SLACK = 1e-8  # relative to a bound
_KALMAN_STD = 3.0


def outside_set(blueprint: Blueprint, x: Floats, belief: dict[str, Floats]) -> Flags:
    """Return, for each step, whether the true state lies outside the filter's box or ellipsoid."""
    form, size, c = blueprint.form, belief["size"], blueprint.form.chained
    rounding = ROUNDING * (np.abs(x) + np.abs(belief["centre"])) @ np.abs(form.T).T
    z = np.maximum(np.abs((x - belief["centre"]) @ form.T.T) - rounding, 0.0)
    distance = np.column_stack([z[:, :c], np.linalg.norm(z[:, c:], axis=1)])
    outside: Flags = (distance > size + SLACK * size.max(axis=1, keepdims=True)).any(axis=1)
    if c and blueprint.estimator_traits.spread is Spread.ELLIPSOID:
        P = belief["matrix"].reshape(-1, c, c) + c * rounding[:, :c, None] ** 2 * np.eye(c)
        scale = np.sqrt(np.maximum(np.einsum("ijj->ij", P), 1e-300))
        offset = (x - belief["mean"]) @ form.T[:c].T / scale
        shape = P / scale[:, :, None] / scale[:, None, :]
        inverse = np.linalg.pinv(shape, rcond=1e-15, hermitian=True)
        outside |= np.einsum("ij,ijk,ik->i", offset, inverse, offset) > 1 + 1e-4
    return outside


def state_bounds(blueprint: Blueprint, belief: dict[str, Floats], since: Floats) -> Floats:
    """Return how far each state can be from its estimate: by the set, or three deviations.

    Each belief is that of the newest step that sent, which lies `since` steps back.
    """
    model, bounds = blueprint.model, _bounds_when_sent(blueprint, belief)
    A, W, reach = np.eye(model.states), np.zeros_like(model.A), np.zeros(model.states)
    for steps in range(1, int(since.max()) + 1):
        reach += np.abs(A @ model.G) @ model.process.bound
        A, W, rows = model.A @ A, model.A @ W @ model.A.T + blueprint.analysis.W, since == steps
        if blueprint.estimator_traits.keeps_set:
            bounds[rows] = times(np.abs(A), bounds[rows, None, :]) + reach
        else:
            P = belief["matrix"][rows].reshape(-1, 1, *A.shape)
            variances = times(A, times(P, A[:, None, :])) + W.diagonal()
            bounds[rows] = _KALMAN_STD * np.sqrt(np.abs(variances))
    return bounds


def _bounds_when_sent(blueprint: Blueprint, belief: dict[str, Floats]) -> Floats:
    m = blueprint.model.states
    if not blueprint.estimator_traits.keeps_set:
        return _KALMAN_STD * np.sqrt(np.abs(belief["matrix"][:, :: m + 1]))
    c, size, to_states = blueprint.form.chained, belief["size"], blueprint.box.to_states
    if blueprint.estimator_traits.spread is Spread.BOX:
        return times(to_states, size[:, None, :])  # the same to the last bit, for any block of rows
    extent = np.zeros((len(size), m))
    if c:
        back, P = blueprint.form.T_inverse[:, :c], belief["matrix"].reshape(-1, 1, c, c)
        extent += np.sqrt(np.abs(times(back, times(P, back[:, None, :]))))
    return extent + size[:, c:] * to_states[:, c]


def overrun(blueprint: Blueprint, y: Floats, centre: Floats) -> Flags:
    """Return, for each step, whether a measurement lay over half a span from its prediction."""
    sent, lattice = list(blueprint.quantizer.sent), blueprint.lattice
    distance = np.abs(y[:, sent] - centre @ blueprint.model.C[sent].T)
    beyond: Flags = (distance / (lattice.span + lattice.bin_width)).max(axis=1) > 0.5
    return beyond


def outside_noise(blueprint: Blueprint, now: dict[str, Floats], before: Floats) -> Flags:
    """Return, for each step, whether it took more noise than a bounded model allows.

    `before` has the state and the driving inputs of the step before each. An outside device may
    report no state. Its measurement is then held against the estimate.
    """
    model = blueprint.nominal
    unseen = np.isnan(now["x"])
    x = np.where(unseen, now["xhat"], now["x"])
    allowed = model.sensor_bound + np.where(unseen, now["bound"], 0.0) @ np.abs(model.C).T
    sensor = np.abs(now["y"] - x @ model.C.T) - ROUNDING * np.abs(x) @ np.abs(model.C).T
    sensor -= ROUNDING * np.abs(now["u"]) @ np.abs(model.D).T
    dynamics = np.hstack([model.A, model.drive])
    process = np.abs(now["x"] - before @ dynamics.T)
    process -= ROUNDING * (np.abs(before) @ np.abs(dynamics).T + np.abs(now["x"]))
    outside: Flags = model.measurement.bounded & (sensor > allowed * (1 + SLACK)).any(axis=1)
    reach = np.abs(model.G) @ model.process.bound
    return outside | model.process.bounded & (process > reach * (1 + SLACK)).any(axis=1)
