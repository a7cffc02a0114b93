"""The perfect link: LQG on unquantized, undamaged measurements, under the run's own noise."""

from functools import lru_cache

import numpy as np

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from common.plant import disturbances
from common.plant.gains import kalman_gains
from common.plant.model import LinearModel
from common.streams import Uniforms

_BLOCK_STEPS = 4096
_WARM_UP_STEPS = 2000


@lru_cache(maxsize=8)
def perfect_gains(model: LinearModel) -> Floats:
    """The Kalman filter's gain at each step. The last one holds from there on."""
    return kalman_gains(model, model.C, model.measurement.variance)[0]


class PerfectLink:
    def __init__(self, blueprint: Blueprint) -> None:
        self._model, self._gain, self._seed = blueprint.model, blueprint.lqr_gain, blueprint.seed
        self._uniforms = Uniforms()
        self._x = disturbances.initial_state(self._model, self._uniforms, self._seed)
        self._predicted = self._model.x0
        self.step = 0

    def stage_costs(self, first: int, count: int) -> Floats:
        """(‖x‖² + ‖u‖²)/2 for `count` steps from `first`, which must not lie behind us."""
        if first - self.step > _WARM_UP_STEPS:
            self.step = first - _WARM_UP_STEPS  # a monitor that joins late; the loop forgets
        self._advance(first - self.step)
        blocks = range(0, count, _BLOCK_STEPS)
        return np.concatenate([[], *(self._advance(min(_BLOCK_STEPS, count - i)) for i in blocks)])

    def _advance(self, count: int) -> Floats:
        if not count:
            return np.empty(0)
        model, gains = self._model, perfect_gains(self._model)
        A, B, C, K = model.A, model.B, model.C, -self._gain
        noises = disturbances.noise(model, self._uniforms, self._seed, self.step, count)
        x, predicted, states, inputs = self._x, self._predicted, [], []
        for step, (w, v) in enumerate(zip(*noises, strict=True), self.step):
            estimate = predicted + gains[min(step, len(gains) - 1)].dot(C.dot(x - predicted) + v)
            u = K.dot(estimate)
            states.append(x)
            inputs.append(u)
            push = B.dot(u)
            x, predicted = A.dot(x) + push + w, A.dot(estimate) + push
        self._x, self._predicted, self.step = x, predicted, self.step + count
        return stage_costs(np.array(states), np.array(inputs))


def stage_costs(x: Floats, u: Floats) -> Floats:
    costs: Floats = ((x**2).sum(axis=1) + (u**2).sum(axis=1)) / 2
    return costs
