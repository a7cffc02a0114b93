"""The true plant without its noise: the model, `plant.actual`, or a user's class."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.errors import InputError
from treeloop.common.plant.model import LinearModel, sampled, true_matrices
from treeloop.common.plant.noise import per_component
from treeloop.common.plant.takeovers import Takeover, mean_and_push, order_table
from treeloop.common.scenario.plugins import UsersCode, instantiate, returned_vector
from treeloop.common.scenario.schema import PlantSettings


def actual_model(plant: PlantSettings, nominal: LinearModel) -> LinearModel:
    """Return the model with the matrices of `plant.actual`, which are sampled as its own are."""
    actual = plant.actual
    if actual is None or not (actual.A or actual.B or actual.C):
        return nominal
    A, B = true_matrices(plant)
    share = nominal.handover.share if nominal.handover else 0.0
    try:
        A, B, handover = sampled(A, B, plant, share)
    except InputError:
        raise InputError("plant.actual: overflows within one step of plant.dt") from None
    if share and handover is None:
        raise InputError(
            "plant.actual.A: has a pole at zero or on the negative real axis, so it does not tell "
            "what happens within a step. Give a whole plant.input_delay, and no controller.wait_s"
        )
    return replace(nominal, A=A, B=B, C=np.array(actual.C or plant.C), handover=handover)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A load is None where a run has none, so that nothing is added."""

    model: LinearModel
    sensor_bias: Floats | None = None
    custom: Any = None
    settings: PlantSettings | None = None

    @classmethod
    def of(cls, plant: PlantSettings, nominal: LinearModel) -> "Dynamics":
        """Return the scenario's true plant. A user's class is built anew for each call."""
        bias = plant.actual.sensor_bias if plant.actual else None
        return cls(
            actual_model(plant, nominal),
            per_component(bias, nominal.outputs) if bias else None,
            instantiate("plant", plant, ("advance",)) if plant.class_name else None,
            plant,
        )

    @property
    def has_own_sensor(self) -> bool:
        return hasattr(self.custom, "measure")

    def measure(self, x: Floats, load: Floats | None) -> Floats:
        """Return the outputs, without the D u that the controller knows."""
        y = self.outputs(x)
        return y if load is None and self.sensor_bias is None else y + self.offset(load)

    def outputs(self, x: Floats) -> Floats:
        """Return the outputs that the state alone gives."""
        if self.custom is None or not self.has_own_sensor:
            return self.model.outputs_of(x)
        with UsersCode("plant"):
            return returned_vector(self.custom.measure(x.copy()), self.model.outputs, "measure")

    def offset(self, load: Floats | None) -> Floats:
        """Return what the sensors' bias and a load add to the outputs."""
        offset = np.zeros(self.model.outputs) if load is None else times(self.model.D, load)
        return offset if self.sensor_bias is None else offset + self.sensor_bias

    def advance(self, x: Floats, inputs: Floats, load: Floats | None) -> Floats:
        """Return the state one step later. `inputs` has all that drive the step.

        A user's class takes one input, and gets the mean over the step. The model adds the little
        that it matters which of the two came first.
        """
        model = self.model
        if load is not None:
            inputs = inputs + (np.tile(load, 2) if model.handover else load)
        if self.custom is None:
            return model.move(x, inputs)
        if model.handover is None:
            return self._advanced_by_class(x, inputs)
        mean = np.array([model.handover.share, 1 - model.handover.share]) @ inputs.reshape(2, -1)
        of_the_order: Floats = model.drive @ inputs - model.B @ mean
        return self._advanced_by_class(x, mean) + of_the_order

    def as_one_input(self, inputs: list[Takeover]) -> tuple[Floats, Floats]:
        """Return the inputs for `advance` and a push after it, which do what these takeovers do."""
        mean, push = mean_and_push(inputs, self._order_table)
        return np.tile(mean, self.model.driving_steps), push

    @cached_property
    def _order_table(self) -> Floats:
        assert self.settings is not None
        return order_table(self.settings)

    def _advanced_by_class(self, x: Floats, u: Floats) -> Floats:
        with UsersCode("plant"):
            return returned_vector(self.custom.advance(x.copy(), u.copy()), len(x), "advance")
