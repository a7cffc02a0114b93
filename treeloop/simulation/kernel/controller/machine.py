"""`InputLog`, `Estimator`, and the controller's command."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.limits import MAX_HORIZON_STEPS, RECENT_AGES

from ..arithmetic import copy, driven, move, times
from ..compiling.pipeline import part
from ..observer.plant import APPLIED, COMMANDED, Plant, actuate
from ..observer.quantizer import place
from ..structs import PLANNED, Belief, Correction, Inputs, Model, Scratch, Vector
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
    # As in `Lateness`
    recent: Annotated[Integers, np.int64, RECENT_AGES]
    least_lead: int
    most_lead: int
    known: int
    acting: Inputs  # by the step in which they move the plant, as far as the controller knows
    plans: Annotated[Floats, np.float64, PLANNED]
    expires: Annotated[Integers, np.int64, MAX_HORIZON_STEPS + 1]  # the step at which each does
    estimate: Vector
    placed: Vector  # the outputs that a symbol stands for


@part
def start_controller(model: Model, controller: Controller) -> None:
    controller.known = 0
    for i in range(RECENT_AGES):
        controller.recent[i] = 0
    for step in range(model.input_delay):
        copy(model.resting, controller.acting[step], model.inputs)


@part
def _place(model: Model, controller: Controller, step: int) -> int:
    """Return where a step's command begins in `plans`. It is kept for as long as it can act."""
    rows = controller.horizon + 1
    return step % rows * rows * model.inputs


@part
def deliver(
    model: Model, controller: Controller, plant: Plant, resting: Floats, step: int, made: int
) -> None:
    """Have the actuator follow the command of the step `made`. `resting` has a row per step."""
    first = _place(model, controller, made)
    rows = controller.plans[first : first + (controller.horizon + 1) * model.inputs]
    expires = controller.expires[made % (controller.horizon + 1)]
    actuate(model, plant, rows, resting[made], expires, controller.fallback, step, made)


@part
def record_inputs(
    model: Model, controller: Controller, plant: Plant, step: int, out: Floats
) -> None:
    """Write the input of this step's command, and the one that the actuator applied."""
    own = _place(model, controller, step) + controller.least_lead * model.inputs
    for j in range(model.inputs):
        out[COMMANDED, j] = controller.plans[own + j]
        out[APPLIED, j] = plant.acting[(step + model.input_delay) & model.last, j]


@part
def _note_age(controller: Controller, age: int) -> None:
    if age >= 0 and controller.least_lead < controller.most_lead:
        for i in range(RECENT_AGES - 1):
            controller.recent[i] = controller.recent[i + 1]
        controller.recent[RECENT_AGES - 1] = age


@part
def _lead(controller: Controller) -> int:
    """Return by how many steps the next command is taken to be late."""
    lead = controller.most_lead
    for i in range(RECENT_AGES):
        lead = min(lead, controller.recent[i])
    return max(lead, controller.least_lead)


@part
def take_report(model: Model, controller: Controller, plant: Plant, until: int, step: int) -> int:
    """Take the inputs that left the actuator before `until`, as a header tells them.

    Returns the earliest step whose estimate rested on a wrong assumption, or else `step`.
    """
    mistaken, delay, acting = step, model.input_delay, plant.acting
    newest = controller.plans[_place(model, controller, step - 1) :]
    for j in range(model.inputs if step else 0):
        controller.acting[(step - 1 + delay) & model.last, j] = newest[j]
    for when in range(controller.known + delay, until + delay):
        _note_age(controller, plant.ages[(when - delay) & model.last])
        for j in range(model.inputs):
            if controller.acting[when & model.last, j] != acting[when & model.last, j]:
                mistaken = min(mistaken, when + 2 - model.driving_steps)
                controller.acting[when & model.last, j] = acting[when & model.last, j]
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
        belief, settled = after[step & model.last], step < decoder.prefix
        copy_belief(model, after[(step - 1) & model.last], belief)
        if step:
            predict(model, belief, controller.acting, step, settled, scratch)
        update = updates[place_in_table(model, len(updates), step)]
        symbol, used = decoder.sent[step & model.last], is_decoded(decoder, step)
        reads = controller.reads and used and step >= seen.read_step
        if reads and not model.plain:
            around, level = belief.centre if settled else belief.mean, update.start_level
            reads = place(model, symbol, around, step, level + belief.zoom, scratch)
            copy(scratch.y, controller.placed, model.sent)
        listed = False
        if (
            model.kalman
            and not (model.tabled or model.sends_estimate)
            and decoder.arrived[step & model.last]
        ):
            kalman_correction(model, belief.matrix, update, scratch)
            listed = controller.source_aided and list_bins(
                model, decoder, blocks, erased[step], step, update, belief, bins, scratch
            )
        if listed:
            fold_bins(model, update, belief, bins, scratch)
        elif used and model.plain:
            correct_by_floats(model, update, belief, decoder.floats[step & model.last], scratch)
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
    measured: int,
    course: Floats,
    resting: Floats,
    scratch: Scratch,
) -> bool:
    """Make this step's command. For the steps that it comes too late for, it has the old inputs.

    The newest measurement is of the step `measured`. If that is too old, the plan is `resting`.
    """
    r, lead, acting = model.inputs, _lead(controller), controller.acting
    rows = controller.plans[_place(model, controller, step) :]
    for ahead in range(lead):
        made = step + ahead - lead
        earlier = _place(model, controller, made) + lead * r
        for j in range(r):
            u = controller.plans[earlier + j] if made >= 0 else model.resting[j]
            acting[(step + model.input_delay + ahead) & model.last, j] = rows[ahead * r + j] = u
    own, law.later = rows[lead * r :], lead - controller.least_lead
    expires = controller.expires[step % (controller.horizon + 1)] = measured + model.timeout
    if step + controller.least_lead >= expires:
        for i in range((controller.horizon + 1 - lead) * r):
            own[i] = resting[i % r]
        return True
    look(model, law, seen, controller.estimate, step, scratch)
    return plan(model, law, seen, acting, step, course, own, scratch)
