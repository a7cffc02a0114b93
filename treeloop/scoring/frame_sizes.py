"""How large the frames and commands of a scheme are on a real link, once the loop is running.

Their headers grow with what has been lost, so the sizes are means over a sample of the scenario's
links, which is the same for every run and seed.
"""

from collections import Counter
from dataclasses import replace
from statistics import fmean

import numpy as np

from common.arrays import Integers
from common.coding.tree_code import EMPTY_DIGEST
from common.links.link import Link
from common.links.transit import NEVER, newest_arrived
from common.planning.blueprint import Blueprint
from common.protocol.frames import Command, Format, Frame

_SAMPLE_STEPS = 2048  # gives the means to about a tenth of a byte, in a few milliseconds


def frame_sizes(blueprint: Blueprint) -> dict[str, float]:
    """Return the summary's `frame_bytes` and `command_bytes`."""
    form, every = Format(blueprint), blueprint.every
    steps = np.arange(_SAMPLE_STEPS + blueprint.longest_delay + blueprint.command_delay)
    running = slice(len(steps) - _SAMPLE_STEPS, None)
    heard, made = _newest(blueprint.forward, steps), _newest(blueprint.commands, steps)
    known = np.maximum(heard, 0)
    period = blueprint.scenario.feedback.period if blueprint.code_traits.has_memory else 0
    acks = (steps + 1) % (period or len(steps) + 1) == 0

    # A frame leaves before its own step's command comes.
    before = np.append(NEVER, made[:-1])
    confirmed = np.where(before == NEVER, 0, known[before]).tolist()
    acked = np.where((before != NEVER) & acks[before], heard[before] // every + 1, 0)
    memory = np.minimum(steps // every - np.maximum.accumulate(acked), blueprint.encoder_memory - 1)
    ages, memories = tuple(_ages(blueprint, steps, made).tolist()), memory.tolist()
    frames = Counter(
        Frame(0, 0, memories[step], ages[confirmed[step] : step])
        for step in steps[running].tolist()
        if step % every == 0
    )
    inputs = (0.0,) * blueprint.model.inputs * (blueprint.scenario.controller.horizon + 1)
    shapes = Counter(zip((steps - known)[running].tolist(), acks[running].tolist(), strict=True))
    commands = [
        Command(0, inputs, unconfirmed, "predict", (0, EMPTY_DIGEST) if has_ack else None)
        for unconfirmed, has_ack in shapes
    ]
    frame_bytes = fmean([len(form.pack_frame(each, 0)) for each in frames], frames.values())
    command_bytes = fmean([len(form.pack_command(each, 0)) for each in commands], shapes.values())
    return {"frame_bytes": round(frame_bytes, 1), "command_bytes": round(command_bytes, 1)}


def _newest(link: Link | None, steps: Integers) -> Integers:
    """Return the newest step whose message has arrived by each step, or `NEVER`."""
    if link is None:
        return steps
    if link.damages_single_bits:  # a frame is one packet
        link = replace(link, n=1)
    _, due = link.carry_runs(0, range(1), np.full(len(steps), link.p), steps < 0)
    newest: Integers = newest_arrived(due)[0]
    return newest


def _ages(blueprint: Blueprint, steps: Integers, made: Integers) -> Integers:
    """Return the age of each step's input, as the actuator reports it."""
    settings = blueprint.scenario.controller
    is_played = (made != NEVER) & (steps - made <= settings.horizon)
    if settings.known_fallback not in (None, "predict"):
        is_played &= np.diff(made, prepend=NEVER) > 0
    return np.where(is_played, steps - made, -1)
