"""A user's class as the law. Its own instance is called once a step, in order, and never ahead."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.laws.law import Law, View
from common.plant.model import LinearModel
from common.plant.targets import Course
from common.scenario.plugins import instantiate, returned_vector, users_code
from common.scenario.schema import ControllerSettings


class CustomLaw(Law):
    """Calls `control` with the estimate, or else `update` with the measurement."""

    is_users = has_state = True  # for all that we know, it keeps state

    def __init__(self, model: LinearModel, settings: ControllerSettings) -> None:
        self._instance = instantiate("controller", settings, ())
        self._takes_state = callable(getattr(self._instance, "control", None))
        if not (self._takes_state or callable(getattr(self._instance, "update", None))):
            raise InputError(
                f"controller.class: {type(self._instance).__name__} needs a method control() or "
                "update(). See docs/extending.md"
            )
        super().__init__(model, self._takes_state and not settings.traits.holds)
        self._last = np.zeros(model.inputs)

    def control(self, view: View, course: Course, step: int, waiting: Sequence[Floats]) -> Floats:
        model, m = self.model, self.model.plant_states
        x, u = course.at(step, len(waiting))
        with users_code("controller"):
            if self._takes_state:
                leaves = step - model.input_delay if self.predicts else step
                result = self._instance.control(view.state[:m] - x, leaves)
                u = u + returned_vector(result, model.inputs, "control")
            else:
                acting = waiting[0] if waiting else self._last
                apart = view.y - model.C[:, :m].dot(x) + model.D.dot(acting - u)
                u = returned_vector(self._instance.update(apart, step), model.inputs, "update")
        self._last = model.clipped(u).copy()  # the class may go on to change what it returned
        return self._last

    def twin(self) -> Self:
        twin = copy.copy(self)
        twin._instance = _copied(self._instance)
        return twin


def _copied(instance: Any) -> Any:
    """Return a deep copy. What cannot be copied, such as an open file, is shared."""
    with contextlib.suppress(Exception):
        return copy.deepcopy(instance)
    with contextlib.suppress(Exception):
        twin = copy.copy(instance)
        vars(twin).update({name: _copied_or_shared(each) for name, each in vars(instance).items()})
        return twin
    return instance


def _copied_or_shared(value: Any) -> Any:
    with contextlib.suppress(Exception):
        return copy.deepcopy(value)
    return value
