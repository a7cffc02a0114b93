"""`InputLog`, `Estimator`, and the controller's command."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from common.arrays import Flags, Floats, Integers

from ..arithmetic import inlined, part
from ..structs import LAST, RING, WIDE, Belief, Correction, Inputs, Model, Scratch, Vector
from .decoders import Decoder, is_decoded
from .filters import copy_belief, correct, correct_ahead, kalman_correction, place_in_table, predict
from .law import Law, plan
from .soft import Bins, fold_bins, list_bins


class Controller:
    source_aided: bool
    loses_headers: bool
    horizon: int
    lead: int  # by how many steps every command is late
    known: int
    acting: Inputs  # by the step in which they move the plant, as far as the controller knows
    plans: Annotated[Floats, np.float64, (RING, WIDE)]
    estimate: Vector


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
                mistaken = min(mistaken, when + 1)
                controller.acting[when & LAST, j] = acting[when & LAST, j]
    controller.known = until
    return mistaken


@inlined
def replay(
    model: Model,
    controller: Controller,
    decoder: Decoder,
    blocks: Integers,
    erased: Flags,
    updates: Sequence[Correction],
    after: Sequence[Belief],
    bins: Bins,
    changed: int,
    now: int,
    scratch: Scratch,
) -> None:
    """Bring the beliefs `after` each step up to date, from step `changed` on."""
    for step in range(changed, now + 1):
        belief, settled = after[step & LAST], step < decoder.prefix
        copy_belief(model, after[(step - 1) & LAST], belief)
        if step:
            predict(model, belief, controller.acting[(step - 1) & LAST], settled, scratch)
        update = updates[place_in_table(model, len(updates), step)]
        if model.kalman and not model.tabled and decoder.arrived[step & LAST]:
            kalman_correction(model, belief.matrix, update, scratch)
            if controller.source_aided and list_bins(
                model, decoder, blocks, erased[step], step, update, belief, bins, scratch
            ):
                fold_bins(model, update, belief, bins, scratch)
                continue
        if settled and is_decoded(decoder, step):
            correct(model, update, belief, decoder.sent[step & LAST], step, scratch)
        elif is_decoded(decoder, step):
            correct_ahead(model, update, belief, decoder.sent[step & LAST], step, scratch)


@inlined
def command(
    model: Model, controller: Controller, law: Law, step: int, target: Floats, scratch: Scratch
) -> bool:
    """Make this step's command. For the steps that it comes too late for, it repeats the last."""
    r, plans, acting = model.inputs, controller.plans, controller.acting
    for ahead in range(controller.lead):
        for j in range(r):
            u = plans[(step - 1) & LAST, (ahead + 1) * r + j] if step else 0.0
            acting[(step + model.input_delay + ahead) & LAST, j] = u
            plans[step & LAST, ahead * r + j] = u
    own = plans[step & LAST, controller.lead * r :]
    return plan(model, law, controller.estimate, acting, step, target, own, scratch)
