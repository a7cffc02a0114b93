"""`Paths.grow`: keep the best branches, and fold the others into the rest."""

import math

from treeloop.common.arrays import Floats
from treeloop.controller.decoders.paths import SMALLEST, TIE

from ..arithmetic import row_times
from ..compiling.pipeline import part
from ..structs import Correction, Model, Scratch
from .source_model import Branches, Paths


@part
def _ranked(branches: Branches, count: int, rank: int) -> float:
    """Return the value of this rank, from the largest down, by Hoare's selection in `ranked`."""
    values, low, high = branches.ranked, 0, count - 1
    while low < high:
        middle, i, j = values[rank], low, high
        while i <= j:
            while values[i] > middle:
                i += 1
            while values[j] < middle:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return float(values[rank])


@part
def _likeliest(branches: Branches, least: float, size: int) -> tuple[float, int]:
    """Return the weight at the edge of the list, and how many that tie with it have room."""
    count = 0
    for each in range(branches.count):
        if branches.totals[each] > least:
            branches.ranked[count] = branches.totals[each]
            count += 1
    if count <= size:
        return -math.inf, 0
    edge, room = _ranked(branches, count, size - 1), size
    for each in range(count):
        room -= branches.ranked[each] > edge + TIE
    return edge, room


@part
def _keep(
    model: Model, update: Correction, branches: Branches, each: int, grown: Paths, scratch: Scratch
) -> None:
    """Add one branch to the grown list, with its state corrected as `SourceModel` does."""
    m, sent, parent, new = model.states, model.sent, branches.parents[each], grown.count
    for i in range(sent):
        scratch.innovation[i] = branches.innovations[each * sent + i]
    for i in range(m):
        pull = row_times(update.gain, i, scratch.innovation, sent)
        grown.means[new, i] = branches.means[parent, i] + pull
    if model.has_set:
        for i in range(sent):
            for j in range(m):
                apart = branches.means[parent, j] - branches.centres[parent, j]
                scratch.innovation[i] += model.C_sent[i, j] * apart
        for i in range(m):
            pull = row_times(model.box_gain, i, scratch.innovation, sent)
            grown.centres[new, i] = branches.centres[parent, i] + pull
    grown.log_weights[new], grown.count = branches.totals[each], new + 1


@part
def log_sum(log_weights: Floats, count: int) -> float:
    top, total = -math.inf, 0.0
    for each in range(count):
        top = max(top, log_weights[each])
    for each in range(count if top > -math.inf else 0):
        total += math.exp(log_weights[each] - top)
    return top + math.log(total) if total else top


@part
def _share_gain(paths: Paths, branches: Branches) -> None:
    """Take from the branches what they gain over chance, which the dropped paths would too."""
    gain = log_sum(branches.totals, branches.count) - log_sum(paths.log_weights, paths.count)
    for each in range(branches.count):
        branches.totals[each] -= max(gain, 0.0)


@part
def grow(
    model: Model,
    update: Correction,
    paths: Paths,
    branches: Branches,
    size: int,
    depth: int,
    sent_symbol: int,
    grown: Paths,
    scratch: Scratch,
) -> None:
    """Write the best `size` branches to `grown`. The old `paths` are `depth` steps long."""
    if branches.is_whole and paths.rest:
        _share_gain(paths, branches)
    best, outside = -math.inf, paths.rest
    for each in range(branches.count):
        best = max(best, branches.totals[each])
    for path in range(paths.count):
        outside += branches.unlisted * math.exp(paths.log_weights[path])
    top, least = max(best, math.log(outside + SMALLEST)), best + branches.log_floor
    edge, room = _likeliest(branches, least, size)
    scale, leaving = math.exp(min(-top, 700.0)), branches.ranked
    for path in range(paths.count):
        leaving[path] = branches.unlisted * math.exp(paths.log_weights[path]) * scale
    for i in range(model.sent):
        scratch.pull[i] = 0.0
    grown.count, grown.rest, listed = 0, outside * scale, 0.0
    for each in range(branches.count):
        total, parent = branches.totals[each], branches.parents[each]
        weight, tied = math.exp(total - top), edge - TIE <= total <= edge + TIE
        if total > least and (total > edge + TIE or (tied and room > 0)):
            for step in range(depth):
                grown.errors[grown.count, step] = paths.errors[parent, step]
            grown.errors[grown.count, depth] = branches.symbols[each] ^ sent_symbol
            _keep(model, update, branches, each, grown, scratch)
            listed, room = listed + weight, room - tied
        else:
            grown.rest += weight
            leaving[parent] += weight
            for i in range(model.sent):
                scratch.pull[i] += weight * branches.innovations[each * model.sent + i]
    for i in range(model.states):
        total = paths.rest * scale * branches.rest_mean[i]
        total += row_times(update.gain, i, scratch.pull, model.sent)
        for path in range(paths.count):
            total += leaving[path] * branches.means[path, i]
        grown.rest_mean[i] = total / grown.rest if grown.rest > 1e-200 else branches.rest_mean[i]
    everything = max(listed + grown.rest, SMALLEST)
    for path in range(grown.count):
        grown.log_weights[path] -= top + math.log(everything)
    grown.rest = grown.rest / everything if grown.count else 1.0
