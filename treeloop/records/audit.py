"""Checks that need both the truth and the estimate, which no single node has."""

import numpy as np
from numpy.typing import NDArray

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint

ROUNDING = 1e-12  # relative to the numbers that went into a difference
SLACK = 1e-8  # relative to a bound
_KALMAN_STD = 3.0


def has_set(blueprint: Blueprint) -> bool:
    """Whether the estimator keeps a set that is meant to hold the state."""
    guarded = blueprint.unambiguous and blueprint.is_tree
    return guarded or blueprint.estimator in ("hypercuboid", "ellipsoid")


def outside_set(blueprint: Blueprint, x: Floats, belief: dict[str, Floats]) -> NDArray[np.bool_]:
    form, size, c = blueprint.form, belief["size"], blueprint.form.chained
    rounding = ROUNDING * (np.abs(x) + np.abs(belief["centre"])) @ np.abs(form.T).T
    z = np.maximum(np.abs((x - belief["centre"]) @ form.T.T) - rounding, 0.0)
    distance = np.column_stack([z[:, :c], np.linalg.norm(z[:, c:], axis=1)])
    outside: NDArray[np.bool_] = (distance > size + SLACK * size.max(axis=1, keepdims=True)).any(
        axis=1
    )
    if blueprint.estimator == "ellipsoid" and c:
        P = belief["matrix"].reshape(-1, c, c) + c * rounding[:, :c, None] ** 2 * np.eye(c)
        scale = np.sqrt(np.maximum(np.einsum("ijj->ij", P), 1e-300))
        offset = (x - belief["mean"]) @ form.T[:c].T / scale
        shape = P / scale[:, :, None] / scale[:, None, :]
        inverse = np.linalg.pinv(shape, rcond=1e-15, hermitian=True)
        outside |= np.einsum("ij,ijk,ik->i", offset, inverse, offset) > 1 + 1e-4
    return outside


def state_bounds(blueprint: Blueprint, belief: dict[str, Floats]) -> Floats:
    """How far each state can be from its estimate: by the set, or three standard deviations."""
    m, c = blueprint.model.states, blueprint.form.chained
    size, to_states = belief["size"], blueprint.box.to_states
    if blueprint.estimator == "hypercuboid":
        return times(to_states, size[:, None, :])  # the same to the last bit, for any block of rows
    if blueprint.estimator == "ellipsoid":
        extent = np.zeros((len(size), m))
        if c:
            back, P = blueprint.form.T_inverse[:, :c], belief["matrix"].reshape(-1, 1, c, c)
            extent += np.sqrt(np.abs(times(back, times(P, back[:, None, :]))))
        return extent + size[:, c:] * to_states[:, c]
    return _KALMAN_STD * np.sqrt(np.abs(belief["matrix"][:, :: m + 1]))


def outside_noise(
    blueprint: Blueprint, now: dict[str, Floats], before: dict[str, Floats]
) -> NDArray[np.bool_]:
    """Whether a step needs more noise than the model allows. `before` is the step before each.

    An outside device may report no state. Its measurement is then held against the estimate.
    """
    model = blueprint.model
    unseen = np.isnan(now["x"])
    x = np.where(unseen, now["xhat"], now["x"])
    allowed = model.measurement.bound + np.where(unseen, now["bound"], 0.0) @ np.abs(model.C).T
    sensor = np.abs(now["y"] - x @ model.C.T) - ROUNDING * np.abs(x) @ np.abs(model.C).T
    terms = np.hstack([before["x"], before["u"]])
    dynamics = np.hstack([model.A, model.B])
    process = np.abs(now["x"] - terms @ dynamics.T)
    process -= ROUNDING * (np.abs(terms) @ np.abs(dynamics).T + np.abs(now["x"]))
    outside: NDArray[np.bool_] = (sensor > allowed * (1 + SLACK)).any(axis=1) | (
        process > np.abs(model.G) @ model.process.bound * (1 + SLACK)
    ).any(axis=1)
    return outside
