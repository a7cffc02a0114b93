"""A user's class as the law. Its own instance is called once a step, in order, and never ahead."""

import contextlib
import copy
import logging
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, TreeloopError
from treeloop.common.laws.law import Law, View
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Course, Target
from treeloop.common.scenario.plugins import UsersCode, instantiate, returned_vector
from treeloop.common.scenario.schema import ControllerSettings

_TRIAL_SIZES = (1e-4, 1e-2, 1.0, 1e-2, 1e-4)  # so that some pass any dead zone, and some no limit


def takes_state(instance: object) -> bool:
    """Return whether a user's law acts on the estimate, and not on the measurement."""
    return callable(getattr(instance, "control", None))


class CustomLaw(Law):
    """Calls `control` with the estimate, or else `update` with the measurement."""

    is_users = has_state = True  # for all that we know, it keeps state

    def __init__(self, model: LinearModel, settings: ControllerSettings, steps: int = 0) -> None:
        """`steps` is the length of the run, or 0 if it has no end."""
        self._steps = steps or math.inf
        self._settings, self._instance = settings, instantiate("controller", settings, ())
        self._takes_state = takes_state(self._instance)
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
        with UsersCode("controller"):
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

    def plan(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int = 1
    ) -> Floats:
        """Return the same as any law. Where that would disturb the class, one input repeats.

        So does the input of the run's last step, since the class may know nothing beyond it.
        """
        left = self._steps - (step + len(waiting) - self.model.input_delay)
        asked = int(max(1, min(count, left))) if count > 1 and self._can_be_copied else 1
        plan = super().plan(view, course, step, waiting, asked)
        if asked == count:
            return plan
        return np.concatenate([plan, np.tile(plan[-self.model.inputs :], count - asked)])

    @cached_property
    def _can_be_copied(self) -> bool:
        """Whether calls to a copy leave an instance as it was. State in a closure is shared."""
        try:
            alone = self._trial(with_copies=False)
            # A law that draws random numbers differs from itself, and so proves nothing.
            can = self._trial(with_copies=True) == alone or self._trial(with_copies=False) != alone
        except TreeloopError:  # it does not take the trial's numbers
            return True
        if not can:
            logging.getLogger("treeloop").warning(
                "controller.class has state that cannot be copied, so commands predict nothing and "
                'repeat their input. Keep the state in attributes, or set fallback = "hold"'
            )
        return can

    def _trial(self, with_copies: bool) -> bytes:
        """Return the inputs of a new instance for a few made-up steps."""
        law, model, inputs = type(self)(self.model, self._settings), self.model, []
        at_zero = Course.holding(Target(np.zeros(model.plant_states), np.zeros(model.inputs)))
        for step, size in enumerate(_TRIAL_SIZES):
            view = View(np.full(model.states, size), np.full(model.outputs, size))
            inputs.append(law.control(view, at_zero, step, ()))
            if with_copies:
                law.twin().control(view, at_zero, step + 1, ())
        return np.concatenate(inputs).tobytes()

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
