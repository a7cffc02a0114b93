"""The simulated plant and its sensor."""

from collections.abc import Sequence
from operator import add

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant import disturbances
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.takeovers import Takeover
from treeloop.common.streams import Uniforms

_BLOCK_STEPS = 512


class Plant:
    """The true plant under the scenario's noise. Its vectors are lists, as in the messages."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = blueprint.nominal
        self._seed = blueprint.seed
        self._dynamics = dynamics = Dynamics.of(blueprint.scenario.plant, self._model)
        self._is_linear = dynamics.custom is None and dynamics.sensor_bias is None
        self._uniforms = Uniforms()
        self._step, self._skipped_steps = 0, blueprint.skipped_steps
        start = disturbances.initial_state(self._model, self._uniforms, self._seed)
        self.x: list[float] = start.tolist()
        self.load: Floats | None = None
        self._draw()

    def _draw(self) -> None:
        first = self._skipped_steps + self._step
        w, v = disturbances.noise(self._model, self._uniforms, self._seed, first, _BLOCK_STEPS)
        self._w, self._v = w.tolist(), v.tolist()

    def measure(self) -> list[float]:
        if self._is_linear and self.load is None:
            y = self._dynamics.model.outputs_of.of(*self.x)
        else:
            y = self._dynamics.measure(np.array(self.x), self.load).tolist()
        return list(map(add, y, self._v[self._step % _BLOCK_STEPS]))

    def advance(self, inputs: Sequence[float]) -> None:
        if self._is_linear and self.load is None:
            x = self._dynamics.model.move.of(*self.x, *inputs)
        else:
            x = self._dynamics.advance(np.array(self.x), np.array(inputs), self.load).tolist()
        self.x = list(map(add, x, self._w[self._step % _BLOCK_STEPS]))
        self._step += 1
        if self._step % _BLOCK_STEPS == 0:
            self._draw()

    def advance_through(self, inputs: list[Takeover]) -> None:
        """Move on by a step within which these inputs take over."""
        mean, push = self._dynamics.as_one_input(inputs)
        self.advance(mean.tolist())
        self.push(push)

    def push(self, jump: Floats) -> None:
        self.x = (self.x + jump).tolist()
