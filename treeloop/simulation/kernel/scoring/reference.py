"""`IdealLoop`, and the costs of a step."""

from typing import NamedTuple

from common.arrays import Floats, Integers

from ..arithmetic import copy, driven, inlined, move, part, row_times, times
from ..controller.law import Law, Seen, start_law
from ..controller.machine import Controller, command, start_controller, take_report
from ..observer.plant import Plant, actuate, advance_plant, measure, push
from ..structs import LAST, Model, Scratch, Vector

COST, WEIGHTED, DISTANCE, PEAK, BEYOND_LIMIT = STAGES = range(5)


class Timetable(NamedTuple):
    """A row per step."""

    targets: Floats  # x*, then u*, as the cost counts from them
    reference: Floats  # the same as the law aims at them. It has no rows beside set points
    pushes: Floats
    loads: Floats
    offsets: Floats  # of the outputs


class Sensor:
    """Runs the Kalman filter itself."""

    sends_estimate: bool
    estimate: Vector
    unheard: Vector
    heard: Vector


class IdealLoop(NamedTuple):
    model: Model
    plant: Plant
    sensor: Sensor
    controller: Controller
    has_commands: bool  # whether they take the command link. If not, each acts at once
    law: Law
    seen: Seen
    scratch: Scratch
    timetable: Timetable
    gains: Floats
    # What the sensor had at each step of a run
    corrections: Floats
    estimates: Floats
    measurements: Floats


@part
def score_stage(
    model: Model, plant: Plant, step: int, target: Floats, out: Floats, scratch: Scratch
) -> None:
    """Write a step's two costs, its distance from the set point and its peak to `out`."""
    m, r, apart = plant.states, model.inputs, scratch.pull
    u = plant.acting[(step + model.input_delay) & LAST]
    cost = weighted = distance = peak = 0.0
    for i in range(m):
        apart[i] = plant.x[i] - target[i]
        cost += plant.x[i] * plant.x[i]
        distance, peak = max(distance, abs(apart[i])), max(peak, abs(plant.x[i]))
    for i in range(m):
        weighted += apart[i] * row_times(plant.Q, i, apart, m)
    for j in range(r):
        apart[j] = u[j] - target[model.states + j]
        cost += u[j] * u[j]
    for j in range(r):
        weighted += apart[j] * row_times(plant.R, j, apart, r)
    out[COST], out[WEIGHTED], out[DISTANCE], out[PEAK] = cost / 2, weighted / 2, distance, peak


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


@inlined
def run_ideal(
    loop: IdealLoop, w: Floats, v: Floats, ages: Integers, made: Integers, stages: Floats
) -> None:
    """Run a started plant with unquantized news of these `ages`, and write each step's `stages`.

    `made` names the newest step whose command has passed the command link.
    """
    model, plant, sensor, law, seen = loop.model, loop.plant, loop.sensor, loop.law, loop.seen
    scratch, timetable, controller = loop.scratch, loop.timetable, loop.controller
    gains, corrections = loop.gains, loop.corrections
    m, p = model.states, model.outputs
    copy(model.x0, sensor.estimate, m)
    start_law(model, law, seen)
    start_controller(model, controller)
    for step in range(len(w)):
        stages[step, BEYOND_LIMIT] = not push(plant, timetable.pushes[step])
        measure(model, plant, timetable.offsets[step], v[step])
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
        take_report(model, controller, plant.acting, step, step)
        copy(sensor.heard, controller.estimate, m)
        course = timetable.reference if len(timetable.reference) else timetable.targets[step:][:1]
        command(model, controller, law, seen, step, course, scratch)
        plans, newest = controller.plans, made[step] if loop.has_commands else step
        actuate(model, plant, plans, controller.horizon, controller.fallback, step, newest)
        score_stage(model, plant, step, timetable.targets[step], stages[step], scratch)
        advance_plant(model, plant, step, timetable.loads[step], w[step], scratch)
        driven(model, plant.acting, step + 1, scratch.push)
        move(model.A, sensor.estimate, scratch.push, m, scratch.moved)
