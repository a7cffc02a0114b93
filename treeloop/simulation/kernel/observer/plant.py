"""`Plant`, `Quantizer` and `Actuator`."""

from common.arrays import Floats, Integers

from ..arithmetic import move, part, row_times, times
from ..structs import LAST, Belief, Correction, Inputs, Model, Scratch, Vector
from .quantizer import correct_track, quantize


class Plant:
    x: Vector
    y: Vector  # the outputs that are sent
    acting: Inputs  # by the step in which they move the plant


@part
def start(model: Model, plant: Plant, x: Floats) -> None:
    for i in range(model.states):
        plant.x[i] = x[i]
    for step in range(model.input_delay):
        for j in range(model.inputs):
            plant.acting[step, j] = 0.0


@part
def push(model: Model, plant: Plant, jump: Floats) -> bool:
    """Add a jump to the state, and return whether it is still within its limits."""
    within = True
    for i in range(model.states):
        plant.x[i] += jump[i]
        within &= abs(plant.x[i]) <= model.state_limit[i]
    return within


@part
def advance_plant(model: Model, plant: Plant, step: int, w: Floats, scratch: Scratch) -> None:
    """Move the plant one step on, and leave B u in `scratch.push`."""
    times(model.B, plant.acting[step & LAST], model.states, model.inputs, scratch.push)
    move(model.A, plant.x, scratch.push, model.states, scratch.moved)
    for i in range(model.states):
        plant.x[i] += w[i]


@part
def sense(
    model: Model,
    update: Correction,
    plant: Plant,
    track: Belief,
    step: int,
    v: Floats,
    symbol: Integers,
    scratch: Scratch,
) -> bool:
    """Measure, write the symbol, and return whether it is an escape."""
    m = model.states
    for i in range(model.sent):
        plant.y[i] = scratch.y[i] = row_times(model.C_sent, i, plant.x, m) + v[model.output[i]]
    if model.zooming:
        if step:
            times(model.B, plant.acting[(step - 1) & LAST], m, model.inputs, scratch.push)
            move(model.A, track.mean, scratch.push, m, scratch.moved)
            track.zoom = max(0, track.zoom - model.narrowing)
        times(model.C_sent, track.mean, model.sent, m, scratch.predicted)
    escaped = quantize(model, step, update.start_level + track.zoom, scratch, symbol)
    if model.zooming:
        correct_track(model, update, track, symbol, step, scratch)
    return escaped


@part
def actuate(model: Model, plant: Plant, plans: Floats, horizon: int, step: int, made: int) -> None:
    """Apply the newest command that has arrived, if it reaches as far as this step."""
    age = step - made
    reaches = made >= 0 and age <= horizon
    for j in range(model.inputs):
        u = plans[made & LAST, age * model.inputs + j] if reaches else 0.0
        plant.acting[(step + model.input_delay) & LAST, j] = u
