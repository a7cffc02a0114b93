"""The parts tied together, as `treeloop.simulation.engine` ties the machines."""

from collections.abc import Sequence
from typing import NamedTuple

from treeloop.common.arrays import Floats, Integers

from .arithmetic import copy
from .compiling.calls import call_compiled
from .compiling.pipeline import part
from .controller.decoders import MOST_ROWS, Decoder, advance, advance_plain, newest_header
from .controller.filters import place_in_table, set_initial
from .controller.law import Law, Seen, start_law
from .controller.machine import (
    Controller,
    command,
    deliver,
    move_on,
    record_inputs,
    replay,
    start_controller,
    take_report,
)
from .controller.soft import Bins
from .controller.source_aided import NOT_LOST, estimate_by_list
from .controller.source_model import Branches, Paths
from .observer.floats import filter_at_sensor, is_silent, pack
from .observer.plant import Plant, Timing, advance_plant, measure, push, sense, start
from .scoring import tally
from .scoring.audit import outside_noise, outside_set, overrun
from .scoring.reference import IdealLoop, Timetable, run_ideal, score_stage
from .structs import (
    Belief,
    Correction,
    Flags2D,
    Flags3D,
    Floats2D,
    Floats3D,
    Integers2D,
    Integers3D,
    Integers4D,
    Model,
    Scratch,
)


class Parts(NamedTuple):
    model: Model  # from packet to packet
    stepwise: Model
    updates: Sequence[Correction]
    plant: Plant
    order_table: Floats3D
    track: Belief  # the observer's. For plain packets, its centre is the last measurement sent
    sensor_gains: Floats3D
    decoder: Decoder
    controller: Controller
    law: Law
    seen: Seen
    after: Sequence[Belief]
    lists: Sequence[Paths]
    branches: Branches
    bins: Bins
    scratch: Scratch


class Drawn(NamedTuple):
    """By run, then by step. The three after `due` name the newest message that has arrived."""

    x0: Floats2D
    w: Floats3D
    v: Floats3D
    erased: Flags3D  # only of the steps that send
    due: Integers2D  # the step at which each of those arrives
    heard: Integers2D
    acked: Integers2D
    commanded: Integers2D
    takeovers: Integers3D  # in a loop that acts on arrival


class Revision(NamedTuple):
    """What the estimator needs of a run, and from which packets on it has to work again."""

    blocks: Integers3D  # of the code: which source bits each parity bit sums
    erased: Flags2D
    first_changed: int  # the earliest with new bits, or with another input than was assumed
    replay_from: int  # earlier, if the run of decoded packets from step 0 on has just grown


@part
def _begin(parts: Parts, x0: Floats, counts: Integers) -> None:
    model, decoder, branches = parts.model, parts.decoder, parts.branches
    start(model, parts.plant, x0)
    start_law(model, parts.law, parts.seen)
    set_initial(model, parts.track)
    set_initial(model, parts.after[model.last])
    start_controller(model, parts.controller)
    decoder.prefix, decoder.newest_decoded, decoder.count = 0, -1, 0
    branches.levels = branches.paths_lost = branches.root = 0
    branches.lost_from = NOT_LOST
    for i in range(len(counts)):
        counts[i] = -1 if i == tally.OVERRUN_STEP else 0


@part
def _room(model: Model, controller: Controller, decoder: Decoder, blocks: int, step: int) -> int:
    """Return COMPLETED if the rings and the code reach as far back as this step may look."""
    span = decoder.patience + decoder.history + 1
    span = step // model.every + 1 - decoder.prefix if decoder.tree else span
    inputs = max((span + 1) * model.every - 1, step + 1 - controller.known)
    inputs += model.input_delay + controller.most_lead
    if max(span * decoder.words, inputs) >= model.last or decoder.count + decoder.n >= MOST_ROWS:
        return tally.NEEDS_ENGINE
    return tally.NEEDS_BLOCKS if decoder.tree and span > blocks else tally.COMPLETED


@part
def _audit(
    model: Model, plant: Plant, belief: Belief, sure: bool, counts: Integers, scratch: Scratch
) -> None:
    """Count whether the state is in the filter's set, if the controller is `sure` of the inputs."""
    if model.has_set and sure:
        counts[tally.CHECKED] += 1
        counts[tally.OUTSIDE] += outside_set(model, plant.x, belief, scratch)


@part
def _encode(parts: Parts, step: int, counts: Integers) -> bool:
    """Turn the measurement into a symbol, if one is due. Return whether the sensor keeps silent."""
    model, plant, track, scratch = parts.model, parts.plant, parts.track, parts.scratch
    if model.sends_estimate:
        gain = parts.sensor_gains[min(step, len(parts.sensor_gains) - 1)]
        filter_at_sensor(parts.stepwise, gain, plant, track, step, scratch)
    if step % model.every:
        return True
    number = step // model.every
    if not model.plain:
        update = parts.updates[place_in_table(model, len(parts.updates), number)]
        symbol = parts.decoder.sent[number & model.last]
        counts[tally.ESCAPES] += sense(model, update, plant, track, number, symbol, scratch)
        return False
    numbers = track.mean if model.sends_estimate else plant.y
    counts[tally.OVERFLOWS] += pack(model, numbers, parts.decoder.floats[number & model.last])
    return is_silent(model, plant, track.centre, step)


@part
def _play(
    parts: Parts,
    timetable: Timetable,
    blocks: Integers,
    drawn: Drawn,
    run: int,
    played: tally.Played,
) -> int:
    """Run the steps of one run, fill in its row of `played`, and return how it ended."""
    model, plant, scratch = parts.model, parts.plant, parts.scratch
    decoder, controller = parts.decoder, parts.controller
    seen, law, branches = parts.seen, parts.law, parts.branches
    stepwise, every = parts.stepwise, model.every
    counts, lags, base, heard = played.counts[run], played.lags[run], 0, 0
    erased, due, silent = drawn.erased[run], drawn.due[run], played.silent[run]
    timing = Timing(parts.order_table, drawn.takeovers[run], played.inputs[run])
    for step in range(len(lags)):
        # The observer
        if not push(plant, timetable.pushes[step]):
            return tally.DIVERGED if step else tally.NEEDS_ENGINE
        status = _room(model, controller, decoder, len(blocks), step)
        if status != tally.COMPLETED:
            return status
        if not measure(model, plant, step, timetable.offsets[step], drawn.v[run, step]):
            return tally.NEEDS_ENGINE
        silent[step] = _encode(parts, step, counts)
        number, sends, acked = step // every, step % every == 0, drawn.acked[run, step]
        if sends:
            decoded = acked // every + 1 - lags[acked] if acked >= 0 else 0
            base = decoder.base[number & model.last] = max(
                base, number + 1 - decoder.max_memory, decoded
            )
            counts[tally.MEMORY] = max(counts[tally.MEMORY], number + 1 - base)

        # The controller
        heard = newest_header(decoder, step, due, silent, heard)
        until = heard if controller.loses_headers else step
        mistaken = take_report(stepwise, controller, plant, until, step)
        changed, prefix = -(-mistaken // every), decoder.prefix
        if model.plain:
            changed = min(changed, advance_plain(decoder, step, erased, due, silent))
        else:
            changed = min(changed, advance(decoder, blocks, step, erased, due))
        first = min(changed, prefix) if decoder.prefix > prefix else changed
        revision = Revision(blocks, erased, changed, first)
        call_compiled(controller.estimate_address, parts, revision, number)
        move_on(stepwise, controller, number * every, step, scratch)
        lag = lags[step] = number - decoder.newest_decoded
        course = timetable.reference if len(timetable.reference) else timetable.targets[step:][:1]
        law.aimed_step = step
        measured = max(0, decoder.newest_decoded) * every if model.plain else heard
        if lag > decoder.max_lag or not command(
            stepwise,
            controller,
            law,
            seen,
            step,
            measured,
            course,
            timetable.resting[step],
            scratch,
        ):
            return tally.NEEDS_ENGINE

        # The record, and the plant
        deliver(model, controller, plant, timetable.resting, step, drawn.commanded[run, step])
        record_inputs(model, controller, plant, step, timing.record[step])
        copy(plant.x, played.x[run, step], plant.states)
        if plant.strays:
            jump = timetable.pushes[step]
            counts[tally.NOISY] += outside_noise(stepwise, plant, step, jump, scratch)
        belief = parts.after[number & model.last]
        _audit(model, plant, belief, sends and until == step, counts, scratch)
        if counts[tally.OVERRUN_STEP] < 0 and sends and not (lag or model.zooming or model.plain):
            counts[tally.OVERRUN_STEP] = step if overrun(model, plant.y, belief) else -1
        target, path = timetable.targets[step], timetable.path[step]
        score_stage(model, plant, step, target, path, played.stages[run, step], scratch)
        counts[tally.STEPS], counts[tally.PATHS_LOST] = step + 1, branches.paths_lost
        if step + 1 < len(lags):
            load, w = timetable.loads[step], drawn.w[run, step]
            advance_plant(stepwise, plant, timing, step, load, w, scratch)
    return tally.COMPLETED


# Each of the rest is compiled as a whole, by `machine_code.py`, for the types that it declares.


def play_runs(
    parts: Parts,
    timetable: Timetable,
    codes: Integers4D,
    drawn: Drawn,
    runs: Integers2D,
    played: tally.Played,
) -> None:
    """Play some runs. Each row of `runs` names one, and its code among `codes`."""
    for i in range(len(runs)):
        run, blocks = runs[i, 0], codes[runs[i, 1]]
        _begin(parts, drawn.x0[run], played.counts[run])
        played.counts[run, tally.STATUS] = _play(parts, timetable, blocks, drawn, run, played)


def estimate(parts: Parts, revision: Revision, now: int) -> None:
    """Run the estimator for `_play`. It stands apart so that another core can compile it."""
    model, controller, decoder = parts.model, parts.controller, parts.decoder
    replay(
        model,
        controller,
        decoder,
        revision.blocks,
        revision.erased,
        parts.updates,
        parts.after,
        parts.bins,
        parts.seen,
        revision.replay_from,
        now,
        parts.scratch,
    )
    copy(parts.after[now & model.last].mean, controller.estimate, model.states)
    if controller.source_aided and decoder.tree:
        estimate_by_list(
            model,
            parts.updates,
            decoder,
            controller,
            parts.after,
            parts.lists,
            parts.branches,
            revision.first_changed,
            now,
            parts.scratch,
        )


def play_ideal(loop: IdealLoop, drawn: Drawn, ages: Integers2D, stages: Floats3D) -> None:
    for run in range(len(ages)):
        start(loop.model, loop.plant, drawn.x0[run])
        timing = Timing(loop.order_table, drawn.takeovers[run], loop.record)
        w, v = drawn.w[run], drawn.v[run]
        run_ideal(loop, timing, w, v, ages[run], drawn.commanded[run], stages[run])
