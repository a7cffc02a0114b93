"""The sensor's own estimate of the state, for a code that has to start afresh.

Without it a new controller could only guess, and behind the paper's quantizer a guess that is off
by half a span puts every later bin in the wrong place.
"""

from collections.abc import Sequence
from operator import add, sub

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.model import LinearModel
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


def passed_over(blueprint: Blueprint) -> int:
    """Return how many first packets may show inputs of an earlier plant side, which are unknown."""
    unknown_steps = blueprint.model.input_delay + bool(blueprint.model.D.any())
    return -(-unknown_steps // blueprint.every)


def _dots(left: Floats, right: Floats) -> Floats:
    """Return left · rightᵀ, with each sum taken from left to right."""
    return times(left[:, None], right)


def _next_gain(model: LinearModel, W: Floats, P: Floats) -> tuple[Floats, Floats]:
    """Return the Kalman gain for the covariance P, and the next packet's P.

    So wide a prior magnifies rounding errors until they show in a frame. The exported C therefore
    repeats these operations in this order, which it could not do with those of BLAS.
    """
    A, C, V = model.A, model.C, model.sensor_covariance
    CP = _dots(C, P)
    S = _dots(CP, C) + V
    S += np.diag(1e-14 * np.abs(S.diagonal()) + 1e-200)  # exact outputs can make it singular
    rows = np.hstack([S, CP])
    for i in range(len(S)):  # Gauss-Jordan elimination
        factors = rows[:, i] / rows[i, i]
        factors[i] = 0
        rows -= np.outer(factors, rows[i])
    gain = (rows[:, len(S) :] / rows.diagonal()[:, None]).T
    AL = _dots(A, gain.T)
    F = A - _dots(AL, C.T)
    lower = np.tril(_dots(_dots(F, P), F) + _dots(_dots(AL, V), AL) + W)
    return gain, lower + np.tril(lower, -1).T


class StartFilter:
    """A Kalman filter from packet to packet, which assumes nothing of where the plant began."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = model = blueprint.packet_model
        self._outputs_of = LinearMap(model.C)
        self._needs_them_in_a_row = blueprint.is_modulo
        self._fewest = blueprint.quantizer.steps_to_observe(blueprint.nominal)
        self._to_pass_over = passed_over(blueprint)
        self._gains, P = [], wide_covariance(blueprint)
        for _ in range(_GAINS):
            gain, P = _next_gain(model, blueprint.analysis.packet_W, P)
            self._gains.append(LinearMap(gain))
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
