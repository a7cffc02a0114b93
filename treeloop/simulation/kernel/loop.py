"""The parts tied together, as `treeloop.simulation.engine` ties the machines."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from common.arrays import Floats, Integers
from treeloop.simulation.kernel.arithmetic import copy, entry, inlined, part
from treeloop.simulation.kernel.controller.decoders import MOST_ROWS, Decoder, Flags, advance
from treeloop.simulation.kernel.controller.filters import place_in_table, set_initial
from treeloop.simulation.kernel.controller.law import Law
from treeloop.simulation.kernel.controller.machine import Controller, command, replay, take_report
from treeloop.simulation.kernel.controller.soft import Bins
from treeloop.simulation.kernel.controller.source_aided import estimate_by_list
from treeloop.simulation.kernel.controller.source_model import Branches, Paths
from treeloop.simulation.kernel.observer.plant import (
    Plant,
    actuate,
    advance_plant,
    push,
    sense,
    start,
)
from treeloop.simulation.kernel.scoring.audit import outside_set, overrun
from treeloop.simulation.kernel.scoring.reference import Sensor, Timetable, ideal_loop, score_stage
from treeloop.simulation.kernel.structs import LAST, RING, Belief, Correction, Model, Scratch

# How a run ends. The last two ask the caller to run it again: with more of the code, or elsewhere.
COMPLETED, DIVERGED, NEEDS_BLOCKS, NEEDS_ENGINE = range(4)
STATUS, STEPS, MEMORY, OUTSIDE, CHECKED, ESCAPES, OVERRUN_STEP, PATHS_LOST = COUNTS = range(8)


class Parts(NamedTuple):
    model: Model
    updates: Sequence[Correction]
    plant: Plant
    track: Belief
    decoder: Decoder
    controller: Controller
    law: Law
    after: Sequence[Belief]
    lists: Sequence[Paths]
    branches: Branches
    bins: Bins
    scratch: Scratch


class Drawn(NamedTuple):
    """By run, then by step. The last three name the newest step whose message has arrived."""

    x0: Floats
    w: Floats
    v: Floats
    erased: Flags
    due: Integers  # when the packet arrives
    heard: Integers
    acked: Integers
    commanded: Integers


class Played(NamedTuple):
    """By run."""

    counts: Integers
    lags: Integers
    stages: Floats


@part
def _begin(parts: Parts, x0: Floats, counts: Integers) -> None:
    model, decoder, branches = parts.model, parts.decoder, parts.branches
    start(model, parts.plant, x0)
    set_initial(model, parts.track)
    set_initial(model, parts.after[LAST])
    for step in range(model.input_delay):
        for j in range(model.inputs):
            parts.controller.acting[step, j] = 0.0
    decoder.prefix, decoder.newest_decoded, decoder.count = 0, -1, 0
    parts.controller.known = branches.levels = branches.paths_lost = 0
    for i in range(len(counts)):
        counts[i] = -1 if i == OVERRUN_STEP else 0


@part
def _room(model: Model, controller: Controller, decoder: Decoder, blocks: int, step: int) -> int:
    """COMPLETED if the rings and the code reach as far back as this step may look."""
    span = step + 1 - decoder.prefix if decoder.tree else decoder.patience + 1
    inputs = max(span, step + 1 - controller.known) + model.input_delay + controller.lead
    if max(span * decoder.words, inputs) >= RING - 1 or decoder.count + decoder.n >= MOST_ROWS:
        return NEEDS_ENGINE
    return NEEDS_BLOCKS if decoder.tree and span > blocks else COMPLETED


@part
def _audit(
    model: Model, plant: Plant, belief: Belief, sure: bool, counts: Integers, scratch: Scratch
) -> None:
    """A set promises nothing unless the controller is `sure` of the inputs."""
    if model.has_set and sure:
        counts[CHECKED] += 1
        counts[OUTSIDE] += outside_set(model, plant.x, belief, scratch)


@inlined
def _play(
    parts: Parts, timetable: Timetable, blocks: Integers, drawn: Drawn, run: int, played: Played
) -> int:
    (
        model,
        updates,
        plant,
        track,
        decoder,
        controller,
        law,
        after,
        lists,
        branches,
        bins,
        scratch,
    ) = parts
    counts, lags, erased, base = played.counts[run], played.lags[run], drawn.erased[run], 0
    for step in range(len(lags)):
        # The observer
        if not push(model, plant, timetable.pushes[step]):
            return DIVERGED if step else NEEDS_ENGINE
        status = _room(model, controller, decoder, len(blocks), step)
        if status != COMPLETED:
            return status
        update, symbol = (
            updates[place_in_table(model, len(updates), step)],
            decoder.sent[step & LAST],
        )
        v, target = drawn.v[run, step], timetable.targets[step]
        counts[ESCAPES] += sense(model, update, plant, track, step, v, symbol, scratch)
        acked = drawn.acked[run, step]
        base = max(
            base, step + 1 - decoder.max_memory, acked + 1 - lags[acked] if acked >= 0 else 0
        )
        decoder.base[step & LAST], counts[MEMORY] = base, max(counts[MEMORY], step + 1 - base)

        # The controller
        until = max(0, drawn.heard[run, step]) if controller.loses_headers else step
        changed, prefix = take_report(model, controller, plant.acting, until, step), decoder.prefix
        changed = min(changed, advance(decoder, blocks, step, erased, drawn.due[run]))
        first = min(changed, prefix) if decoder.prefix > prefix else changed
        replay(
            model, controller, decoder, blocks, erased, updates, after, bins, first, step, scratch
        )
        belief, anchor = after[step & LAST], after[(decoder.prefix - 1) & LAST]
        acting, mean = controller.acting, controller.estimate
        copy(belief.mean, mean, model.states)
        if controller.source_aided and decoder.tree:
            estimate_by_list(
                model,
                updates,
                decoder,
                anchor,
                acting,
                lists,
                branches,
                changed,
                step,
                mean,
                scratch,
            )
        lag = lags[step] = step - decoder.newest_decoded
        if lag > decoder.max_lag or not command(model, controller, law, step, target, scratch):
            return NEEDS_ENGINE

        # The record, and the plant
        actuate(model, plant, controller, step, drawn.commanded[run, step])
        _audit(model, plant, belief, until == step, counts, scratch)
        if counts[OVERRUN_STEP] < 0 and not (lag or model.zooming):
            counts[OVERRUN_STEP] = step if overrun(model, plant.y, belief) else -1
        score_stage(model, plant, step, target, played.stages[run, step], scratch)
        counts[STEPS], counts[PATHS_LOST] = step + 1, branches.paths_lost
        advance_plant(model, plant, step, drawn.w[run, step], scratch)
    return COMPLETED


def _entries(sources: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """Numba's cache watches only this file, but it also tells closures apart by their contents."""

    def play_runs(
        parts: Parts,
        timetable: Timetable,
        codes: Integers,
        drawn: Drawn,
        runs: Integers,
        played: Played,
    ) -> None:
        """Each row of `runs` names a run, and its code among `codes`."""
        for i in range(len(runs)):
            run, blocks = runs[i, 0], codes[runs[i, 1]]
            _begin(parts, drawn.x0[run], played.counts[run])
            played.counts[run, STATUS] = _play(parts, timetable, blocks, drawn, run, played)
        _ = sources

    def play_ideal(
        parts: Parts,
        law: Law,
        gains: Floats,
        timetable: Timetable,
        drawn: Drawn,
        ages: Integers,
        sensor: Sensor,
        corrections: Floats,
        stages: Floats,
    ) -> None:
        model, plant, scratch = parts.model, parts.plant, parts.scratch
        for run in range(len(ages)):
            x0, w, v, old, out = drawn.x0[run], drawn.w[run], drawn.v[run], ages[run], stages[run]
            ideal_loop(
                model,
                law,
                gains,
                timetable,
                x0,
                w,
                v,
                old,
                plant,
                sensor,
                corrections,
                out,
                scratch,
            )
        _ = sources

    return entry(play_runs), entry(play_ideal)


def _digest_of_sources() -> str:
    """Return a hash of the kernel's files, and of those whose constants are compiled into it."""
    patterns = (
        "treeloop/simulation/kernel/**/*.py",
        "treeloop/scoring/audit.py",
        "controller/*/*.py",
        "common/coding/zoom.py",
        "common/limits.py",
    )
    files = sorted(file for each in patterns for file in Path(__file__).parents[3].glob(each))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


play_runs, play_ideal = _entries(_digest_of_sources())
