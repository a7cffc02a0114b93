"""The state and the input at which a plant rests with given outputs."""

import numpy as np
from scipy.linalg import null_space

from treeloop.common.arrays import Floats

TOLERANCE = 1e-4  # people type five or six digits
_ROUNDING = 1e-12


def equilibrium(
    A: Floats, B: Floats, C: Floats, D: Floats, continuous: bool, y: Floats
) -> tuple[Floats, Floats] | None:
    """Return x and u, or None if no constant input holds these outputs. Of many, the smallest."""
    states = len(A)
    change = A if continuous else A - np.eye(states)
    system, wanted = np.block([[change, B], [C, D]]), np.append(np.zeros(states), y)
    # Scaled, so that no equation and no unknown counts for less because of its units.
    rows = _largest(system, axis=1)
    system, wanted = system / rows[:, None], wanted / rows
    columns = _largest(system, axis=0)
    system = system / columns
    # What neither moves nor can be moved, such as a bias, is no means to reach the outputs.
    fixed = null_space(system[:states].T, _ROUNDING).T / rows[:states] / columns[:states]
    fixed = np.pad(fixed / _largest(fixed, axis=1)[:, None], ((0, 0), (0, B.shape[1])))
    system, wanted = np.vstack([system, fixed]), np.append(wanted, np.zeros(len(fixed)))
    found = np.linalg.lstsq(system, wanted)[0]
    noise = _ROUNDING * np.abs(found).max()
    terms = np.abs(system) @ np.abs(found)
    if (np.abs(system @ found - wanted) > TOLERANCE * terms + noise).any():
        return None
    found = np.where(np.abs(found) > noise, found, 0.0) / columns
    return found[:states], found[states:]


def _largest(matrix: Floats, axis: int) -> Floats:
    sizes = np.abs(matrix).max(axis=axis)
    return np.where(sizes > 0, sizes, 1.0)
