"""Which input the plant gets, and the record of that for the controller."""

from collections import deque
from itertools import chain, islice

from common.errors import Rejected
from common.limits import MAX_BACKLOG_STEPS, MAX_REPORTED_INPUTS
from common.planning.blueprint import Blueprint
from common.protocol.messages import Command

NO_COMMAND = -1


class Actuator:
    """Applies the newest command that reaches as far as this step, or else zero.

    An input's *age* says how many steps earlier its command was made: 0 is on time.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._width = blueprint.model.inputs
        self._horizon = blueprint.scenario.controller.horizon
        self._forced_ages = dict(blueprint.scenario.clock.late)
        self._plans: dict[int, tuple[float, ...]] = {}
        self._newest = -1
        self._ages: deque[int] = deque(maxlen=MAX_REPORTED_INPUTS)
        self._inputs: deque[tuple[float, ...]] = deque(maxlen=MAX_BACKLOG_STEPS)
        self._confirmed = 0  # the controller knows the inputs before this step

    def has(self, step: int) -> bool:
        return step in self._plans

    def take(self, command: Command, step: int) -> None:
        if command.step > step:
            raise Rejected(f"a command for step {command.step}, which is not sent yet")
        if command.step <= self._newest:
            raise Rejected(f"the command for step {command.step} again")
        if len(command.inputs) % self._width or not command.inputs:
            raise Rejected("a command of the wrong size")
        self._newest = command.step
        self._confirmed = max(self._confirmed, command.step)
        if step - command.step <= self._horizon:
            self._plans[command.step] = command.inputs

    def apply(self, step: int) -> tuple[tuple[float, ...], int]:
        """The input for `step`, and its age."""
        age = self._forced_ages.get(step, step - self._newest)
        u = self._plans.get(step - age, ())[age * self._width : (age + 1) * self._width]
        if not u or not 0 <= age <= self._horizon:
            u, age = (0.0,) * self._width, NO_COMMAND
        self._plans.pop(step - self._horizon, None)
        self._ages.append(age)
        self._inputs.append(u)
        return u, age

    def report(self, step: int) -> tuple[int, ...]:
        """The ages of the inputs before `step` that the controller may not know yet."""
        return tuple(islice(reversed(self._ages), step - self._confirmed))[::-1]

    def restart(self, since: int, step: int) -> tuple[float, ...] | None:
        """For a new controller: the inputs from `since` on, or None if they are forgotten."""
        if step - since > len(self._inputs):
            return None
        self._plans.clear()
        self._newest, self._confirmed = step - 1, step
        recent = list(islice(reversed(self._inputs), step - since))
        return tuple(chain.from_iterable(reversed(recent)))
