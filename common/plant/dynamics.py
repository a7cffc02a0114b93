"""The true plant without its noise: the model, `plant.actual`, or a user's class."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from common.arrays import Floats, times
from common.errors import InputError
from common.plant.model import LinearModel, zero_order_hold
from common.plant.noise import per_component
from common.scenario.plugins import instantiate, returned_vector, users_code
from common.scenario.schema import PlantSettings


def actual_model(plant: PlantSettings, nominal: LinearModel) -> LinearModel:
    """Return the model with the matrices of `plant.actual`, which are sampled as its own are."""
    actual = plant.actual
    if actual is None or not (actual.A or actual.B or actual.C):
        return nominal
    A, B = np.array(actual.A or plant.A), np.array(actual.B or plant.B)
    if plant.continuous:
        try:
            A, B = zero_order_hold(A, B, plant.dt)
        except InputError:
            raise InputError("plant.actual: overflows within one step of plant.dt") from None
    return replace(nominal, A=A, B=B, C=np.array(actual.C or plant.C))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A load is None where a run has none, so that nothing is added."""

    model: LinearModel
    sensor_bias: Floats | None = None
    custom: Any = None

    @classmethod
    def of(cls, plant: PlantSettings, nominal: LinearModel) -> "Dynamics":
        """Return the scenario's true plant. A user's class is built anew for each call."""
        bias = plant.actual.sensor_bias if plant.actual else None
        return cls(
            actual_model(plant, nominal),
            per_component(bias, nominal.outputs) if bias else None,
            instantiate("plant", plant, ("advance",)) if plant.class_name else None,
        )

    def measure(self, x: Floats, load: Floats | None) -> Floats:
        """Return the outputs, without the D u that the controller knows."""
        if hasattr(self.custom, "measure"):
            y = self._call("measure", self.model.outputs, x)
        else:
            y = times(self.model.C, x)
        return y if load is None and self.sensor_bias is None else y + self.offset(load)

    def offset(self, load: Floats | None) -> Floats:
        """Return what the sensors' bias and a load add to the outputs."""
        offset = np.zeros(self.model.outputs) if load is None else times(self.model.D, load)
        return offset if self.sensor_bias is None else offset + self.sensor_bias

    def advance(self, x: Floats, u: Floats, load: Floats | None) -> Floats:
        """Return the state one step later."""
        u = u if load is None else u + load
        if self.custom is None:
            return self.model.move(x, u)
        return self._call("advance", self.model.states, x, u)

    def _call(self, method: str, size: int, *arguments: Floats) -> Floats:
        with users_code("plant"):
            result = getattr(self.custom, method)(*(argument.copy() for argument in arguments))
            return returned_vector(result, size, method)
