"""`Plant`, `Quantizer` and `Actuator`."""

from typing import Annotated

import numpy as np

from treeloop.common.arrays import Floats, Integers

from ..arithmetic import copy, driven, move, times
from ..compiling.calls import call_python
from ..compiling.pipeline import part
from ..structs import HUGE, RING, SIDE, Belief, Correction, Inputs, Matrix, Model, Scratch, Vector
from .quantizer import correct_track, quantize


class Plant:
    """The true plant, what its cost is, and where it is now."""

    states: int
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
    zero_input: Vector
    played: int  # the step of the last command that was applied
    driving: Annotated[Floats, np.float64, 2 * SIDE]  # all inputs of a step, with the load
    # For a user's class: the `id` of a function that replaces x, and of one that writes y
    advance_hook: int
    measure_hook: int


@part
def start(model: Model, plant: Plant, x: Floats) -> None:
    copy(x, plant.x, plant.states)
    plant.played = -1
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


@part
def advance_plant(
    model: Model, plant: Plant, step: int, load: Floats, w: Floats, scratch: Scratch
) -> None:
    """Move the plant one step on."""
    copy(plant.x, plant.before, plant.states)
    r = model.inputs
    for ahead in range(model.driving_steps):
        for j in range(r):
            plant.driving[ahead * r + j] = plant.acting[(step + ahead) & model.last, j] + load[j]
    if plant.advance_hook:
        call_python(plant.advance_hook, step)
    else:
        times(plant.drive, plant.driving, plant.states, model.driving_steps * r, scratch.push)
        move(plant.A, plant.x, scratch.push, plant.states, scratch.moved)
    for i in range(plant.states):
        plant.x[i] += w[i]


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
    model: Model, plant: Plant, plan: Floats, resting: Floats, fallback: int, step: int, made: int
) -> None:
    """Apply the `plan` of the newest command that has arrived, if it serves for this step."""
    r, age, u = model.inputs, step - made, plant.acting[(step + model.input_delay) & model.last]
    serves = made >= 0 and age * r < len(plan) and (fallback == PREDICT or made != plant.played)
    plant.played, plant.ages[step & model.last] = made, age if serves else -1
    for j in range(r):
        u[j] = plan[age * r + j] if serves else plant.idle[j]
        if serves and fallback == PREDICT:
            plant.idle[j] = resting[j]
        elif serves:
            plant.idle[j] = u[j] if fallback == HOLD else plant.zero_input[j]
