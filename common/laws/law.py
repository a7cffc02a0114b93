"""What all control laws share: what they are given, and how they plan for the steps ahead."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from treeloop.common.arrays import Floats, times
from treeloop.common.limits import RECENT_AGES
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Course
from treeloop.common.scenario.schema import ControllerSettings, Fallback

NO_STATE: Floats = np.empty(0)


Input = TypeVar("Input")  # an array, or the actuator's tuple


class View(NamedTuple):
    """What the controller takes the plant to be at one step. A law uses one of the two."""

    state: Floats
    y: Floats  # without D u

    def rounded(self, grid: "View | None") -> "View":
        if grid is None:
            return self
        y = np.rint(self.y / grid.y) * grid.y if len(self.y) else self.y
        return View(np.rint(self.state / grid.state) * grid.state, y)


class Reading(NamedTuple):
    """The newest measurement that has been decoded."""

    step: int
    y: Floats
    mean: Floats  # the filter's, just after it

    @classmethod
    def before_any(cls, model: LinearModel) -> "Reading":
        return cls(-1, times(model.C, model.x0), model.x0)

    def view(self, model: LinearModel, step: int, estimate: Floats, holds: bool) -> View:
        """Return the view at `step`: this reading as it is, or moved on with the `estimate`."""
        if holds:
            unexplained = self.y - times(model.C, self.mean)
            return View(self.mean + times(model.C_inverse, unexplained), self.y)
        if step == self.step:
            return View(estimate, self.y)
        return View(estimate, self.y + times(model.C, estimate - self.mean))


def idle_input(fallback: Fallback, resting: Input, applied: Input, zero: Input) -> Input:
    """Return what acts without a command, given the last one's `resting` and `applied` inputs."""
    if fallback == "predict":
        return resting
    return applied if fallback == "hold" else zero


class Lateness(NamedTuple):
    """How many steps late a controller takes its next command to be.

    That is the least of the last few ages that the actuator has reported. So it follows a congested
    stretch within a few steps, and ignores a single command that is late or lost.
    """

    least: int
    most: int
    recent: tuple[int, ...] = (0,) * RECENT_AGES

    @property
    def steps(self) -> int:
        return min(max(min(self.recent), self.least), self.most)

    def after(self, age: int) -> "Lateness":
        """Return it once an input has come from a command of this age."""
        if self.least == self.most:
            return self
        return Lateness(self.least, self.most, (*self.recent[1:], age))


class Law(ABC):
    """One instance serves one loop, and is asked for one `plan` at each step."""

    has_state = False  # if so, no step may be left out
    is_users = False  # whether it runs a user's code, which may fail

    def __init__(self, model: LinearModel, predicts: bool) -> None:
        """A law that `predicts` acts on the state that the plant will have when the input acts."""
        self.model, self.predicts = model, predicts
        self._across = {0: np.eye(model.states)}
        self._aimed: tuple[Course, Course] | None = None

    def fallback(self, settings: ControllerSettings) -> Fallback:
        """Return the scenario's fallback. That of a class depends on which method it has."""
        return settings.known_fallback or ("predict" if self.predicts else "hold")

    def assumed_lateness(self, settings: ControllerSettings, lateness: tuple[int, int]) -> Lateness:
        """Return how late it takes its first commands to be, given the least and the most.

        Only a law that predicts can make up for more than the least.
        """
        least, most = lateness
        follows = self.predicts and self.fallback(settings) == "predict"
        return Lateness(least, min(most, settings.horizon) if follows else least)

    @abstractmethod
    def control(self, view: View, course: Course, step: int, waiting: Sequence[Floats]) -> Floats:
        """Return the input within its limits, and move the law's own state on.

        `view` is of this `step`. The `waiting` inputs act from this step on, before the new one.
        """

    def twin(self) -> Self:
        """Return a law that can be asked about steps ahead, and leaves this one as it is."""
        return self

    def saved(self) -> Floats:
        """Return what a restarted controller needs in order to go on with this law."""
        return NO_STATE

    def restore(self, saved: Floats) -> None:  # noqa: B027 (most laws have nothing to restore)
        """Go on from what `saved` returned."""

    def plan(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int = 1
    ) -> Floats:
        """Return `count` inputs in one array: this step's, and those to follow if no news comes."""
        if self.predicts and waiting:
            view = View(self.across(view.state, waiting), view.y)
            course, step, waiting = self.aimed_at(course), step + len(waiting), ()
        u = self.control(view, course, step, waiting)
        if count == 1:
            return u
        return np.concatenate([u, *self.predicted(view, course, step, (*waiting, u), count - 1)])

    def predicted(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int
    ) -> list[Floats]:
        """Return the inputs of the next `count` steps. This step's is the last of `waiting`."""
        model, law, inputs = self.model, self.twin(), []
        for ahead in range(1, count + 1):
            acting, *waiting = waiting
            state = model.A.dot(view.state) + model.B.dot(acting)
            if model.handover and waiting:
                state = model.move(view.state, np.concatenate([acting, waiting[0]]))
            y = view.y if self.predicts else view.y + model.C.dot(state - view.state)
            view = View(state, y)
            inputs.append(law.control(view, course, step + ahead, waiting))
            waiting = *waiting, inputs[-1]
        return inputs

    def aimed_at(self, course: Course) -> Course:
        """Return the course at the times for which this law is given the state."""
        if course.is_steady or not (self.predicts and self.model.handover):
            return course
        if self._aimed is None or self._aimed[0] is not course:
            self._aimed = course, course.at_handovers(self.model)
        return self._aimed[1]

    def across(self, estimate: Floats, inputs: Sequence[Floats]) -> Floats:
        """Return the estimate for when a new input can act: after these, which are on their way."""
        if not inputs:
            return estimate
        return times(self.across_matrix(len(inputs)), np.concatenate([estimate, *inputs]))

    def across_matrix(self, steps: int) -> Floats:
        """Return [Aᵈ, Aᵈ⁻¹B, …, B] for d = `steps`. With a handover, the last step ends there."""
        if steps not in self._across:
            model, matrix = self.model, self._across[0]
            if model.handover is None:
                for _ in range(steps):
                    matrix = np.hstack([model.A @ matrix, model.B])
            else:
                A, B = model.until_handover
                r, matrix = model.inputs, np.hstack([matrix, np.zeros_like(B)])
                for _ in range(steps - 1):
                    matrix = np.hstack([model.A @ matrix, np.zeros_like(B)])
                    matrix[:, -2 * r :] += model.drive
                matrix = A @ matrix
                matrix[:, -r:] += B
            self._across[steps] = matrix
        return self._across[steps]
