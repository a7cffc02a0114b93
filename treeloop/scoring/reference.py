"""The loops that a run is held against, all under the run's own noise, set points and pushes."""

import bisect
import copy
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from common.arrays import Floats
from common.errors import TreeloopError
from common.limits import MAX_UNHEARD_STEPS
from common.planning.blueprint import Blueprint
from common.plant import disturbances, kalman
from common.plant.regulator import Target, target_of
from common.scenario.schema import Change
from common.streams import Uniforms
from controller.law import Law
from observer.plant import Plant

_BLOCK_STEPS = 4096
_WARM_UP_STEPS = 2000

perfect_gains = lru_cache(maxsize=8)(kalman.perfect_gains)


class Trajectory(NamedTuple):
    """A row per step."""

    x: Floats
    u: Floats


class Timetable:
    """The set points and the pushes of a run."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = blueprint.model
        self._steps = [0]
        self._targets = [target_of(self._model, blueprint.scenario.controller.setpoint)]
        self.pushes: dict[int, Floats] = {}
        self.add(sorted(blueprint.scenario.changes, key=lambda change: change.step))

    def add(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if change.setpoint:
                target = target_of(self._model, change.setpoint)
                place = bisect.bisect(self._steps, change.step)
                self._steps.insert(place, change.step)
                self._targets.insert(place, target)
            if change.push:
                self.pushes[change.step] = np.array(change.push) + self.pushes.get(change.step, 0.0)

    def target(self, step: int) -> Target:
        return self._targets[bisect.bisect(self._steps, step) - 1]

    def each_target(self, steps: range) -> Iterable[Target]:
        steady = bisect.bisect(self._steps, steps[0]) == bisect.bisect(self._steps, steps[-1])
        return repeat(self.target(steps[0])) if steady else map(self.target, steps)

    def targets(self, steps: Floats) -> Target:
        """Return the set point and its input, with a row for each step, or one for all."""
        if len(self._steps) == 1:
            return self._targets[0]
        chosen = np.searchsorted(self._steps, steps, side="right") - 1
        return Target(*(np.array(part)[chosen] for part in zip(*self._targets, strict=True)))


class IdealLoop:
    """The sensor runs the Kalman filter itself, and sends its estimate unquantized.

    Given the age of the news at each step, this is the floor. Without, it is the perfect link.
    """

    def __init__(
        self, blueprint: Blueprint, timetable: Timetable, law: Law, plant: Plant | None
    ) -> None:
        """Set up the loop. `plant` is a user's class; the linear model is quicker to step here."""
        self._model, self._seed = blueprint.model, blueprint.seed
        self._timetable, self._law, self._plant = timetable, law, plant
        self._uniforms = Uniforms()
        self._x = disturbances.initial_state(self._model, self._uniforms, self._seed)
        self._predicted = self._model.x0
        self._delayed = deque([np.zeros(self._model.inputs)] * self._model.input_delay)
        self._corrections: deque[Floats] = deque(maxlen=MAX_UNHEARD_STEPS)
        self._age, self._unheard = 0, np.zeros(self._model.states)
        self.step = 0

    def fork(self) -> "IdealLoop":
        twin = copy.copy(self)
        twin._delayed, twin._corrections = self._delayed.copy(), self._corrections.copy()
        return twin

    def run(self, first: int, count: int, ages: list[int] | None = None) -> Trajectory:
        """Run `count` steps from `first`, which must not be past. `ages` is that of the news."""
        if first - self.step > _WARM_UP_STEPS and self._plant is None:
            self.step = first - _WARM_UP_STEPS  # a monitor that joins late; the loop forgets
        while self.step < first:
            self._advance([0] * min(_BLOCK_STEPS, first - self.step))
        ages = ages or [0] * count
        blocks = [self._advance(ages[i : i + _BLOCK_STEPS]) for i in range(0, count, _BLOCK_STEPS)]
        return Trajectory(*(np.vstack(parts) for parts in zip(*blocks, strict=True)))

    def _advance(self, ages: list[int]) -> Trajectory:
        """Run a step for each age of the news, and return the states and inputs."""
        model, plant, law, pushes = self._model, self._plant, self._law, self._timetable.pushes
        A, B, C, delayed = model.A.dot, model.B.dot, model.C.dot, self._delayed
        steps, gains = range(self.step, self.step + len(ages)), perfect_gains(model)
        noises = disturbances.noise(model, self._uniforms, self._seed, self.step, len(ages))
        each_gain = chain(gains[self.step : steps.stop], repeat(gains[-1]))
        targets = self._timetable.each_target(steps)
        given = zip(steps, each_gain, targets, *noises, ages, strict=False)
        x, predicted, states, inputs = self._x, self._predicted, [], []
        for step, gain, target, w, v, age in given:
            if step in pushes:
                x = x + pushes[step]
            if plant:
                plant.x = x
            correction = gain.dot(plant.measure() - C(predicted) if plant else C(x - predicted) + v)
            known = estimate = predicted + correction
            self._corrections.append(correction)
            if age or self._age:
                known = self._as_heard(estimate, age)
            acting = u = law.control(law.across(known, delayed) if delayed else known, target, step)
            states.append(x)
            inputs.append(u)
            if delayed:
                delayed.append(u)
                acting = delayed.popleft()
            if plant:
                plant.advance(acting)
            push = B(acting)
            x, predicted = plant.x if plant else A(x) + push + w, A(estimate) + push
        self._x, self._predicted, self.step = x, predicted, steps.stop
        return Trajectory(np.array(states), np.array(inputs))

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


class References:
    """Plain LQG; the scenario's own plant, law and limits on a perfect link; and their floor.

    Where two of them are the same loop, it runs once.
    """

    def __init__(self, blueprint: Blueprint, timetable: Timetable, users_classes: bool) -> None:
        model, scenario = blueprint.model, blueprint.scenario
        optimal = blueprint.regulator.lqr_gain
        loop = partial(IdealLoop, blueprint, timetable)
        self._lqg = loop(Law(replace(model, input_limit=None), optimal), None)
        self._loops: list[IdealLoop] = []  # the perfect link, then the floor; none if they fail
        if not (scenario.plant.class_name or scenario.controller.class_name):
            plain = blueprint.gain is optimal and model.input_limit is None
            self._loops = [self._lqg if plain else loop(Law(model, blueprint.gain), None)]
        elif users_classes:
            plants = [Plant(blueprint) if scenario.plant.class_name else None for _ in range(2)]
            self._loops = [loop(Law.of(blueprint), plant) for plant in plants]

    def run(
        self, first: int, count: int, ages: list[int] | None
    ) -> tuple[Trajectory, Trajectory, Trajectory]:
        """Return plain LQG, the perfect link and the floor. Without `ages`, the floor ends here."""
        loops = self._loops
        if len(loops) == 1 and ages and any(ages):
            loops.append(loops[0].fork())
        lqg = self._lqg.run(first, count)
        try:
            if loops:
                perfect = lqg if loops[0] is self._lqg else loops[0].run(first, count)
                floor = loops[1].run(first, count, ages) if loops[1:] and ages else perfect
                return lqg, perfect, floor
        except TreeloopError:  # a user's class that fails here must not end the run itself
            self._loops = []
        unknown = Trajectory(lqg.x * np.nan, lqg.u * np.nan)
        return lqg, unknown, unknown


def stage_costs(x: Floats, u: Floats) -> Floats:
    costs: Floats = ((x**2).sum(axis=1) + (u**2).sum(axis=1)) / 2
    return costs
