"""`SoftDecisions`: the posterior over one step's bins, folded into one Gaussian."""

import math
from typing import Annotated

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.controller.estimators.soft import MOST_BINS
from treeloop.controller.filters.source_model import PLAUSIBLE_STD

from ..arithmetic import parity, row_times, sandwich, squared_distance, times
from ..compiling.pipeline import part
from ..observer.quantizer import packed
from ..structs import SIDE, Belief, Correction, Model, Scratch
from .decoders import Decoder


class Bins:
    """Those that agree with a packet."""

    count: int
    weights: Annotated[Floats, np.float64, MOST_BINS]
    innovations: Annotated[Floats, np.float64, (MOST_BINS, SIDE)]


@part
def _agrees(decoder: Decoder, blocks: Integers, erased: Flags, step: int, error: int) -> bool:
    """Return whether a symbol that differs from the sent one by `error` fits what arrived."""
    if error & ~decoder.unknown[step & decoder.last]:
        return False
    for i in range(decoder.n - decoder.k):
        if not erased[decoder.k + i] and parity(blocks[0, i, 0] & error):
            return False
    return True


@part
def list_bins(
    model: Model,
    decoder: Decoder,
    blocks: Integers,
    erased: Flags,
    step: int,
    update: Correction,
    belief: Belief,
    bins: Bins,
    scratch: Scratch,
) -> bool:
    """List the plausible bins that fit a packet. Return false if there are too many, or none."""
    times(model.C_sent, belief.mean, model.sent, model.states, scratch.predicted)
    total, bins.count = 1, 0
    for i in range(model.sent):
        width = model.bin_width[i]
        count = int(min(2.0 * MOST_BINS, 2 * PLAUSIBLE_STD * (update.std[i] / width) + 2))
        total = min(total * count, 2 * MOST_BINS)
        scratch.counts[i] = count
        scratch.lowest[i] = math.floor(scratch.predicted[i] / width + 0.5 - count / 2)
    sent = packed(model, decoder.sent[step & decoder.last])
    for place in range(total if total <= MOST_BINS else 0):
        symbol, left = 0, place
        for i in range(model.sent):
            index, left = scratch.lowest[i] + left % scratch.counts[i], left // scratch.counts[i]
            symbol |= (index & model.mask[i]) << model.shift[i]
            scratch.innovation[i] = (index + 0.5) * model.bin_width[i] - scratch.predicted[i]
        if _agrees(decoder, blocks, erased, step, symbol ^ sent):
            distance = squared_distance(update.whiten, scratch.innovation, model.sent)
            bins.weights[bins.count] = -distance / 2
            for i in range(model.sent):
                bins.innovations[bins.count, i] = scratch.innovation[i]
            bins.count += 1
    return bins.count > 0


@part
def fold_bins(
    model: Model, update: Correction, belief: Belief, bins: Bins, scratch: Scratch
) -> None:
    """Correct a belief by the mean and the scatter of the listed bins."""
    m, sent, mean, scatter = model.states, model.sent, scratch.innovation, scratch.square
    top, total = -math.inf, 0.0
    for each in range(bins.count):
        top = max(top, bins.weights[each])
    for each in range(bins.count):
        bins.weights[each] = math.exp(bins.weights[each] - top)
        total += bins.weights[each]
    for i in range(sent):
        mean[i] = 0.0
        for each in range(bins.count):
            mean[i] += bins.weights[each] / total * bins.innovations[each, i]
        for j in range(i + 1):
            moment = 0.0
            for each in range(bins.count):
                apart = bins.innovations[each, i] - mean[i]
                moment += bins.weights[each] * apart * (bins.innovations[each, j] - mean[j])
            scatter[i, j] = scatter[j, i] = moment / total
    sandwich(update.gain, scatter, m, sent, scratch.half, belief.matrix)
    for i in range(m):
        belief.mean[i] += row_times(update.gain, i, mean, sent)
        for j in range(m):
            belief.matrix[i, j] += update.covariance[i, j]
