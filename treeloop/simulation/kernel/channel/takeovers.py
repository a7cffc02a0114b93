"""`Takeovers`, for many runs at once: which input reaches the plant at which tick.

An input is named by its place in a run's record, which has two for each step.
"""

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import TICKS
from treeloop.common.links.arrival import FAR, is_newest
from treeloop.common.links.transit import NEVER
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.takeovers import dead_ticks
from treeloop.scoring.signals.acting_inputs import ActingInputs, Turn

from ..observer.plant import APPLIED, COMMANDED


def takeovers_of(blueprint: Blueprint, arrives: Integers) -> Integers:
    """Return each run's ticks and places in the order of time, given when its commands arrive.

    The last tick is never reached.
    """
    runs, count = arrives.shape
    steps, step = np.arange(count), arrives // TICKS
    is_played = step - steps <= blueprint.scenario.controller.horizon
    is_taken = is_newest(np.where(is_played, arrives, NEVER)) & (step < count)
    last = np.full(arrives.shape, NEVER)
    np.maximum.at(last.ravel(), is_taken.nonzero()[0] * count + step[is_taken], arrives[is_taken])
    is_brief = is_taken & (arrives < np.take_along_axis(last, step.clip(0, count - 1), axis=1))
    ticks = np.full((runs, count + 1, 2), FAR)
    ticks[:, :count, COMMANDED] = np.where(is_brief, arrives, FAR)
    usual = steps * TICKS + blueprint.usual_ticks.actuator
    ticks[:, :count, APPLIED] = np.where(last == NEVER, usual, last)
    ticks = ticks.reshape(runs, -1) + dead_ticks(blueprint.scenario.plant)
    most = count + is_brief.sum(axis=1).max() + 1
    places = np.argsort(ticks, axis=1, kind="stable")[:, :most]
    return np.stack([np.take_along_axis(ticks, places, axis=1), places], axis=2)


def acting_inputs(blueprint: Blueprint, takeovers: Integers, record: Floats) -> ActingInputs:
    """Return the inputs that moved the plant, given the runs' records of them."""
    model, (runs, count, _, r) = blueprint.nominal, record.shape
    resting = np.array(blueprint.scheme.resting_input)
    if not blueprint.acts_on_arrival:
        on_their_way = np.broadcast_to(resting, (runs, model.input_delay, r))
        return ActingInputs.after_a_wait(model, np.hstack([on_their_way, record[:, :, APPLIED]]))
    run, order = np.nonzero(takeovers[:, :, 0] < count * TICKS)
    ticks, places = takeovers[run, order].T
    steps, u = run * count + ticks // TICKS, record.reshape(-1, r)[2 * count * run + places]
    in_step = np.bincount(steps, minlength=runs * count).reshape(runs, count)
    earlier = in_step.cumsum().reshape(runs, count) - in_step
    first = np.vstack([resting, u])[np.where(earlier > earlier[:, :1], earlier, 0)]
    return ActingInputs.on_arrival(first, Turn(steps, ticks % TICKS, u))
