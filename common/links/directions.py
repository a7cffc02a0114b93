"""A scenario's two links: one carries the measurements, and one may carry the commands.

Within each step, the sensor sends at time 0, the controller acts on what has arrived at a fixed
time, and its command takes effect at `controller.wait_s`. What misses one of these times counts for
the next step's. A loop that acts on arrival has no such times, and `arrival.py` tells what it does.
"""

import math
from dataclasses import replace
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_CODED_BITS, TICKS
from treeloop.common.links.link import Link
from treeloop.common.links.transit import Passage
from treeloop.common.scenario.kinds import LINKS
from treeloop.common.scenario.schema import CHANNEL_KEYS, ChannelSettings, Scenario, TraceSettings

_UNSET = ChannelSettings()
_WITHIN_A_STEP = 1 - 0.6 / TICKS  # what takes longer is rounded to the next sample


class Links(NamedTuple):
    """The measurements' link, and the commands' if they go through one."""

    forward: Link
    commands: Link | None

    @classmethod
    def of(cls, scenario: Scenario, n: int = MAX_CODED_BITS) -> "Links":
        """Return both links at the loss rates with which the run starts."""
        return cls(forward_link(scenario, n), command_link(scenario))

    def worst(self) -> "Links":
        return Links(self.forward.worst(), self.commands and self.commands.worst())

    def best(self) -> "Links":
        return Links(self.forward.best(), self.commands and self.commands.best())

    @property
    def round_trip(self) -> tuple[int, int]:
        """The least and the most steps that a measurement and its command take together."""
        soonest, latest = zip(*(link.lateness for link in self if link), strict=True)
        return sum(soonest), sum(latest)

    @property
    def silence(self) -> float:
        """The lower `Link.silence`, from one measurement's packet to the next.

        No scheme improves on it. A log's bursts all end.
        """
        every, links = self.forward.every, (link for link in self if link and not link.is_log)
        return min((link.silence * (every // link.every) for link in links), default=math.inf)


def forward_link(scenario: Scenario, n: int = MAX_CODED_BITS) -> Link:
    """Return the link that carries the measurements. Leave n out to ask before it is chosen."""
    link = _forward_link(scenario, n)
    if scenario.controller.acts_on_arrival:
        return replace(
            link, slack_s=_WITHIN_A_STEP * link.dt, sending_ticks=(0, 0), one_a_step=True
        )
    return replace(link, slack_s=acts_s) if (acts_s := _acting_time_s(scenario)) else link


def command_link(scenario: Scenario) -> Link | None:
    """Return the link that carries the commands, or None if they go straight to the actuator."""
    if (link := _command_link(scenario)) is None:
        return None
    if scenario.controller.acts_on_arrival:
        slack_s = _WITHIN_A_STEP * link.dt - _acting_time_s(scenario)
        return replace(link, slack_s=slack_s, sending_ticks=_ticks_of_the_law(scenario))
    slack_s = wait_of(scenario) - _acting_time_s(scenario)
    return replace(link, slack_s=slack_s) if slack_s else link


def ack_passage(scenario: Scenario) -> Passage:
    """Return the delays in seconds of an ACK, which must arrive before the sensor next sends."""
    feedback = scenario.feedback
    in_seconds = feedback.delay_s or feedback.jitter_s
    return Passage.of(feedback, scenario.plant.dt, -_acting_time_s(scenario) if in_seconds else 0.0)


class UsualTicks(NamedTuple):
    """When within a step things happen in a loop that acts on arrival, at the median delays."""

    law: int
    actuator: int

    @classmethod
    def of(cls, scenario: Scenario) -> "UsualTicks":
        there = _median_ticks(_forward_link(scenario, MAX_CODED_BITS))
        back = _median_ticks(_command_link(scenario))
        return cls(there % TICKS, (there + back) % TICKS)


def _median_ticks(link: Link | None) -> int:
    return int(link.passage.ticks(np.median(link.own_quantiles), 0.5)) if link else 0


def _ticks_of_the_law(scenario: Scenario) -> tuple[int, int]:
    """Return the first and the last tick of a step at which a law can run on arrival."""
    first, last = _forward_link(scenario, MAX_CODED_BITS).arrival_ticks.tolist()
    if first // TICKS < last // TICKS:
        return 0, TICKS - 1
    return first % TICKS, last % TICKS


def wait_of(scenario: Scenario) -> float:
    """Return the seconds from a sample to its input. On arrival the usual ones stand in."""
    wait_s = scenario.controller.wait_s
    if wait_s == "arrival":
        return UsualTicks.of(scenario).actuator / TICKS * scenario.plant.dt
    return wait_s or 0.0


def _acting_time_s(scenario: Scenario) -> float:
    """Return how long after a sample the controller acts: in time for some share of its commands.

    The later it acts, the more measurements have come, and the more commands come too late. Of the
    shares 100%, 95%, …, this takes the first with the least mean square of both ways' lateness.
    """
    commands, dt = _command_link(scenario), scenario.plant.dt
    if scenario.controller.acts_on_arrival:
        return UsualTicks.of(scenario).law / TICKS * dt
    if commands is None or not commands.has_fractions:
        return wait_of(scenario)
    wait, back = wait_of(scenario) / dt, commands.delay_quantiles
    there = _forward_link(scenario, MAX_CODED_BITS).delay_quantiles

    def harm(acts: float) -> float:
        first = Passage(slack=acts).steps_late(there, 0.0)
        second = Passage(slack=wait - acts).steps_late(back, 0.0)
        return round(float(first.var() + second.var() + (first.mean() + second.mean()) ** 2), 9)

    in_time: list[float] = (np.round(wait - back[:: -(len(back) // 20)], 9) % 1).tolist()
    return min(in_time, key=harm) * dt


def _forward_link(scenario: Scenario, n: int) -> Link:
    channel = scenario.channel
    for key, kinds in CHANNEL_KEYS.items():
        if channel.kind not in kinds and getattr(channel, key) != getattr(_UNSET, key):
            raise InputError(
                f"channel.{key}: a {channel.kind} channel has no use for it. Remove the key, or "
                f'set channel.kind = "{kinds[0]}"'
            )
    if scenario.code.traits.sends_floats and (channel.packet_bits or 0) > n:
        channel = channel.model_copy(update={"packet_bits": n})  # the floats leave some room
    changes = [(each.step, each.p, each.outage) for each in scenario.changes]
    return _link(scenario, "channel", channel, n, changes)


def _command_link(scenario: Scenario) -> Link | None:
    if (command := scenario.command) is None:
        return None
    keys = {key: value for key, value in command if key != "loss"}
    if command.losses is not None:
        if command.loss or command.burst:
            raise InputError("command.file: give either a trace, or loss and burst")
        keys["kind"] = "trace"
    else:
        for key in TraceSettings.model_fields:
            if keys[key] != getattr(_UNSET, key):
                raise InputError(
                    f"command.{key}: belongs to a trace. Give command.file, or remove it"
                )
        keys |= {"kind": "gilbert-elliott" if command.burst else "packet", "p": command.loss}
    changes = [(each.step, each.command_loss, each.command_outage) for each in scenario.changes]
    try:
        return _link(scenario, "command", ChannelSettings(**keys), 1, changes)
    except InputError as error:
        text = str(error).replace("channel.p", "command.loss").replace("channel.", "command.")
        raise InputError(text) from None


def _link(
    scenario: Scenario,
    title: str,
    settings: ChannelSettings,
    n: int,
    changes: list[tuple[int, float | None, int | None]],
) -> Link:
    """Build a link and check its keys. Each change is a step, a loss rate and an outage."""
    # A round trip delays the loop once, so it is halved if both directions replay delays.
    both = scenario.channel.delays and scenario.command and scenario.command.delays
    delay_share = 0.5 if both and settings.round_trip else 1.0
    outages = (*settings.outages, *((step, length) for step, _, length in changes if length))
    rates = tuple(p for _, p, _ in changes if p is not None)
    kind = resolve_name(f"treeloop.common.links.{LINKS[settings.kind].implementation}")
    every = scenario.code.spacing if title == "channel" else 1
    link: Link = kind(title, settings, n, scenario.plant.dt, delay_share, outages, rates, every)
    if link.p >= 0.5 and settings.flips:  # asking for p has the kind check its keys
        share = f"{link.p:g} of the bits"
        raise InputError(f"channel.p: a BSC that flips {share} carries nothing. Lower it")
    return link
