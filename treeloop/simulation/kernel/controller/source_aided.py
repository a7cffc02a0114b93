"""`ListOverErasures`: the list of paths through the steps that are not decoded yet."""

import math
from collections.abc import Sequence

from treeloop.common.arrays import Floats
from treeloop.common.limits import LISTED_STEPS
from treeloop.controller.estimators.source_aided import BRANCHES_PER_PATH
from treeloop.controller.filters.zooming_source import ESCAPE_AT_REST

from ..arithmetic import driven, move, parity, row_times
from ..compiling.pipeline import part
from ..observer.quantizer import packed
from ..structs import Belief, Correction, Model, Scratch
from .decoders import Decoder
from .filters import place_in_table
from .machine import Controller
from .paths import grow, log_sum
from .source_model import Branches, Paths, branch, count_plausible

NOT_LOST = 2**62


@part
def _gather_equations(decoder: Decoder, step: int, branches: Branches) -> int:
    count = 0
    for i in range(decoder.k):
        if not decoder.unknown[step & decoder.last] >> i & 1:
            branches.masks[count], branches.rows[count] = 1 << i, -1
            count += 1
    branches.is_whole = count == decoder.k
    for row in range(decoder.count):
        if decoder.pivot_word[row] == step:
            branches.masks[count], branches.rows[count] = (
                decoder.rows[row, step & decoder.last],
                row,
            )
            count += 1
    branches.equations = count
    return count


@part
def _solve(branches: Branches, k: int) -> None:
    """List in `branches.solutions` every symbol that has even parity under all the masks."""
    branches.solutions[0], branches.solved = 0, 1
    for i in range(k):
        vector, free = 1 << i, True
        for each in range(branches.equations):
            mask = branches.masks[each]
            free &= mask & -mask != 1 << i
            vector |= mask & -mask if mask >> i & 1 else 0
        if free:
            for each in range(branches.solved):
                branches.solutions[branches.solved + each] = branches.solutions[each] ^ vector
            branches.solved *= 2


@part
def _offset(
    decoder: Decoder, branches: Branches, errors: Sequence[int], step: int, sent: int
) -> int:
    """Return the pivot bits to set, so that a symbol satisfies the equations after a path."""
    offset = 0
    for each in range(branches.equations):
        mask, row = branches.masks[each], branches.rows[each]
        word = mask & sent
        for older in range(decoder.prefix, step if row >= 0 else 0):
            word ^= decoder.rows[row, older & decoder.last] & errors[older - decoder.prefix]
        offset |= (mask & -mask) * parity(word)
    return offset


@part
def _predict(model: Model, paths: Paths, push: Floats, branches: Branches) -> None:
    m = model.states
    for i in range(m):
        branches.rest_mean[i] = row_times(model.A, i, paths.rest_mean, m) + push[i]
    for path in range(paths.count):
        for i in range(m):
            branches.means[path, i] = row_times(model.A, i, paths.means[path], m) + push[i]
        for i in range(m if model.has_set else 0):
            branches.centres[path, i] = row_times(model.A, i, paths.centres[path], m) + push[i]


@part
def _extend(
    model: Model,
    update: Correction,
    decoder: Decoder,
    paths: Paths,
    acting: Floats,
    step: int,
    branches: Branches,
    grown: Paths,
    scratch: Scratch,
) -> None:
    """Write to `grown` the paths one step longer, by the symbols that the equations allow."""
    if step:
        driven(model, acting, step, scratch.push)
        _predict(model, paths, scratch.push, branches)
    else:
        for i in range(model.states):
            branches.means[0, i] = branches.centres[0, i] = branches.rest_mean[i] = model.x0[i]
    count_plausible(model, update, branches, scratch)
    equations, k = _gather_equations(decoder, step, branches), decoder.k
    branches.solved = branches.count = 0
    if 1 << (k - equations) <= branches.plausible:
        _solve(branches, k)
        branches.unlisted = 0.0
    if model.zooming:
        branches.unlisted += ESCAPE_AT_REST
    sent = packed(model, decoder.sent[step & decoder.last])
    for path in range(paths.count):
        offset = _offset(decoder, branches, paths.errors[path], step, sent)
        log_weight = paths.log_weights[path] + equations * math.log(2.0)
        branch(model, update, branches, path, log_weight, offset, step, k, scratch)
    size = branches.list_size * BRANCHES_PER_PATH // branches.plausible
    size = min(branches.list_size, max(8, size))
    grow(model, update, paths, branches, size, step - decoder.prefix, sent, grown, scratch)


@part
def _set_root(model: Model, anchor: Belief, root: Paths) -> None:
    root.count, root.rest, root.log_weights[0] = 1, 0.0, 0.0
    for i in range(model.states):
        root.means[0, i] = root.rest_mean[i] = anchor.mean[i]
        root.centres[0, i] = anchor.centre[i]


@part
def _true_steps(paths: Paths, steps: int) -> int:
    """Return for how many of its `steps` some path of the list is the true one, or −1 if empty."""
    most = -1
    for path in range(paths.count):
        right = 0
        while right < steps and not paths.errors[path, right]:
            right += 1
        most = max(most, right)
    return most


@part
def _mean(
    model: Model,
    paths: Paths,
    falls_back: bool,
    acting: Floats,
    end: int,
    now: int,
    out: Floats,
    scratch: Scratch,
) -> None:
    """Replace the plain filter's mean in `out` by that of the paths, which reach up to `end`."""
    if falls_back and not paths.count:
        return
    mean, listed = scratch.pull, log_sum(paths.log_weights, paths.count) if falls_back else 0.0
    for i in range(model.states):
        mean[i] = 0.0 if falls_back else paths.rest * paths.rest_mean[i]
    for path in range(paths.count):
        weight = math.exp(paths.log_weights[path] - listed)
        for i in range(model.states):
            mean[i] += weight * paths.means[path, i]
    for step in range(max(0, end - 1), now):
        driven(model, acting, step + 1, scratch.push)
        move(model.A, mean, scratch.push, model.states, scratch.moved)
    for i in range(model.states):
        out[i] = mean[i] + paths.rest * (out[i] - mean[i]) if falls_back else mean[i]


@part
def estimate_by_list(
    model: Model,
    updates: Sequence[Correction],
    decoder: Decoder,
    controller: Controller,
    after: Sequence[Belief],
    lists: Sequence[Paths],
    branches: Branches,
    changed: int,
    now: int,
    scratch: Scratch,
) -> None:
    """Replace the controller's estimate by the list's mean, while some step is not decoded."""
    prefix, levels = decoder.prefix, branches.levels
    anchor, acting, out = after[(prefix - 1) & decoder.last], controller.acting, controller.estimate
    if branches.root < prefix:
        branches.paths_lost += branches.lost_from < prefix
        branches.root, branches.lost_from, levels = prefix, NOT_LOST, 0
    is_zoomed = anchor.zoom > model.narrowing
    if is_zoomed or not 0 < now + 1 - prefix <= LISTED_STEPS:
        branches.levels = 0
        return
    if not levels:
        _set_root(model, anchor, lists[0])
    levels, last = max(1, min(levels, changed - prefix + 1)), now
    while last >= prefix + levels - 1 and not _gather_equations(decoder, last, branches):
        last -= 1
    while prefix + levels - 1 <= last and lists[levels - 1].count:
        step, paths = prefix + levels - 1, lists[levels - 1]
        update = updates[place_in_table(model, len(updates), step)]
        _extend(model, update, decoder, paths, acting, step, branches, lists[levels], scratch)
        levels += 1
    branches.levels, paths = levels, lists[levels - 1]
    right = _true_steps(paths, levels - 1)
    if right < levels - 1:
        branches.lost_from = min(branches.lost_from, prefix + right)
    falls_back = False
    for step in range(prefix, now + 1):
        falls_back |= not decoder.unknown[step & decoder.last]
    _mean(model, paths, falls_back, acting, prefix + levels - 1, now, out, scratch)
