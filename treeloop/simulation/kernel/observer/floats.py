"""`FloatPacker`. A symbol is the numbers themselves, rounded as a float of their size would be."""

import math

import numpy as np

from common.arrays import Floats

from ..arithmetic import copy, move, part, times
from ..structs import LAST, Belief, Model, Scratch
from .plant import Plant
from .quantizer import pull_towards


@part
def is_silent(model: Model, plant: Plant, last_sent: Floats, step: int) -> bool:
    """Return whether no output has moved far enough. If one has, this is the last one sent."""
    silent = step > 0
    for i in range(model.outputs):
        silent &= not abs(plant.y[i] - last_sent[i]) > model.threshold[i]
    if not silent:
        copy(plant.y, last_sent, model.outputs)
    return silent


@part
def pack(
    model: Model,
    gain: Floats,
    plant: Plant,
    track: Belief,
    step: int,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Write this step's floats to `out`, and return whether one overflowed."""
    copy(plant.y, scratch.y, model.outputs)
    if model.sends_estimate:
        if step:
            u = plant.acting[(step - 1) & LAST]
            times(model.B, u, model.states, model.inputs, scratch.push)
            move(model.A, track.mean, scratch.push, model.states, scratch.moved)
        pull_towards(model, gain, track.mean, scratch)
        copy(track.mean, scratch.y, model.states)
    overflowed = False
    for i in range(model.floats):
        value = min(max(scratch.y[i], -model.largest_float), model.largest_float)
        overflowed |= value != scratch.y[i]
        exponent = max(math.frexp(value)[1], model.least_exponent) - model.digits
        out[i] = math.ldexp(np.rint(math.ldexp(value, -exponent)), exponent)
    return overflowed
