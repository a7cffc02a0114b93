"""The loops that a run is held against, all under the run's own noise, set points and pushes."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import TreeloopError
from treeloop.common.laws.commands import Commands
from treeloop.common.laws.ideal_loop import Ages, IdealLoop, IdealSensor, Trajectory
from treeloop.common.laws.state_feedback import StateFeedback
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant import kalman
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario

perfect_gains = lru_cache(maxsize=8)(kalman.perfect_gains)


def scheme_gains(blueprint: Blueprint) -> Floats:
    """Return the gains of the scheme's own filter, without bins. The paper's pretends no noise."""
    pretends = not blueprint.is_modulo and any(blueprint.analysis.pretended)
    ideal = blueprint.analysis.ideal
    return ideal.perfect_gains if pretends else perfect_gains(ideal.model)


def lqg_law(blueprint: Blueprint) -> StateFeedback:
    unlimited = replace(blueprint.analysis.ideal.nominal, input_range=None)
    return StateFeedback(unlimited, blueprint.regulator.lqr_gain)


def is_plain_lqg(blueprint: Blueprint, timetable: Timetable) -> bool:
    """Return whether the scenario on a perfect link is the LQG loop of its model, and no more."""
    plant, controller = blueprint.scenario.plant, blueprint.scenario.controller
    if plant.class_name or plant.actual or timetable.has_loads:
        return False
    optimal = blueprint.gain is blueprint.regulator.lqr_gain
    own_law = controller.laws or controller.traits.holds or blueprint.model.input_range is not None
    own_filter = scheme_gains(blueprint) is not perfect_gains(blueprint.analysis.ideal.nominal)
    return optimal and not (own_law or own_filter)


def floor_differs(blueprint: Blueprint) -> bool:
    """Return whether the floor is another loop than the perfect link's, even with fresh news."""
    return blueprint.floor_has_commands or bool(blueprint.scenario.controller.wait_s)


def stays_at_rest(scenario: Scenario, timetable: Timetable) -> bool:
    """Return whether the loop would stay at the origin, but for noise, pushes and loads."""
    plant = scenario.plant
    biased = plant.actual and plant.actual.sensor_bias
    unknown = plant.class_name or scenario.controller.class_name
    is_forced = any(low > 0 or high < 0 for low, high in plant.input_range or ())
    return timetable.aims_at_zero and not (any(plant.x0) or biased or unknown or is_forced)


class Trajectories(NamedTuple):
    lqg: Trajectory
    perfect: Trajectory
    floor: Trajectory
    undisturbed: Trajectory  # the perfect link's without noise, pushes or loads


class References:
    """Plain LQG on the model; the scenario's own loop on a perfect link; and the floor of that.

    The last two have the scenario's true plant, law, filter and limits, and only the floor has
    its wait. Where two of them are the same loop, it runs once. The undisturbed loop runs only once
    something moves it.
    """

    def __init__(self, blueprint: Blueprint, timetable: Timetable, users_classes: bool) -> None:
        self._blueprint, self._timetable = blueprint, timetable
        nominal, scenario = blueprint.analysis.ideal.nominal, blueprint.scenario
        sensor = IdealSensor(perfect_gains(nominal), timeout=blueprint.scheme.timeout)
        self._lqg = IdealLoop(
            Dynamics(nominal),
            sensor,
            lqg_law(blueprint),
            timetable,
            blueprint.seed,
            loaded=False,
            skipped_steps=blueprint.skipped_steps,
        )
        self._loops: list[IdealLoop] = []  # the perfect link, then the floor; none if they fail
        self._undisturbed: IdealLoop | None = None
        has_classes = scenario.plant.class_name or scenario.controller.class_name
        if users_classes or not has_classes:
            self._loops = [self._lqg if is_plain_lqg(blueprint, timetable) else self._own_loop()]
            if has_classes or floor_differs(blueprint):  # a fork would not do
                self._loops.append(self._own_loop(is_floor=True))
            self._undisturbed = self._own_loop(is_disturbed=False)

    def _own_loop(self, is_floor: bool = False, is_disturbed: bool = True) -> IdealLoop:
        blueprint, scenario = self._blueprint, self._blueprint.scenario
        analysis = blueprint.analysis if is_floor else blueprint.analysis.ideal
        plant = Dynamics.of(scenario.plant, analysis.nominal)
        sensor = IdealSensor.like(scenario, scheme_gains(blueprint), blueprint.scheme.timeout)
        law = blueprint.law(waits=is_floor)
        seed = blueprint.seed if is_disturbed else None
        loop = IdealLoop(
            plant,
            sensor,
            law,
            self._timetable,
            seed,
            loaded=is_disturbed,
            skipped_steps=blueprint.skipped_steps,
        )
        if is_floor:
            loop.takeovers = blueprint.takeovers()
        if is_floor and blueprint.floor_has_commands:
            lateness = blueprint.command_lateness
            loop.commands = Commands(law, scenario.controller, lateness, loop.resting)
        return loop

    def run(self, first: int, count: int, ages: list[Ages] | None) -> Trajectories:
        """Return the next steps of each loop. Without `ages`, the floor ends here."""
        loops = self._loops
        if loops and loops[0] is self._lqg and self._timetable.has_loads:  # a live one
            loops[:] = [each if each.commands else each.fork() for each in loops]
        if len(loops) == 1 and ages and any(age.news for age in ages):
            loops.append(loops[0].fork())
        lqg = self._lqg.run(first, count)
        try:
            if loops:
                perfect = lqg if loops[0] is self._lqg else loops[0].run(first, count)
                floor = loops[1].run(first, count, ages) if loops[1:] and ages else perfect
                return Trajectories(lqg, perfect, floor, self._run_undisturbed(first, lqg))
        except TreeloopError:  # a user's class that fails here must not end the run itself
            self._loops = []
        unknown = Trajectory(lqg.x * np.nan, lqg.u * np.nan)
        return Trajectories(lqg, unknown, unknown, unknown)

    def _run_undisturbed(self, first: int, like: Trajectory) -> Trajectory:
        count = len(like.x)
        if stays_at_rest(self._blueprint.scenario, self._timetable):
            assert self._undisturbed is not None
            self._undisturbed.step = first + count  # a live set point may yet move it
            return Trajectory(np.zeros_like(like.x), np.zeros_like(like.u))
        try:
            if self._undisturbed:
                return self._undisturbed.run(first, count)
        except TreeloopError:  # a class may fail only here, as by dividing by a state that is 0
            self._undisturbed = None
        return Trajectory(like.x * np.nan, like.u * np.nan)


def stage_costs(x: Floats, u: Floats, states: int) -> Floats:
    """Return half the squares of the inputs, and of so many states: those that the user knows."""
    costs: Floats = ((x[:, :states] ** 2).sum(axis=1) + (u**2).sum(axis=1)) / 2
    return costs
