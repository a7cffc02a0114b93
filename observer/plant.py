"""The simulated plant and its sensor."""

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from common.plant import disturbances
from common.plant.dynamics import Dynamics
from common.streams import Uniforms

_BLOCK_STEPS = 128


class Plant:
    """The true plant under the scenario's noise."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = blueprint.nominal
        self._seed = blueprint.seed
        self._dynamics = Dynamics.of(blueprint.scenario.plant, self._model)
        self._uniforms = Uniforms()
        self._step = 0
        self.x = disturbances.initial_state(self._model, self._uniforms, self._seed)
        self.load: Floats | None = None
        self._draw()

    def _draw(self) -> None:
        address = (self._model, self._uniforms, self._seed, self._step, _BLOCK_STEPS)
        self._w, self._v = disturbances.noise(*address)

    def measure(self) -> Floats:
        y: Floats = self._dynamics.measure(self.x, self.load) + self._v[self._step % _BLOCK_STEPS]
        return y

    def advance(self, u: Floats) -> None:
        self.x = self._dynamics.advance(self.x, u, self.load) + self._w[self._step % _BLOCK_STEPS]
        self._step += 1
        if self._step % _BLOCK_STEPS == 0:
            self._draw()

    def push(self, jump: Floats) -> None:
        self.x = self.x + jump
