"""Overshoot and settling time after a step of the set point, as python-control's `step_info`.

Both count at the samples, as shares of the way from the old final value to the new one. Of several
steps, the worst counts.
"""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.poles import final_value
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.common.plant.set_point_steps import SetPointStep, set_point_steps
from treeloop.common.plant.targets import Target
from treeloop.common.plant.timetable import Timetable
from treeloop.scoring.signals.values import Signals

SETTLED = 0.02  # of the step


class Levels(NamedTuple):
    """For each signal that a step moves: its place, where it is to end, and how far that is."""

    places: Integers
    final: Floats
    size: Floats


class Steps:
    """A loop's steps of the set point. Where they lead is worked out once a run gets to them."""

    def __init__(self, blueprint: Blueprint, timetable: Timetable, signals: Signals) -> None:
        self._blueprint, self._timetable, self._signals = blueprint, timetable, signals
        self._finals: dict[bytes, Floats] = {}
        self.update()

    def update(self) -> None:
        """Take in what has been added to the timetable."""
        blueprint = self._blueprint
        self._all = set_point_steps(blueprint.scenario, blueprint.nominal, self._timetable)

    def within(self, first: int, last: int) -> list[SetPointStep]:
        return [each for each in self._all if each.step <= last and each.end > first]

    def levels(self, step: SetPointStep) -> Levels:
        final = self._final(step.after, step.step)
        old = self._final(step.before, step.step - 1) if step.step else self._at(step.before, 0)
        places = np.flatnonzero(step.moves & (final != old))
        return Levels(places, final[places], (final - old)[places])

    def _final(self, target: Target, step: int) -> Floats:
        """Return the signals' final values on a perfect link, or failing that the wanted ones."""
        blueprint, (load,) = self._blueprint, self._timetable.loads(np.array([step]))
        key = np.hstack([target.x, load]).tobytes()
        if key not in self._finals:
            at_rest = final_value(blueprint.scenario, blueprint.analysis.ideal, target, load)
            if at_rest is None or (blueprint.perfect_radius or 0.0) > MARGINAL_RADIUS:
                at_rest = Target(target.x, target.u - load)
            self._finals[key] = self._at(at_rest, step)
        return self._finals[key]

    def _at(self, point: Target, step: int) -> Floats:
        x, u = (each[None, None] for each in point)
        return self._signals.values(np.array([step]), x, u).ravel()


class StepResponses:
    """Follows some runs, by run and signal. A figure is NaN until a step has moved its signal.

    The overshoot stays so until the signal has got to its final value.
    """

    def __init__(self, steps: Steps, shape: tuple[int, int]) -> None:
        self._steps = steps
        self.overshoot = np.full(shape, np.nan)
        self._earlier = np.full(shape, np.nan)  # the longest settling, of the steps that are over
        self._newest, self._newest_step = np.full(shape, np.nan), -1
        self._is_outside = np.zeros(shape, np.bool_)

    @property
    def settling_steps(self) -> Floats:
        """Infinity for a signal that was still outside the band when its response ended."""
        longest: Floats = np.fmax(self._earlier, np.where(self._is_outside, np.inf, self._newest))
        return longest

    def add(self, steps: Integers, values: Floats) -> None:
        for each in self._steps.within(int(steps[0]), int(steps[-1])):
            begin, end = np.searchsorted(steps, [each.step, each.end])
            if begin < end:
                self._follow(each, steps[begin:end], values[:, :, begin:end])

    def _follow(self, step: SetPointStep, steps: Integers, values: Floats) -> None:
        if step.step != self._newest_step:
            self._earlier, self._newest_step = self.settling_steps, step.step
        places, final, size = self._steps.levels(step)
        beyond = (values[:, places] - final[:, None]) / size[:, None]
        furthest = np.fmax.reduce(beyond, axis=2)
        overshoot = np.where(furthest > -SETTLED, np.maximum(furthest, 0.0), np.nan)
        self.overshoot[:, places] = np.fmax(self.overshoot[:, places], overshoot)
        is_outside = np.abs(beyond) >= SETTLED
        last_outside = steps[::-1][is_outside[:, :, ::-1].argmax(axis=2)]
        settling = np.where(is_outside.any(axis=2), last_outside + 1 - step.step, 0 * furthest)
        self._newest[:, places] = np.fmax(self._newest[:, places], settling)
        self._is_outside[:, places] = is_outside[:, :, -1]
