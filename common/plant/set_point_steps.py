"""The steps of a loop's set point, and which of its signals each of them moves."""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.limits import MAX_STEP
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Target, through
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import PlantSettings, Scenario

_ROUNDING = 1e-8  # of the largest wanted value


def signal_rows(plant: PlantSettings, model: LinearModel) -> Floats:
    """Return the matrix that gives the `plant.signals` from (x, u)."""
    m, r = model.states, model.inputs
    states = np.eye(0 if plant.den else m, m + r)
    return np.vstack([states, np.hstack([model.C, model.D]), np.eye(r, m + r, m)])


class SetPointStep(NamedTuple):
    """Its response lasts from `step` until the next set point, push or load, at `end`."""

    step: int
    end: int
    before: Target
    after: Target
    moves: Flags  # for each signal, whether its wanted value changes


def set_point_steps(
    scenario: Scenario, model: LinearModel, timetable: Timetable
) -> list[SetPointStep]:
    """Return the steps in their order. The start is one, from x₀, if it has a set point."""
    rows, found = signal_rows(scenario.plant, model), []
    before = timetable.course(0).at(0)
    if scenario.controller.setpoint or 0 in timetable.set_point_changes:
        before = through(model.x0[None], model).at(0)
    events = sorted({0, *timetable.set_point_changes, *timetable.disturbances})
    for step, end in zip(events, [*events[1:], MAX_STEP], strict=True):
        after = timetable.course(step).at(0)
        old, new = rows @ np.hstack(before), rows @ np.hstack(after)
        moves = np.abs(new - old) > _ROUNDING * np.abs([old, new]).max()
        if moves.any():
            found.append(SetPointStep(step, end, before, after, moves))
        before = after
    return found
