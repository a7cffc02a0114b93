"""`Plant`, `Quantizer` and `Actuator`."""

from typing import Annotated, NamedTuple

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import MAX_STEP, TICKS

from ..arithmetic import copy, driven, move, times
from ..compiling.calls import call_python
from ..compiling.pipeline import part
from ..structs import (
    HUGE,
    RING,
    SIDE,
    Belief,
    Correction,
    Floats3D,
    Inputs,
    Integers2D,
    Matrix,
    Model,
    Scratch,
    Vector,
)
from .quantizer import correct_track, quantize


class Plant:
    """The true plant, what its cost is, and where it is now."""

    states: int
    known_states: int  # to the user
    A: Matrix
    drive: Annotated[Floats, np.float64, (SIDE, 2 * SIDE)]
    C: Matrix
    Q: Matrix
    R: Matrix
    state_limit: Vector
    strays: bool  # whether it can leave the two bounds of the model's noise
    process_bound: Vector
    sensor_bound: Vector
    x: Vector
    before: Vector  # x a step earlier
    y: Vector
    acting: Inputs  # by the step in which they move the plant
    ages: Annotated[Integers, np.int64, RING]  # of each step's command, or −1 for none
    idle: Vector  # what acts without a command
    resting: Vector  # and after a timeout
    expires: int  # the step at which that comes
    send_by: int  # the step at which the sensor sends in spite of a threshold
    zero_input: Vector
    played: int  # the step of the last command that was applied
    driving: Annotated[Floats, np.float64, 2 * SIDE]  # all inputs of a step, with the load
    on_arrival: bool
    taken_over: int  # so many of the run's takeovers have passed
    held: Vector  # the input of the last of them
    # For a user's class: the `id` of a function that replaces x, and of one that writes y
    advance_hook: int
    measure_hook: int


@part
def start(model: Model, plant: Plant, x: Floats) -> None:
    copy(x, plant.x, plant.states)
    plant.played, plant.taken_over = -1, 0
    plant.expires, plant.send_by = MAX_STEP, 0
    copy(model.resting, plant.resting, model.inputs)
    copy(model.resting, plant.held, model.inputs)
    copy(model.resting, plant.idle, model.inputs)
    for step in range(-1, model.input_delay):
        copy(model.resting, plant.acting[step & model.last], model.inputs)


@part
def push(plant: Plant, jump: Floats) -> bool:
    """Add a jump to the state, and return whether it is still within its limits."""
    within = True
    for i in range(plant.states):
        plant.x[i] += jump[i]
        within &= abs(plant.x[i]) <= plant.state_limit[i]
    return within


COMMANDED, APPLIED = range(2)  # the two inputs that a run records at each step


class Timing(NamedTuple):
    """What one run needs in order to act on arrival."""

    order_table: Floats3D
    takeovers: Integers2D  # each a tick, and the place of an input in the record
    record: Floats3D


@part
def _mean_and_push(model: Model, plant: Plant, timing: Timing, step: int, scratch: Scratch) -> None:
    """Write the step's mean input to `scratch.axis`, and what its order adds to `scratch.pull`."""
    table, mean, push, since = timing.order_table, scratch.axis, scratch.pull, 0
    for j in range(model.inputs):
        mean[j] = 0.0
    for i in range(plant.states):
        push[i] = 0.0
    while since < TICKS:
        until = min(timing.takeovers[plant.taken_over, 0] - step * TICKS, TICKS)
        for j in range(model.inputs):
            mean[j] += plant.held[j] * ((until - since) / TICKS)
        for i in range(plant.states):
            total = 0.0
            for j in range(model.inputs):
                total += (table[TICKS - since, i, j] - table[TICKS - until, i, j]) * plant.held[j]
            push[i] += total
        if until < TICKS:
            place = timing.takeovers[plant.taken_over, 1]
            copy(timing.record[place // 2, place % 2], plant.held, model.inputs)
            plant.taken_over += 1
        since = until


@part
def advance_plant(
    model: Model, plant: Plant, timing: Timing, step: int, load: Floats, w: Floats, scratch: Scratch
) -> None:
    """Move the plant one step on."""
    copy(plant.x, plant.before, plant.states)
    r = model.inputs
    if plant.on_arrival:
        _mean_and_push(model, plant, timing, step, scratch)
    for ahead in range(model.driving_steps):
        for j in range(r):
            u = (
                scratch.axis[j]
                if plant.on_arrival
                else plant.acting[(step + ahead) & model.last, j]
            )
            plant.driving[ahead * r + j] = u + load[j]
    if plant.advance_hook:
        call_python(plant.advance_hook, step)
    else:
        times(plant.drive, plant.driving, plant.states, model.driving_steps * r, scratch.push)
        move(plant.A, plant.x, scratch.push, plant.states, scratch.moved)
    for i in range(plant.states):
        plant.x[i] += w[i]
        if plant.on_arrival:
            plant.x[i] += scratch.pull[i]


@part
def measure(model: Model, plant: Plant, step: int, offset: Floats, v: Floats) -> bool:
    """Write the measurement, and return whether it and the state are far from overflowing."""
    if plant.measure_hook:
        call_python(plant.measure_hook, step)
    else:
        times(plant.C, plant.x, model.outputs, plant.states, plant.y)
    size = 0.0
    for i in range(model.outputs):
        plant.y[i] = plant.y[i] + offset[i] + v[i]
        size += abs(plant.y[i])
    for i in range(plant.states):
        size += abs(plant.x[i])
    return size < HUGE


@part
def sense(
    model: Model,
    update: Correction,
    plant: Plant,
    track: Belief,
    step: int,
    symbol: Integers,
    scratch: Scratch,
) -> bool:
    """Write the symbol for the measurement, and return whether it is an escape."""
    m = model.states
    for i in range(model.sent):
        scratch.y[i] = plant.y[model.output[i]]
    if model.zooming:
        if step:
            driven(model, plant.acting, step, scratch.push)
            move(model.A, track.mean, scratch.push, m, scratch.moved)
            track.zoom = max(0, track.zoom - model.narrowing)
        times(model.C_sent, track.mean, model.sent, m, scratch.predicted)
    escaped = quantize(model, step, update.start_level + track.zoom, scratch, symbol)
    if model.zooming:
        correct_track(model, update, track, symbol, step, scratch)
    return escaped


PREDICT, HOLD, ZERO = range(3)  # the fallbacks


@part
def actuate(
    model: Model,
    plant: Plant,
    plan: Floats,
    resting: Floats,
    expires: int,
    fallback: int,
    step: int,
    made: int,
) -> None:
    """Apply the `plan` of the newest command that has arrived, if it serves for this step."""
    r, age, u = model.inputs, step - made, plant.acting[(step + model.input_delay) & model.last]
    serves = made >= 0 and age * r < len(plan) and (fallback == PREDICT or made != plant.played)
    if serves:
        plant.expires = expires
    if step >= plant.expires:
        serves = False
        copy(plant.resting, plant.idle, r)
    plant.played, plant.ages[step & model.last] = made, age if serves else -1
    if not serves:
        copy(plant.idle, u, r)
        return
    for j in range(r):
        u[j], plant.resting[j] = plan[age * r + j], resting[j]
        if fallback == PREDICT:
            plant.idle[j] = resting[j]
        else:
            plant.idle[j] = u[j] if fallback == HOLD else plant.zero_input[j]
