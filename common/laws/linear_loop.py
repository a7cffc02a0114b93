"""An ideal loop that is linear and has settled, as matrices. A step is then one product."""

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Target

# The plant's state, the sensor's prediction of it, and what the controller has not heard of that.
States = tuple[Floats, Floats, Floats]


class LinearLoop:
    """A plant, a Kalman filter at its sensor, and state feedback on the news that has arrived.

    Each signal is a matrix on the *row* of a step, which has the three `States`, the process noise,
    the sensor's noise, and the input at a zero estimate.
    """

    def __init__(self, plant: LinearModel, model: LinearModel, K: Floats, L: Floats) -> None:
        """K is the gain of the law, and L that of the filter."""
        self._model, self._K = model, K
        sizes = plant.states, model.states, model.states, plant.states, model.outputs, model.inputs
        self._ends = np.cumsum(sizes)
        x, predicted, unheard, w, v, at_zero = np.split(np.eye(sum(sizes)), self._ends[:-1])
        self._correction = L @ (plant.C @ x + v - model.C @ predicted)
        estimate = predicted + self._correction
        self._inputs: list[Floats] = []  # of a step whose news arrives, and of one whose is lost
        self._next_states: list[Floats] = []
        for missing in (0 * unheard, model.A @ unheard + self._correction):
            u = at_zero - K @ (estimate - missing)
            moved = plant.A @ x + plant.B @ u + w, model.A @ estimate + model.B @ u, missing
            self._inputs.append(u)
            self._next_states.append(np.vstack(moved))

    def run(
        self, start: States, target: Target, w: Floats, v: Floats, is_lost: Flags
    ) -> tuple[Floats, Floats, Floats, States]:
        """Return each step's state, input and filter correction, and the states at the end."""
        of_states, rows = self._ends[2], np.empty((len(w) + 1, self._ends[-1]))
        at_zero = target.u + self._K @ self._model.padded(target.x)
        rows[0, :of_states] = np.concatenate(start)
        rows[:-1, of_states:] = np.hstack([w, v, np.tile(at_zero, (len(w), 1))])
        for lost, row, following in zip(is_lost.tolist(), rows, rows[1:, :of_states], strict=False):
            self._next_states[lost].dot(row, following)
        steps, (x, predicted, unheard) = rows[:-1], np.split(rows[-1, :of_states], self._ends[:2])
        u = np.where(is_lost[:, None], steps @ self._inputs[1].T, steps @ self._inputs[0].T)
        return steps[:, : self._ends[0]], u, steps @ self._correction.T, (x, predicted, unheard)
