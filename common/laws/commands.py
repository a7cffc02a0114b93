"""An ideal loop's commands on their way to the actuator, where a fallback decides what acts."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.law import Law, View
from treeloop.common.plant.targets import Course
from treeloop.common.scenario.schema import ControllerSettings


class Commands:
    """Makes a command at each step, and applies the one that the run's own actuator applied."""

    def __init__(self, law: Law, settings: ControllerSettings, lead: int) -> None:
        """Start before the first command. Each comes at least `lead` steps late."""
        self._law, self._fallback, self.lead = law, law.fallback(settings), lead
        self._count = settings.horizon + 1 - lead
        at_rest = np.zeros((settings.horizon + 1, law.model.inputs))
        self._plans = deque([at_rest] * len(at_rest), maxlen=len(at_rest))
        self._last: Floats = at_rest[0]

    def applied(
        self, view: View, course: Course, step: int, delayed: Sequence[Floats], age: int
    ) -> Floats:
        """Return this step's input: from the command of this `age`, or for −1 the fallback."""
        in_transit = self._plans[-1][1 : 1 + self.lead]
        count = self._count if self._fallback == "predict" else 1
        plan = self._law.plan(view, course, step, (*delayed, *in_transit), count)
        self._plans.append(np.vstack([in_transit, np.resize(plan, (self._count, len(self._last)))]))
        if age >= 0:
            self._last = self._plans[-1 - age][age]
        elif self._fallback != "hold":
            self._last = np.zeros_like(self._last)
        return self._last
