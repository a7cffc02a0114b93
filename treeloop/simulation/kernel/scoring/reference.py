"""`IdealLoop`, and the costs of a step."""

from typing import NamedTuple

from common.arrays import Floats, Integers

from ..arithmetic import copy, inlined, move, part, row_times
from ..controller.law import Law, plan
from ..observer.plant import Plant, advance_plant, push
from ..structs import LAST, Model, Scratch, Vector

COST, WEIGHTED, DISTANCE, PEAK = STAGES = range(4)


class Timetable(NamedTuple):
    """A row per step."""

    targets: Floats  # x*, then u*
    pushes: Floats


class Sensor:
    """Runs the Kalman filter itself."""

    estimate: Vector
    unheard: Vector
    heard: Vector


@part
def score_stage(
    model: Model, plant: Plant, step: int, target: Floats, out: Floats, scratch: Scratch
) -> None:
    """Write a step's two costs, its distance from the set point and its peak to `out`."""
    m, r, apart = model.states, model.inputs, scratch.pull
    u = plant.acting[(step + model.input_delay) & LAST]
    cost = weighted = distance = peak = 0.0
    for i in range(m):
        apart[i] = plant.x[i] - target[i]
        cost += plant.x[i] * plant.x[i]
        distance, peak = max(distance, abs(apart[i])), max(peak, abs(plant.x[i]))
    for i in range(m):
        weighted += apart[i] * row_times(model.Q, i, apart, m)
    for j in range(r):
        apart[j] = u[j] - target[m + j]
        cost += u[j] * u[j]
    for j in range(r):
        weighted += apart[j] * row_times(model.R, j, apart, r)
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
def ideal_loop(
    model: Model,
    law: Law,
    gains: Floats,
    timetable: Timetable,
    w: Floats,
    v: Floats,
    ages: Integers,
    plant: Plant,
    sensor: Sensor,
    corrections: Floats,
    stages: Floats,
    scratch: Scratch,
) -> None:
    """Run a started plant with unquantized news of these `ages`, and write each step's `stages`."""
    m = model.states
    copy(model.x0, sensor.estimate, m)
    for step in range(len(w)):
        push(model, plant, timetable.pushes[step])
        for i in range(m):
            scratch.pull[i] = plant.x[i] - sensor.estimate[i]
        for i in range(model.outputs):
            scratch.innovation[i] = row_times(model.C, i, scratch.pull, m) + v[step, i]
        gain, target = gains[min(step, len(gains) - 1)], timetable.targets[step]
        for i in range(m):
            corrections[step, i] = row_times(gain, i, scratch.innovation, model.outputs)
            sensor.estimate[i] += corrections[step, i]
        _hear(model, sensor, corrections, ages, step, scratch)
        u = plant.acting[(step + model.input_delay) & LAST]
        plan(model, law, sensor.heard, plant.acting, step, target, u, scratch)
        score_stage(model, plant, step, target, stages[step], scratch)
        advance_plant(model, plant, step, w[step], scratch)
        move(model.A, sensor.estimate, scratch.push, m, scratch.moved)
