"""The sensor's own estimate of the state, for a code that has to start afresh.

Without it a new controller could only guess, and behind the paper's quantizer a guess that is off
by half a span puts every later bin in the wrong place.
"""

from collections.abc import Sequence
from operator import add, sub

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.kalman import kalman_correction
from treeloop.common.products import LinearMap

_GAINS = 128  # the last holds from there on
# A filter starts with this many times its settled variance. With less, the estimate is biased
# towards its guess. With more, the first measurements of a fast plant give noisy velocities.
_PRIOR_FACTOR = 1e4
# The modulo quantizer tolerates noisy velocities but no bias, so its prior is nearly flat.
_PRIOR_FACTOR_FOR_MODULO = 1e10
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


def wide_covariance(blueprint: Blueprint) -> Floats:
    """Return the covariance of a state of which next to nothing is known."""
    factor = _PRIOR_FACTOR_FOR_MODULO if blueprint.is_modulo else _PRIOR_FACTOR
    settled = blueprint.analysis.ideal.perfect.predicted.diagonal()
    return np.diag(factor * settled + blueprint.model.initial.variance)


class StartFilter:
    """A Kalman filter from packet to packet, which assumes nothing of where the plant began."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = model = blueprint.packet_model
        self._outputs_of = LinearMap(model.C)
        self._needs_them_in_a_row = blueprint.is_modulo
        self._fewest = blueprint.quantizer.steps_to_observe(blueprint.nominal)
        # The first measurements may show inputs of an earlier plant side, which we do not know.
        unknown_steps = blueprint.model.input_delay + bool(model.D.any())
        self._to_pass_over = -(-unknown_steps // blueprint.every)
        self._gains, P = [], wide_covariance(blueprint)
        for _ in range(_GAINS):
            gain, _, corrected = kalman_correction(P, model.C, model.sensor_covariance)
            self._gains.append(LinearMap(gain))
            P = model.A @ corrected @ model.A.T + blueprint.analysis.packet_W
        self.reset()

    def reset(self) -> None:
        self._x: list[float] = self._model.x0.tolist()
        self._readings = 0
        self._awaited = self._fewest  # further readings, until the state is known

    def add(self, y: Sequence[float] | None, inputs: Sequence[float]) -> None:
        """Take a packet's measurement without D u, and the inputs since the packet before."""
        if self._to_pass_over:
            self._to_pass_over -= 1
            return
        if self._readings:
            self._x = self._model.move.of(*self._x, *inputs)
        if y is not None:
            gain = self._gains[min(self._readings, _GAINS - 1)]
            surprise = map(sub, y, self._outputs_of.of(*self._x))
            self._x = list(map(add, self._x, gain.of(*surprise)))
            self._readings, self._awaited = self._readings + 1, self._awaited - 1
        elif self._needs_them_in_a_row:
            self._awaited = self._fewest

    def state(self) -> tuple[float, ...] | None:
        """Return the state at the last packet as 32-bit floats, or None if too little is known."""
        if self._awaited > 0 or not sum(map(abs, self._x)) < _LARGEST_FLOAT:
            return None
        return tuple(np.array(self._x, np.float32).tolist())
