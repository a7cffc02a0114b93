"""Integral action: state feedback that cancels the disturbances which the filter estimates."""

import numpy as np
from scipy.linalg import null_space

from treeloop.common.arrays import Floats
from treeloop.common.plant.model import LinearModel

_DEPENDENT = 1e-10  # a singular value below this share of the largest counts as zero


def cancelling_gain(model: LinearModel, gain: Floats, Q: Floats, R: Floats) -> Floats:
    """Return the gain that steers to where the outputs have no offset.

    Some sums of the states never change, whatever the input: the disturbances. For each value
    of those there are equilibria. The law aims at the one whose outputs are nearest their set
    point, and of those at the cheapest (Muske and Badgwell, 2002).
    """
    m = model.states
    steady = np.hstack([model.A - np.eye(m), model.B])
    scale = np.abs(steady).max(axis=1)
    scale[scale == 0] = 1.0
    steady /= scale[:, None]  # so that a short step does not pass for no change
    constants = null_space(steady.T, _DEPENDENT).T / scale
    equilibria = null_space(steady, _DEPENDENT)  # columns of a state and then an input
    sizes = np.maximum(np.abs(model.C[:, : model.plant_states]).max(axis=1), 1e-300)
    offsets = model.C / sizes[:, None] @ equilibria[:m]
    x, u = equilibria[: model.plant_states], equilibria[m:]
    chosen = np.linalg.pinv(constants @ equilibria[:m])  # an equilibrium for each constant
    free = null_space(constants @ equilibria[:m], _DEPENDENT)
    for wanted_small in (offsets, x.T @ Q @ x + u.T @ R @ u):
        chosen, free = _least(wanted_small, chosen, free)
    aimed = equilibria @ chosen @ constants
    cancelling: Floats = gain - gain @ aimed[:m] - aimed[m:]
    return cancelling


def _least(matrix: Floats, start: Floats, free: Floats) -> tuple[Floats, Floats]:
    """Move each column of `start` along `free` until matrix · column is least.

    Returns those columns, and the directions that are still free.
    """
    left, sizes, right = np.linalg.svd(matrix @ free)
    rank = np.count_nonzero(sizes > _DEPENDENT * np.abs(matrix).max())
    inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
    return start - free @ inverse @ matrix @ start, free @ right[rank:].T
