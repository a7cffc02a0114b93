"""The simulated plant and its sensor."""

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.plant import disturbances
from common.scenario.plugins import instantiate, returned_vector, users_code
from common.streams import Uniforms

_BLOCK_STEPS = 128


class Plant:
    """The scenario's linear model, or a user's class, under the scenario's noise."""

    def __init__(self, blueprint: Blueprint) -> None:
        settings = blueprint.scenario.plant
        self._model = blueprint.model
        self._seed = blueprint.seed
        self._custom = instantiate("plant", settings, ("advance",)) if settings.class_name else None
        self._uniforms = Uniforms()
        self._step = 0
        self.x = disturbances.initial_state(self._model, self._uniforms, self._seed)
        self._draw()

    def _draw(self) -> None:
        address = (self._model, self._uniforms, self._seed, self._step, _BLOCK_STEPS)
        self._w, self._v = disturbances.noise(*address)

    def measure(self) -> Floats:
        if hasattr(self._custom, "measure"):
            y = self._call("measure", self._model.outputs, self.x)
        else:
            y = times(self._model.C, self.x)
        noisy: Floats = y + self._v[self._step % _BLOCK_STEPS]
        return noisy

    def advance(self, u: Floats) -> None:
        if self._custom is None:
            moved = self._model.move(self.x, u)
        else:
            moved = self._call("advance", self._model.states, self.x, u)
        self.x = moved + self._w[self._step % _BLOCK_STEPS]
        self._step += 1
        if self._step % _BLOCK_STEPS == 0:
            self._draw()

    def push(self, jump: Floats) -> None:
        self.x = self.x + jump

    def _call(self, method: str, size: int, *arguments: Floats) -> Floats:
        with users_code("plant"):
            result = getattr(self._custom, method)(*(argument.copy() for argument in arguments))
            return returned_vector(result, size, method)
