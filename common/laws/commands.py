"""An ideal loop's commands on their way to the actuator, where a fallback decides what acts."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.law import Law, View, idle_input
from treeloop.common.limits import MAX_STEP
from treeloop.common.plant.targets import Course
from treeloop.common.scenario.schema import ControllerSettings


class Commands:
    """Makes a command at each step, and applies the one that the run's own actuator applied."""

    def __init__(
        self, law: Law, settings: ControllerSettings, lateness: tuple[int, int], resting: Floats
    ) -> None:
        """Start at the `resting` input. `lateness` has the least and the most steps on the way."""
        self._law, self._fallback = law, law.fallback(settings)
        self.lateness, self._rows = law.assumed_lateness(settings, lateness), settings.horizon + 1
        at_rest = np.tile(resting, (self._rows, 1)), resting, MAX_STEP
        self._plans = deque([at_rest] * self._rows, maxlen=self._rows)
        self._idle = resting  # what acts without a command
        self._resting, self._expires = resting, MAX_STEP  # and after a timeout, from that step on
        self.commanded = resting  # the newest command's own input

    def applied(
        self,
        view: View,
        course: Course,
        step: int,
        delayed: Sequence[Floats],
        age: int,
        expires: int,
    ) -> Floats:
        """Return this step's input: from the command of this `age`, or for −1 the fallback.

        The measurement that this step's command rests on `expires` at that step.
        """
        model, lead = self._law.model, self.lateness.steps
        in_transit = [self._plans[ahead - lead][0][lead] for ahead in range(lead)]
        count = self._rows - lead
        predicted = count if self._fallback == "predict" else 1
        plan = resting = course.resting_input(model, step)
        if step + self.lateness.least < expires:
            plan = self._law.plan(view, course, step, (*delayed, *in_transit), predicted)
        rows = np.vstack([*in_transit, np.resize(plan, (count, model.inputs))])
        self.commanded = rows[lead]
        self._plans.append((rows, resting, expires))
        if age >= 0:
            rows, resting, self._expires = self._plans[-1 - age]
        if step >= self._expires:
            return self._resting
        if age < 0:
            return self._idle
        u: Floats = rows[age]
        self._resting = resting
        self._idle = idle_input(self._fallback, resting, u, model.zero_input)
        self.lateness = self.lateness.after(age)
        return u
