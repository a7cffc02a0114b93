"""A loop without a quantizer or a code, for the references of a run and for the planner's pilot."""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.commands import Commands
from treeloop.common.laws.law import Law, Reading, View
from treeloop.common.limits import MAX_STEP, MAX_UNHEARD_STEPS
from treeloop.common.plant import disturbances
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.takeovers import Takeovers
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import Uniforms

_BLOCK_STEPS = 4096
_WARM_UP_STEPS = 2000
_LOST = 1e100  # a user's class is not called beyond this, where it would only overflow


class Trajectory(NamedTuple):
    """A row per step."""

    x: Floats
    u: Floats


class Ages(NamedTuple):
    """In steps: of the newest news, and of the command that is applied, or −1 for none."""

    news: int
    command: int
    arrives: int | None = None  # the ticks until the step's own command does, if they count


@dataclass(frozen=True, eq=False)
class IdealSensor:
    """It runs the Kalman filter itself, and sends all that it knows, unquantized."""

    gains: Floats  # by step; the last holds from there on
    holds: bool = False  # whether the law gets the newest news as it is, and not moved on
    sends_estimate: bool = False  # if so, its outputs stand for the measurement
    timeout: int = MAX_STEP  # the age at which its news expires, and the resting input acts

    @classmethod
    def like(cls, scenario: Scenario, gains: Floats, timeout: int = MAX_STEP) -> "IdealSensor":
        """Return the sensor whose news the law gets in the way that it does in this scenario."""
        return cls(
            gains, scenario.controller.traits.holds, scenario.code.sends == "estimate", timeout
        )


class IdealLoop:
    """Given the age of the news at each step, this is the floor. Without, the perfect link."""

    def __init__(
        self,
        plant: Dynamics,
        sensor: IdealSensor,
        law: Law,
        timetable: Timetable,
        seed: int | None,
        loaded: bool = True,
        skipped_steps: int = 0,
    ) -> None:
        """Set up the loop at step 0. Unless it is `loaded`, the timetable's loads are left out.

        Without a `seed` it is undisturbed: it starts at x₀ exactly, and meets no noise and no push.
        With one, its noise begins after the seed's first `skipped_steps`.
        """
        self._plant, self._sensor, self._law, self._timetable = plant, sensor, law, timetable
        self._model, self._seed, self._loaded = law.model, seed, loaded
        self._uniforms, self._skipped_steps = Uniforms(), skipped_steps
        self._x = plant.model.x0
        if seed is not None:
            self._x = disturbances.initial_state(plant.model, self._uniforms, seed)
        self._predicted = self._model.x0
        self.resting = timetable.course(0).resting_input(self._model)
        self._delayed = deque([self.resting] * self._model.input_delay)
        self._corrections: deque[Floats] = deque(maxlen=MAX_UNHEARD_STEPS)
        self._readings = deque([Reading.before_any(self._model)], MAX_UNHEARD_STEPS)
        self._age, self._unheard = 0, np.zeros(self._model.states)
        self._commanded = -1  # the step of the newest command that has acted
        self._last_live = 0  # the last step at which the law's input did
        self.step = 0
        self.commands: Commands | None = None
        """If set, the inputs pass through these, and the ages of news leave their way out."""
        self.takeovers: Takeovers | None = None
        """If set, the inputs take over when their commands arrive."""
        self.watch: Callable[[Floats, Floats], object] | None = None
        """If set, it is called at each step with the measurement and the filter's innovation."""

    def fork(self) -> "IdealLoop":
        """Return a copy that goes on from here by itself, with loads. A plant class is shared."""
        twin = copy.copy(self)
        twin._delayed, twin._corrections = self._delayed.copy(), self._corrections.copy()
        twin._readings, twin._law = self._readings.copy(), self._law.twin()
        twin._loaded = True
        return twin

    def run(self, first: int, count: int, ages: Sequence[Ages] | None = None) -> Trajectory:
        """Run `count` steps from `first`, which must not be past. Without `ages`, none is late."""
        on_time = Ages(0, self.commands.lateness.least if self.commands else 0)
        if first - self.step > _WARM_UP_STEPS and self._plant.custom is None:
            self.step = first - _WARM_UP_STEPS  # a monitor that joins late; the loop forgets
        while self.step < first:
            self._advance([on_time] * min(_BLOCK_STEPS, first - self.step))
        ages = ages or [on_time] * count
        blocks = [self._advance(ages[i : i + _BLOCK_STEPS]) for i in range(0, count, _BLOCK_STEPS)]
        return Trajectory(*(np.vstack(parts) for parts in zip(*blocks, strict=True)))

    def _advance(self, ages: Sequence[Ages]) -> Trajectory:
        """Run a step for each of the `ages`, and return the states and inputs."""
        model, plant, law, timetable = self._model, self._plant, self._law, self._timetable
        steps, gains = range(self.step, self.step + len(ages)), self._sensor.gains
        delayed = self._delayed
        pushes = {} if self._seed is None else timetable.pushes
        each_gain = chain(gains[self.step : steps.stop], repeat(gains[-1]))
        loaded = self._loaded and timetable.has_loads
        loads = timetable.loads(np.array(steps)) if loaded else repeat(None)
        may_raise = plant.custom is not None or law.is_users
        x, predicted = self._x, self._predicted
        path = Trajectory(*(np.full((len(ages), size), np.inf) for size in (len(x), model.inputs)))
        for step, gain, load, w, v, age in zip(
            steps, each_gain, loads, *self._noises(len(ages)), ages, strict=False
        ):
            if step in pushes:
                x = x + pushes[step]
            if may_raise and not np.abs(x).max() < _LOST:
                break
            y = plant.measure(x, load) + v
            innovation = y - model.C.dot(predicted)
            if self.watch:
                self.watch(y, innovation)
            self._corrections.append(gain.dot(innovation))
            estimate = predicted + self._corrections[-1]
            view = self._view(step, estimate, y, age.news)
            acting = u = self._input(view, step, age)
            path.x[step - steps.start], path.u[step - steps.start] = x, u
            if delayed:
                delayed.append(u)
                acting = delayed.popleft()
                acting = np.concatenate([acting, delayed[0]]) if model.handover else acting
            if self.takeovers:
                commanded = self.commands.commanded if self.commands else u
                mean, push = plant.as_one_input(
                    self.takeovers.step(step, age.arrives, commanded, u)
                )
                x = plant.advance(x, mean, load) + w + push
            else:
                x = plant.advance(x, acting, load) + w
            predicted = model.A.dot(estimate) + model.drive.dot(acting)
        self._x, self._predicted, self.step = x, predicted, steps.stop
        return path

    def _noises(self, count: int) -> tuple[Floats, Floats]:
        model = self._plant.model
        if self._seed is None:
            return np.zeros((count, model.states)), np.zeros((count, model.outputs))
        first = self._skipped_steps + self.step
        return disturbances.noise(model, self._uniforms, self._seed, first, count)

    def _input(self, view: View, step: int, ages: Ages) -> Floats:
        """Return the input of a step whose news and command have these ages.

        Even with unlimited bits, no input acts before the first command has come, and none knows
        of a set point that is newer than its command.
        """
        timetable, delayed = self._timetable, (*self._delayed,)
        age, expires = ages.command, max(0, step - ages.news) + self._sensor.timeout
        if self.commands:
            return self.commands.applied(view, timetable.course(step), step, delayed, age, expires)
        if age >= 0:
            self._commanded = step - age
        if step >= expires:
            return timetable.course(self._last_live).resting_input(self._model, self._last_live)
        u = self._law.plan(view, timetable.course(max(0, self._commanded)), step, delayed)
        if self._commanded < 0:
            return self.resting
        self._last_live = step
        return u

    def _view(self, step: int, estimate: Floats, y: Floats, age: int) -> View:
        """Return what the law is given, if the news of the last `age` steps has not come."""
        known = self._as_heard(estimate, age) if age or self._age else estimate
        if self._law.predicts:
            return View(known, y)
        sent = self._model.C.dot(estimate) if self._sensor.sends_estimate else y
        self._readings.append(Reading(step, sent, estimate))
        reading = self._readings[-min(age + 1, len(self._readings))]
        return reading.view(self._model, step, known, self._sensor.holds)

    def _as_heard(self, estimate: Floats, age: int) -> Floats:
        """Return the estimate without the corrections of the last `age` steps."""
        following, self._age = 1 < age == self._age + 1, age
        if not age:
            return estimate
        unheard = self._unheard if following else np.zeros(len(estimate))
        for each in reversed(list(islice(reversed(self._corrections), 1 if following else age))):
            unheard = self._model.A.dot(unheard) + each
        self._unheard = unheard
        return estimate - unheard
