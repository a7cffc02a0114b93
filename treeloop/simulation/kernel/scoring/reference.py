"""`IdealLoop`, and the costs of a step."""

import math
from typing import NamedTuple

from treeloop.common.arrays import Floats, Integers

from ..arithmetic import copy, driven, move, row_times, times
from ..compiling.pipeline import part
from ..controller.law import Law, Seen, start_law
from ..controller.machine import (
    Controller,
    command,
    deliver,
    record_inputs,
    start_controller,
    take_report,
)
from ..observer.plant import APPLIED, Plant, Timing, advance_plant, measure, push
from ..structs import Floats2D, Floats3D, Model, Scratch, Vector

COST, WEIGHTED, REGULATION, DISTANCE, PEAK, BEYOND_LIMIT = STAGES = range(6)


class Timetable(NamedTuple):
    """A row per step."""

    targets: Floats2D  # x*, then u*, as the cost counts from them
    reference: Floats2D  # the same as the law aims at them. It has no rows beside set points
    path: Floats2D  # x, then u, of the undisturbed loop. All timetables of a study share it
    resting: Floats2D  # the input for when a command of this step has run out
    pushes: Floats2D
    loads: Floats2D
    offsets: Floats2D  # of the outputs


class Sensor:
    """Runs the Kalman filter itself."""

    sends_estimate: bool
    estimate: Vector
    unheard: Vector
    heard: Vector


class IdealLoop(NamedTuple):
    model: Model
    plant: Plant
    order_table: Floats3D
    sensor: Sensor
    controller: Controller
    has_commands: bool  # whether they take the command link. If not, each acts at once
    oldest_command: int  # that still acts, or −1 for a loop that does not wait for commands
    law: Law
    seen: Seen
    scratch: Scratch
    timetable: Timetable
    gains: Floats3D
    # What the sensor had at each step of a run
    corrections: Floats2D
    estimates: Floats2D
    measurements: Floats2D
    taken: Floats2D  # the path of the last run, laid out as the timetable's
    record: Floats3D  # of its inputs, as in `Timing`


@part
def _weighted(
    model: Model, plant: Plant, u: Floats, origin: Floats, u_at: int, apart: Floats
) -> float:
    """Return the weighted cost, counted from an `origin` whose input begins at `u_at`."""
    total = 0.0
    for i in range(plant.states):
        apart[i] = plant.x[i] - origin[i]
    for i in range(plant.states):
        total += apart[i] * row_times(plant.Q, i, apart, plant.states)
    for j in range(model.inputs):
        apart[j] = u[j] - origin[u_at + j]
    for j in range(model.inputs):
        total += apart[j] * row_times(plant.R, j, apart, model.inputs)
    return total / 2


@part
def score_stage(
    model: Model,
    plant: Plant,
    step: int,
    target: Floats,
    path: Floats,
    out: Floats,
    scratch: Scratch,
) -> None:
    """Write a step's costs, its distance from the set point and its peak to `out`."""
    u = plant.acting[(step + model.input_delay) & model.last]
    cost = distance = peak = 0.0
    for i in range(plant.states):
        distance = max(distance, abs(plant.x[i] - target[i]))
    for i in range(plant.known_states):
        cost, peak = cost + plant.x[i] * plant.x[i], max(peak, abs(plant.x[i]))
    for j in range(model.inputs):
        cost += u[j] * u[j]
    out[COST], out[DISTANCE], out[PEAK] = cost / 2, distance, peak
    out[WEIGHTED] = _weighted(model, plant, u, target, model.states, scratch.pull)
    out[REGULATION] = _weighted(model, plant, u, path, plant.states, scratch.pull)


@part
def _hear(
    model: Model, sensor: Sensor, corrections: Floats, ages: Integers, step: int, scratch: Scratch
) -> None:
    """Write to `sensor.heard` the estimate without the corrections that have not arrived."""
    m, age = model.states, ages[step]
    following = age > 1 and age == ages[step - 1] + 1
    for i in range(0 if following else m):
        sensor.unheard[i] = 0.0
    for when in range(step if following else step + 1 - age, step + 1):
        move(model.A, sensor.unheard, corrections[when], m, scratch.moved)
    for i in range(m):
        sensor.heard[i] = sensor.estimate[i] - sensor.unheard[i]


@part
def run_ideal(
    loop: IdealLoop,
    timing: Timing,
    w: Floats,
    v: Floats,
    ages: Integers,
    made: Integers,
    stages: Floats,
) -> None:
    """Run a started plant with unquantized news of these `ages`, and write each step's `stages`.

    `made` names the newest step whose command has passed the command link. A user's class is
    not called with numbers that are about to overflow: the run ends, and its last cost is NaN.
    """
    model, plant, sensor, law, seen = loop.model, loop.plant, loop.sensor, loop.law, loop.seen
    scratch, timetable, controller = loop.scratch, loop.timetable, loop.controller
    gains, corrections = loop.gains, loop.corrections
    m, p = model.states, model.outputs
    copy(model.x0, sensor.estimate, m)
    start_law(model, law, seen)
    start_controller(model, controller)
    commanded = -1  # the step of the newest command that has acted
    for step in range(len(w)):
        stages[step, BEYOND_LIMIT] = not push(plant, timetable.pushes[step])
        is_sound = measure(model, plant, step, timetable.offsets[step], v[step])
        if not is_sound and (plant.advance_hook or law.hook):
            stages[-1, COST] = math.nan
            return
        for i in range(p):
            scratch.innovation[i] = plant.y[i] - row_times(model.C, i, sensor.estimate, m)
        gain = gains[min(step, len(gains) - 1)]
        for i in range(m):
            corrections[step, i] = row_times(gain, i, scratch.innovation, p)
            sensor.estimate[i] += corrections[step, i]
        _hear(model, sensor, corrections, ages, step, scratch)
        if not law.predicts:
            copy(sensor.estimate, loop.estimates[step], m)
            copy(plant.y, loop.measurements[step], p)
            if sensor.sends_estimate:
                times(model.C, sensor.estimate, p, m, loop.measurements[step])
            seen.read_step = step - ages[step]
            if seen.read_step >= 0:
                copy(loop.estimates[seen.read_step], seen.read_mean, m)
                copy(loop.measurements[seen.read_step], seen.read_y, p)
        take_report(model, controller, plant, step, step)
        copy(sensor.heard, controller.estimate, m)
        if loop.oldest_command < 0:
            commanded = step
        elif made[step] >= 0 and step - made[step] <= loop.oldest_command:
            commanded = made[step]
        law.aimed_step = max(0, commanded)
        aimed_at = timetable.targets[law.aimed_step :][:1]
        course = timetable.reference if len(timetable.reference) else aimed_at
        measured, resting = max(0, step - ages[step]), timetable.resting[step]
        command(model, controller, law, seen, step, measured, course, resting, scratch)
        newest = made[step] if loop.has_commands else step if commanded >= 0 else -1
        deliver(model, controller, plant, timetable.resting, step, newest)
        record_inputs(model, controller, plant, step, timing.record[step])
        target, path = timetable.targets[step], timetable.path[step]
        score_stage(model, plant, step, target, path, stages[step], scratch)
        copy(plant.x, loop.taken[step], plant.states)
        copy(timing.record[step, APPLIED], loop.taken[step][plant.states :], model.inputs)
        advance_plant(model, plant, timing, step, timetable.loads[step], w[step], scratch)
        driven(model, plant.acting, step + 1, scratch.push)
        move(model.A, sensor.estimate, scratch.push, m, scratch.moved)
