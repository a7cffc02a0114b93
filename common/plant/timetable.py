"""The set points, pushes and loads of a run, by step."""

import bisect
from collections.abc import Iterable

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.noise import per_component
from treeloop.common.plant.targets import Course, Target, course_of, target_of
from treeloop.common.scenario.schema import Change, PlantSettings, Scenario


def first_load(plant: PlantSettings) -> Floats:
    """Return the load that is added to the input until a change sets another."""
    return per_component((plant.actual and plant.actual.load) or (0.0,), len(plant.B[0]))


class Timetable:
    """What the scenario schedules, and what live changes add to it."""

    def __init__(self, scenario: Scenario, model: LinearModel) -> None:
        self._model = model
        self._course_steps, self._courses = [0], [course_of(model, scenario.controller)]
        self._load_steps, self._loads = [0], [first_load(scenario.plant)]
        self.pushes: dict[int, Floats] = {}
        self.add(sorted(scenario.changes, key=lambda change: change.step))

    def add(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if change.setpoint:
                place = bisect.bisect(self._course_steps, change.step)
                self._course_steps.insert(place, change.step)
                self._courses.insert(place, Course.holding(target_of(self._model, change.setpoint)))
            if change.load:
                place = bisect.bisect(self._load_steps, change.step)
                self._load_steps.insert(place, change.step)
                self._loads.insert(place, per_component(change.load, self._model.inputs))
            if change.push:
                self.pushes[change.step] = np.array(change.push) + self.pushes.get(change.step, 0.0)

    def course(self, step: int) -> Course:
        """Return what the controller aims at, as far as it is known at this step."""
        return self._courses[bisect.bisect(self._course_steps, step) - 1]

    @property
    def set_point_changes(self) -> list[int]:
        return self._course_steps[1:]

    @property
    def disturbances(self) -> list[int]:
        """The steps at which a push comes, or a new load."""
        return [*self.pushes, *self._load_steps[1:]]

    @property
    def aims_at_zero(self) -> bool:
        """Whether no set point and no reference ever leads away from the origin."""
        return not any(course.x.any() for course in self._courses)

    @property
    def has_loads(self) -> bool:
        return any(load.any() for load in self._loads)

    def load_changes_within(self, steps: range) -> bool:
        return any(step in steps for step in self._load_steps[1:])

    def loads(self, steps: Integers) -> Floats:
        """Return the load at each of these steps."""
        return np.array(self._loads)[np.searchsorted(self._load_steps, steps, side="right") - 1]

    def targets(self, steps: Floats, delay: float | None = None) -> Target:
        """Return what the cost counts from, with a row for each step.

        An input is recorded when it leaves the actuator, and counts from those of the steps in
        which it acts: `delay` steps later, or by default as in the model.
        """
        course, whole = self._courses[0], steps.astype(np.int64)
        if not course.is_steady:  # a reference, beside which there are no set points
            later, share = divmod(self._model.exact_delay if delay is None else delay, 1)
            u, following = (course.u.take(whole + int(later) + i, 0, mode="clip") for i in (0, 1))
            return Target(course.x.take(whole, 0, mode="clip"), u + share * (following - u))
        chosen = np.searchsorted(self._course_steps, whole, side="right") - 1
        x, u, _ = (np.vstack(part)[chosen] for part in zip(*self._courses, strict=True))
        return Target(x, u)

    def holding_inputs(self, steps: int) -> Floats:
        """Return the input that would hold the target, for each of the first steps."""
        course, each = self._courses[0], np.arange(steps)
        if course.is_steady:
            return self.targets(each.astype(np.float64)).u
        return course.holding_u.take(each, 0, mode="clip")
