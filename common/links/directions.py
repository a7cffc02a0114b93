"""A scenario's two links: one carries the measurements, and one may carry the commands."""

import math
from pkgutil import resolve_name
from typing import NamedTuple

from common.errors import InputError
from common.limits import MAX_CODED_BITS
from common.links.link import Link
from common.scenario.kinds import LINKS
from common.scenario.schema import CHANNEL_KEYS, ChannelSettings, Scenario, TraceSettings

_UNSET = ChannelSettings()


class Links(NamedTuple):
    """The measurements' link, and the commands' if they go through one."""

    forward: Link
    commands: Link | None

    @classmethod
    def of(cls, scenario: Scenario, n: int) -> "Links":
        """Return both links at the loss rates with which the run starts."""
        return cls(forward_link(scenario, n), command_link(scenario))

    def worst(self) -> "Links":
        return Links(self.forward.worst(), self.commands and self.commands.worst())

    def best(self) -> "Links":
        return Links(self.forward.best(), self.commands and self.commands.best())

    @property
    def silence(self) -> float:
        """The lower `Link.silence`, which no scheme improves on. A log's bursts all end."""
        return min((link.silence for link in self if link and not link.is_log), default=math.inf)


def forward_link(scenario: Scenario, n: int = MAX_CODED_BITS) -> Link:
    """Return the link that carries the measurements. Leave n out to ask before it is chosen."""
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


def command_link(scenario: Scenario) -> Link | None:
    """Return the link that carries the commands, or None if they go straight to the actuator."""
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
    kind = resolve_name(f"common.links.{LINKS[settings.kind].implementation}")
    link: Link = kind(title, settings, n, scenario.plant.dt, delay_share, outages, rates)
    if link.p >= 0.5 and settings.flips:  # asking for p has the kind check its keys
        share = f"{link.p:g} of the bits"
        raise InputError(f"channel.p: a BSC that flips {share} carries nothing. Lower it")
    return link
