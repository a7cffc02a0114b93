"""`Lattice`, `Zoom` and `Tracker`. The paper's lattice is a zoom without dither or escapes.

A symbol is an array with a field for each output. An escape has its top value in one of them.
"""

import math

from treeloop.common.arrays import Floats, Integers
from treeloop.common.coding.zoom import LEVELS_PER_OCTAVE, MARGIN_BINS
from treeloop.common.limits import MAX_OUTPUTS, MAX_ZOOM_LEVEL

from ..arithmetic import row_times, times
from ..compiling.pipeline import part
from ..structs import Belief, Correction, Model, Scratch

_WORD = 2**32 - 1


@part
def scale_of(level: int) -> float:
    if not level:
        return 1.0
    return math.ldexp(1 + level % LEVELS_PER_OCTAVE / LEVELS_PER_OCTAVE, level // LEVELS_PER_OCTAVE)


@part
def dither(model: Model, step: int, position: int) -> float:
    if not model.zooming:
        return 0.0
    word = (step * MAX_OUTPUTS + position + 1) & _WORD
    for _ in range(2):
        word = word * 0x9E3779B1 & _WORD
        word ^= word >> 15
    return (word * 0x9E3779B1 & _WORD) / (_WORD + 1)


@part
def quantize(model: Model, step: int, level: int, scratch: Scratch, symbol: Integers) -> bool:
    """Write the symbol for `scratch.y` around `scratch.predicted`. Return true for an escape."""
    scale, escaped = scale_of(level), False
    for i in range(model.sent):
        width, offset = model.bin_width[i] * scale, dither(model, step, i)
        index = math.floor(scratch.y[i] / width + offset)
        symbol[i] = index % model.modulus[i]
        from_prediction = index + 0.5 - (scratch.predicted[i] / width + offset)
        escaped |= model.zooming and abs(from_prediction) > model.modulus[i] / 2 - MARGIN_BINS
    if escaped:
        for i in range(model.sent):
            symbol[i] = model.mask[i] if i == model.escape_field else 0
    return escaped


@part
def packed(model: Model, symbol: Integers) -> int:
    """Return a symbol as one word, for the lists, which take no more bits than that."""
    word = 0
    for i in range(model.sent):
        word |= symbol[i] << model.shift[i]
    return word


@part
def place(
    model: Model, symbol: Integers, around: Floats, step: int, level: int, scratch: Scratch
) -> bool:
    """Write the prediction from `around` and the bins' centres to `scratch`.

    Returns false for an escape, which has no bins.
    """
    if model.zooming and symbol[model.escape_field] == model.mask[model.escape_field]:
        return False
    times(model.C_sent, around, model.sent, model.states, scratch.predicted)
    scale = scale_of(level)
    for i in range(model.sent):
        width = model.bin_width[i] * scale
        offset = dither(model, step, i)
        modulus = model.modulus[i]
        lowest = math.floor(scratch.predicted[i] / width + offset + 0.5 - modulus / 2)
        scratch.y[i] = (lowest + (symbol[i] - lowest) % modulus + 0.5 - offset) * width
    return True


@part
def pull_towards(model: Model, gain: Floats, mean: Floats, scratch: Scratch) -> None:
    """Add gain · (y − C mean) to `mean`."""
    for i in range(model.sent):
        scratch.innovation[i] = scratch.y[i] - row_times(model.C_sent, i, mean, model.states)
    for i in range(model.states):
        mean[i] += row_times(gain, i, scratch.innovation, model.sent)


@part
def widened(model: Model, zoom: int) -> int:
    return min(MAX_ZOOM_LEVEL, zoom + model.widening + model.narrowing)


@part
def correct_track(
    model: Model, update: Correction, track: Belief, symbol: Integers, step: int, scratch: Scratch
) -> None:
    if place(model, symbol, track.mean, step, update.start_level + track.zoom, scratch):
        pull_towards(model, update.gain, track.mean, scratch)
    else:
        track.zoom = widened(model, track.zoom)
