"""`FloatPacker`. A symbol is the numbers themselves, rounded as a float of their size would be."""

import math

import numpy as np

from treeloop.common.arrays import Floats

from ..arithmetic import copy, driven, move
from ..compiling.pipeline import part
from ..structs import Belief, Model, Scratch
from .plant import Plant
from .quantizer import pull_towards


@part
def is_silent(model: Model, plant: Plant, last_sent: Floats, step: int) -> bool:
    """Return whether no output has moved far enough. If one has, this is the last one sent."""
    silent = step < plant.send_by
    for i in range(model.outputs):
        silent &= not abs(plant.y[i] - last_sent[i]) > model.threshold[i]
    if not silent:
        copy(plant.y, last_sent, model.outputs)
        plant.send_by = step + model.heartbeat
    return silent


@part
def filter_at_sensor(
    model: Model, gain: Floats, plant: Plant, track: Belief, step: int, scratch: Scratch
) -> None:
    """Bring the sensor's own estimate up to this step's measurement."""
    if step:
        driven(model, plant.acting, step, scratch.push)
        move(model.A, track.mean, scratch.push, model.states, scratch.moved)
    copy(plant.y, scratch.y, model.outputs)
    pull_towards(model, gain, track.mean, scratch)


@part
def pack(model: Model, numbers: Floats, out: Floats) -> bool:
    """Write the numbers to `out` as floats, and return whether one overflowed."""
    overflowed = False
    for i in range(model.floats):
        value = min(max(numbers[i], -model.largest_float), model.largest_float)
        overflowed |= value != numbers[i]
        exponent = max(math.frexp(value)[1], model.least_exponent) - model.digits
        out[i] = math.ldexp(np.rint(math.ldexp(value, -exponent)), exponent)
    return overflowed
