"""`SourceModel` and `ZoomingSource`: which symbols may follow each path, and how probably.

No path holds an escape, and there is no list while the bins are zoomed out.
"""

import math
from typing import Annotated

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import LISTED_STEPS
from treeloop.controller.estimators.source_aided import MOST_SYMBOLS
from treeloop.controller.filters.source_model import LOG_FLOOR, PLAUSIBLE_STD

from ..arithmetic import parity, row_times, squared_distance
from ..compiling.pipeline import part
from ..observer.quantizer import dither, scale_of
from ..structs import SIDE, Correction, Counts, Model, Scratch, Vector

MOST_PATHS = 256
_MOST_BRANCHES = MOST_PATHS * MOST_SYMBOLS
States = Annotated[Floats, np.float64, (MOST_PATHS, SIDE)]


class Paths:
    """A list of guesses at the undecoded steps, each with its weight and its plant state."""

    count: int
    errors: Annotated[Integers, np.int64, (MOST_PATHS, LISTED_STEPS + 1)]  # path xor sent, by step
    log_weights: Annotated[Floats, np.float64, MOST_PATHS]
    rest: float
    rest_mean: Vector
    means: States
    centres: States


class Branches:
    """A list's settings, and all that its next step is chosen from."""

    list_size: int
    log_floor: float
    levels: int  # how many lists there are: the root, then one after each step
    root: int
    lost_from: int  # the oldest step at which a list that was used lacked the true path
    paths_lost: int
    # The decoder's equations on this step
    equations: int
    is_whole: bool  # whether they give all of its bits
    masks: Counts
    rows: Counts  # the decoder's, or −1 for a bit that is known
    solutions: Annotated[Integers, np.int64, MOST_SYMBOLS]
    solved: int  # how many there are, or 0 if the plausible symbols are fewer
    plausible: int
    unlisted: float
    # The paths, predicted
    rest_mean: Vector
    means: States
    centres: States
    count: int
    parents: Annotated[Integers, np.int64, _MOST_BRANCHES]
    symbols: Annotated[Integers, np.int64, _MOST_BRANCHES]
    totals: Annotated[Floats, np.float64, _MOST_BRANCHES]
    ranked: Annotated[Floats, np.float64, _MOST_BRANCHES]
    innovations: Annotated[Floats, np.float64, _MOST_BRANCHES * (SIDE // 2)]


@part
def count_plausible(model: Model, update: Correction, branches: Branches, scratch: Scratch) -> None:
    """Write each output's plausible bins to `scratch.counts`, and note the chance of all others."""
    counts, deviations, product = scratch.counts, scratch.axis, 1
    for i in range(model.sent):
        deviations[i] = update.std[i] / model.bin_width[i] / scale_of(update.start_level)
        reach = 2 * PLAUSIBLE_STD * deviations[i] + 2
        counts[i] = int(min(float(model.modulus[i]), reach))
        product *= counts[i]
    while product > MOST_SYMBOLS:
        widest = 0
        for i in range(model.sent):
            widest = i if counts[i] > counts[widest] else widest
        fewer = counts[widest] * 7 // 8
        product, counts[widest] = product // counts[widest] * fewer, fewer
    covered = 1.0
    for i in range(model.sent):
        if counts[i] < model.modulus[i]:
            covered *= math.erf(counts[i] / (deviations[i] * math.sqrt(8.0)))
    branches.plausible, branches.unlisted = product, 1 - covered


@part
def _lay_lattices(
    model: Model, branches: Branches, path: int, step: int, level: int, scratch: Scratch
) -> None:
    """Write one path's bins to `scratch`, by output.

    `pull` gets the bin's width, `predicted` the prediction in dithered bins, `lowest` the first bin
    within reach, and `y` the first of the plausible bins.
    """
    scale = scale_of(level)
    for i in range(model.sent):
        width = scratch.pull[i] = model.bin_width[i] * scale
        predicted = row_times(model.C_sent, i, branches.means[path], model.states) / width
        placing = scratch.predicted[i] = predicted + dither(model, step, i)
        scratch.y[i] = np.floor(placing + 0.5 - scratch.counts[i] / 2)
        if model.has_set:
            placing = row_times(model.C_sent, i, branches.centres[path], model.states) / width
        scratch.lowest[i] = math.floor(placing + 0.5 - model.modulus[i] / 2)


@part
def _plausible(model: Model, place: int, scratch: Scratch) -> int:
    """Return the symbol at this place among the plausible bins. The last output counts fastest."""
    symbol = 0
    for i in range(model.sent - 1, -1, -1):
        index, place = int(scratch.y[i]) + place % scratch.counts[i], place // scratch.counts[i]
        symbol |= index % model.modulus[i] << model.shift[i]
    return symbol


@part
def _log_probability(
    model: Model, update: Correction, symbol: int, k: int, scratch: Scratch
) -> float:
    """Return the log of a symbol's probability, and leave its innovation in `scratch`."""
    for i in range(model.sent):
        lowest, modulus = scratch.lowest[i], model.modulus[i]
        above = ((symbol >> model.shift[i] & model.mask[i]) - lowest) % modulus
        apart = above + (lowest + 0.5 - scratch.predicted[i])
        scratch.innovation[i] = apart * scratch.pull[i]
    distance = squared_distance(update.whiten, scratch.innovation, model.sent)
    return max(update.log_peak - distance / 2, LOG_FLOOR - k * math.log(2.0))


@part
def branch(
    model: Model,
    update: Correction,
    branches: Branches,
    path: int,
    log_weight: float,
    offset: int,
    step: int,
    k: int,
    scratch: Scratch,
) -> None:
    """Add the symbols of one path that satisfy the equations, as `offset` does."""
    _lay_lattices(model, branches, path, step, update.start_level, scratch)
    escape = int(model.mask[model.escape_field] << model.shift[model.escape_field])
    for place in range(branches.solved or branches.plausible):
        broken = 0
        if branches.solved:
            symbol = branches.solutions[place] ^ offset
        else:
            symbol = _plausible(model, place, scratch)
            for each in range(branches.equations):
                broken |= parity((symbol ^ offset) & branches.masks[each])
        if broken or (model.zooming and symbol & escape == escape):
            continue
        new, branches.count = branches.count, branches.count + 1
        branches.parents[new], branches.symbols[new] = path, symbol
        branches.totals[new] = log_weight + _log_probability(model, update, symbol, k, scratch)
        for i in range(model.sent):
            branches.innovations[new * model.sent + i] = scratch.innovation[i]
