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
from treeloop.common.errors import InputError, RunError, TreeloopError, counted
from treeloop.common.files.text import excerpt
from treeloop.common.laws.law import Law, View
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Course, Target
from treeloop.common.scenario.plugins import UsersCode, instantiate, returned_vector
from treeloop.common.scenario.schema import ControllerSettings

_TRIAL_SIZES = (1e-4, 1e-2, 1.0, 1e-2, 1e-4)  # so that some pass any dead zone, and some no limit
_METHODS = ("control", "update", "plan")  # a class with several counts as the first of them


def method_of(instance: object) -> str:
    """Return the name of the method that gives a user's law. All but `update` take the estimate."""
    for name in _METHODS:
        if callable(getattr(instance, name, None)):
            return name
    raise InputError(
        f"controller.class: {type(instance).__name__} needs a method control(), plan() or "
        "update(). See docs/extending.md"
    )


def returned_plan(result: object, inputs: int) -> Floats:
    """Return what a user's `plan` has returned, as a row for each step. One input may be flat."""
    try:
        rows = np.asarray(result, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim == 1 and inputs == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != inputs or not len(rows):
        found = f"the shape {rows.shape}" if rows.ndim and rows.size else excerpt(result)
        raise InputError(
            f"controller.class: plan() must return a row for each step, with "
            f"{counted(inputs, 'input')} in each, got {found}"
        )
    return rows


class CustomLaw(Law):
    """Calls `control` or `plan` with the estimate, or else `update` with the measurement."""

    is_users = has_state = True  # for all that we know, it keeps state

    def __init__(self, model: LinearModel, settings: ControllerSettings, steps: int = 0) -> None:
        """`steps` is the length of the run, or 0 if it has no end."""
        self._steps = steps or math.inf
        self._settings, self._instance = settings, instantiate("controller", settings, ())
        self._method = method_of(self._instance)
        super().__init__(model, self._method != "update" and not settings.traits.holds)
        self._last, self._planned = np.zeros(model.inputs), np.zeros((0, model.inputs))

    def control(self, view: View, course: Course, step: int, waiting: Sequence[Floats]) -> Floats:
        model, m = self.model, self.model.plant_states
        x, u = course.at(step, len(waiting))
        with UsersCode("controller"):
            if self._method == "update":
                acting = waiting[0] if waiting else self._last
                apart = view.y - model.C[:, :m].dot(x) + model.D.dot(acting - u)
                u = returned_vector(self._instance.update(apart, step), model.inputs, "update")
            else:
                leaves = step - model.input_delay if self.predicts else step
                result = getattr(self._instance, self._method)(view.state[:m] - x, leaves)
                u = u + self._first_input(result)
        self._last = model.clipped(u).copy()  # the class may go on to change what it returned
        return self._last

    def _first_input(self, result: object) -> Floats:
        if self._method != "plan":
            return returned_vector(result, self.model.inputs, self._method)
        rows = returned_plan(result, self.model.inputs)
        self._planned = rows[1:]
        first: Floats = rows[0]
        return first

    def predicted(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int
    ) -> list[Floats]:
        """Return the rest of the class's own plan if it makes one, and then the resting input."""
        if self._method != "plan":
            return super().predicted(view, course, step, waiting, count)
        ahead = range(step + 1, step + 1 + count)
        inputs = np.array([course.at(each, len(waiting) - 1).u for each in ahead])
        inputs[: len(self._planned)] += self._planned[:count]
        return list(self.model.clipped(inputs))

    def plan(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int = 1
    ) -> Floats:
        """Return the same as any law. Where that would disturb the class, one input repeats.

        So does the input of the run's last step, since the class may know nothing beyond it.
        """
        if self._method == "plan":
            return super().plan(view, course, step, waiting, count)
        left = self._steps - (step + len(waiting) - self.model.input_delay)
        asked = int(max(1, min(count, left))) if count > 1 and self._can_be_copied else 1
        plan = super().plan(view, course, step, waiting, asked)
        if asked == count:
            return plan
        return np.concatenate([plan, np.tile(plan[-self.model.inputs :], count - asked)])

    def check_plan(self) -> None:
        """Raise `InputError` for a plan of the wrong shape. This uses the instance up."""
        if self._method == "plan":
            with contextlib.suppress(RunError), UsersCode("controller"):
                self._first_input(self._instance.plan(np.zeros(self.model.plant_states), 0))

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
