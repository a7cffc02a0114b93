"""`InputLog`, `Estimator`, and the controller's command."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers

from ..arithmetic import copy, driven, move, times
from ..compiling.pipeline import part
from ..observer.quantizer import place
from ..structs import LAST, RING, WIDE, Belief, Correction, Inputs, Model, Scratch, Vector
from .decoders import Decoder, is_decoded
from .filters import (
    copy_belief,
    correct,
    correct_ahead,
    correct_by_floats,
    kalman_correction,
    place_in_table,
    predict,
)
from .law import Law, Seen, look, plan
from .soft import Bins, fold_bins, list_bins


class Controller:
    estimate_address: int  # of the estimator's machine code
    source_aided: bool
    loses_headers: bool
    reads: bool  # whether the law needs the newest measurement
    horizon: int
    fallback: int
    lead: int  # by how many steps every command is late
    known: int
    acting: Inputs  # by the step in which they move the plant, as far as the controller knows
    plans: Annotated[Floats, np.float64, (RING, WIDE)]
    estimate: Vector
    placed: Vector  # the outputs that a symbol stands for


@part
def start_controller(model: Model, controller: Controller) -> None:
    controller.known = 0
    for step in range(model.input_delay):
        for j in range(model.inputs):
            controller.acting[step, j] = 0.0


@part
def take_report(model: Model, controller: Controller, acting: Floats, until: int, step: int) -> int:
    """Take from `acting` the inputs that left the actuator before `until`, as a header tells them.

    Returns the earliest step whose estimate rested on a wrong assumption, or else `step`.
    """
    mistaken, delay = step, model.input_delay
    for j in range(model.inputs if step else 0):
        controller.acting[(step - 1 + delay) & LAST, j] = controller.plans[(step - 1) & LAST, j]
    for when in range(controller.known + delay, until + delay):
        for j in range(model.inputs):
            if controller.acting[when & LAST, j] != acting[when & LAST, j]:
                mistaken = min(mistaken, when + 2 - model.driving_steps)
                controller.acting[when & LAST, j] = acting[when & LAST, j]
    controller.known = until
    return mistaken


@part
def _read(model: Model, seen: Seen, mean: Floats, sent: Floats, step: int) -> None:
    """Take the outputs that were `sent` for the newest reading. The filter fills in the others."""
    seen.read_step = step
    copy(mean, seen.read_mean, model.states)
    times(model.C, mean, model.outputs, model.states, seen.read_y)
    for i in range(model.sent):
        seen.read_y[model.output[i]] = sent[i]


@part
def replay(
    model: Model,
    controller: Controller,
    decoder: Decoder,
    blocks: Integers,
    erased: Flags,
    updates: Sequence[Correction],
    after: Sequence[Belief],
    bins: Bins,
    seen: Seen,
    changed: int,
    now: int,
    scratch: Scratch,
) -> None:
    """Bring the beliefs `after` each step up to date, from step `changed` on."""
    for step in range(changed, now + 1):
        belief, settled = after[step & LAST], step < decoder.prefix
        copy_belief(model, after[(step - 1) & LAST], belief)
        if step:
            predict(model, belief, controller.acting, step, settled, scratch)
        update = updates[place_in_table(model, len(updates), step)]
        symbol, used = decoder.sent[step & LAST], is_decoded(decoder, step)
        reads = controller.reads and used and step >= seen.read_step
        if reads and not model.plain:
            around, level = belief.centre if settled else belief.mean, update.start_level
            reads = place(model, symbol, around, step, level + belief.zoom, scratch)
            copy(scratch.y, controller.placed, model.sent)
        listed = False
        if (
            model.kalman
            and not (model.tabled or model.sends_estimate)
            and decoder.arrived[step & LAST]
        ):
            kalman_correction(model, belief.matrix, update, scratch)
            listed = controller.source_aided and list_bins(
                model, decoder, blocks, erased[step], step, update, belief, bins, scratch
            )
        if listed:
            fold_bins(model, update, belief, bins, scratch)
        elif used and model.plain:
            correct_by_floats(model, update, belief, decoder.floats[step & LAST], scratch)
            copy(scratch.y, controller.placed, model.sent)
        elif used and settled:
            correct(model, update, belief, symbol, step, scratch)
        elif used:
            reads &= correct_ahead(model, update, belief, symbol, step, scratch)
        if reads:
            _read(model, seen, belief.mean, controller.placed, step)


@part
def move_on(model: Model, controller: Controller, first: int, step: int, scratch: Scratch) -> None:
    """Move the estimate from step `first` on to `step`."""
    for when in range(first + 1, step + 1):
        driven(model, controller.acting, when, scratch.push)
        move(model.A, controller.estimate, scratch.push, model.states, scratch.moved)


@part
def command(
    model: Model,
    controller: Controller,
    law: Law,
    seen: Seen,
    step: int,
    course: Floats,
    scratch: Scratch,
) -> bool:
    """Make this step's command. For the steps that it comes too late for, it repeats the last."""
    r, plans, acting = model.inputs, controller.plans, controller.acting
    for ahead in range(controller.lead):
        for j in range(r):
            u = plans[(step - 1) & LAST, (ahead + 1) * r + j] if step else 0.0
            acting[(step + model.input_delay + ahead) & LAST, j] = u
            plans[step & LAST, ahead * r + j] = u
    own = plans[step & LAST, controller.lead * r :]
    look(model, law, seen, controller.estimate, step, scratch)
    return plan(model, law, seen, acting, step, course, own, scratch)
