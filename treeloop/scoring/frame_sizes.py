"""How large the frames and commands of a scheme are on a real link, once the loop is running.

Their headers grow with what has been lost, so their means are taken over a sample of the scenario's
links without their scheduled outages. It is the same for every run and seed.
"""

from collections import Counter
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Flags, Integers
from treeloop.common.links.link import Link
from treeloop.common.links.transit import NEVER, newest_arrived
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.frames import Command, Format, Frame, frame_memory

_SAMPLE_STEPS = 2048  # gives the means to about a tenth of a byte, in a few milliseconds
_MOST_AGES, _MOST_PACKETS = 256, 16  # together, they bound the work for a nearly dead link


class FrameSizes(NamedTuple):
    frame_bytes: float
    split_frame_bytes: float | None  # if it is sent as several packets
    command_bytes: float
    largest_frame_bytes: int  # of one datagram, whatever happens
    largest_command_bytes: int


def frame_sizes(blueprint: Blueprint, packets_sent: float | None = None) -> FrameSizes:
    """Return the mean sizes and the largest.

    Under a threshold, `packets_sent` is the share of steps that sent. They count as evenly spread.
    """
    form, every = Format(blueprint), blueprint.every
    steps = np.arange(_SAMPLE_STEPS + blueprint.longest_delay + blueprint.command_delay)
    running = slice(len(steps) - _SAMPLE_STEPS, None)
    sends, spacing = steps % every == 0, float(every)
    if packets_sent and blueprint.scenario.code.threshold:
        spacing = max(every, min(1 / packets_sent, _MOST_AGES))
        sends &= steps // spacing > (steps - every) // spacing
    heard = _newest(blueprint.forward, sends)
    made = _newest(blueprint.commands, np.ones_like(sends))
    known = np.maximum(heard, 0)
    period = blueprint.scheme.ack_period
    acks = (steps + 1) % (period or len(steps) + 1) == 0

    # A frame leaves before its own step's command comes.
    before = np.append(NEVER, made[:-1])
    oldest = steps - _MOST_AGES - int(_MOST_PACKETS * spacing)
    confirmed = np.maximum(np.where(before == NEVER, 0, known[before]), oldest).tolist()
    acked = np.where((before != NEVER) & acks[before], heard[before] // every + 1, 0)
    unacknowledged = steps // every - np.maximum.accumulate(acked)
    memory = np.minimum(unacknowledged, frame_memory(blueprint) - 1)
    ages, memories = tuple(_ages(blueprint, steps, made).tolist()), memory.tolist()
    frames = Counter(
        Frame(0, 0, memories[step], ages[confirmed[step] : step])
        for step in steps[running][sends[running]].tolist()
    )
    inputs = (0.0,) * blueprint.model.inputs * (blueprint.scenario.controller.horizon + 1)
    resting = None if blueprint.datagrams.rests_at_zero else inputs[: blueprint.model.inputs]
    shapes = Counter(zip((steps - known)[running].tolist(), acks[running].tolist(), strict=True))
    commands = [
        Command(age, inputs, 0, resting, age // every if has_ack else None)
        for age, has_ack in shapes
    ]
    command_bytes = fmean([len(form.pack_command(each, 0)) for each in commands], shapes.values())

    fitted = list(map(form.fitted, frames))

    def mean_bytes(packet: int | None) -> float:
        sizes = [len(form.pack_frame(each._replace(packet=packet), 0)) for each in fitted]
        return fmean(sizes, frames.values())

    split = None
    if form.packets > 1:  # all but the last have the same size
        split = round((form.packets - 1) * mean_bytes(0) + mean_bytes(form.packets - 1), 1)
    means = round(mean_bytes(None), 1), split, round(command_bytes, 1)
    return FrameSizes(*means, form.largest_frame, form.largest_command)


def _newest(link: Link | None, sends: Flags) -> Integers:
    """Return the newest step whose message has arrived by each step, or `NEVER`."""
    if link is None:
        return np.arange(len(sends))
    link = replace(link, settings=link.settings.model_copy(update={"outages": ()}))
    if link.damages_single_bits:  # a frame is one packet
        link = replace(link, n=1)
    _, due = link.carry_runs(0, range(1), np.full(len(sends), link.p), ~sends)
    newest: Integers = newest_arrived(due)[0]
    return newest


def _ages(blueprint: Blueprint, steps: Integers, made: Integers) -> Integers:
    """Return the age of each step's input, as the actuator reports it."""
    settings = blueprint.scenario.controller
    is_played = (made != NEVER) & (steps - made <= settings.horizon)
    if settings.known_fallback not in (None, "predict"):
        is_played &= np.diff(made, prepend=NEVER) > 0
    return np.where(is_played, steps - made, -1)
