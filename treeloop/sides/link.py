"""`Link`: one direction of any of our links, for messages of any kind in a user's own loop."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from treeloop.channel.carrier import Carrier
from treeloop.common.arrays import from_bytes
from treeloop.common.errors import InputError
from treeloop.common.links import link as links
from treeloop.common.links.directions import command_link, forward_link
from treeloop.common.protocol.messages import LinkState
from treeloop.common.scenario.schema import CommandSettings, LinkSettings
from treeloop.observer.schedule import Schedule
from treeloop.scenarios import Overrides, Source, build, load
from treeloop.sides.agreement import on_a_real_link

_NOTHING: Any = object()
_UNCHANGED = LinkState()
_IN_SECONDS = ("delay_s", "jitter_s", "timing")
# A link's keys are checked as part of a scenario.
_ANY_PLANT = {"A": 0.5, "B": 1, "C": 1, "continuous": False, "dt": 0.1}
_KEPT_CARRIERS = 64  # one for each size of message


class Link:
    """Loses, delays, reorders and repeats whatever it is given, as the emulator's channel does.

    A message is one packet, so "bec" loses it whole as "packet" does. "bsc" takes bytes, and flips
    their bits. With `packet_bits`, a frame of a `PlantSide` travels as its `packets`. A delay in
    seconds is rounded up to whole steps. Messages are not copied, so do not change one in flight.

    Only `pair` knows the wait within a step, and so agrees with `simulate` on such delays. For a
    loop that acts on arrival, it tells the step in which a message comes, but not when in it.

    Args:
        settings: the keys of a scenario's `[channel]` or `[command]`, or that section of a
            `Scenario`. None is a perfect link.
        dt: the seconds that a step lasts. Delays in seconds need it, and so does a log with times.
        seed: fixes the losses. Give each link its own, or they lose the same steps. A log begins at
            its key `start`, or for a seed of 2³² or more at a random place.
        every: a message is due only at every so many steps, as under `code.every`. Bursts and a
            log's entries then count those messages, and not the steps. Send none in between.

    >>> link = Link({"kind": "perfect", "delay_s": 0.03}, dt=0.02)
    >>> [link.step(word) for word in ("one", "two", "three", "four")]
    [[], [], ['one'], ['two']]
    """

    def __init__(
        self,
        settings: Mapping[str, Any] | LinkSettings | None,
        dt: float | None = None,
        seed: int = 0,
        every: int | None = None,
    ) -> None:
        title, keys = _section(settings)
        plant = _ANY_PLANT if dt is None else _ANY_PLANT | {"dt": dt}
        try:
            scenario = build(plant=plant, seed=seed, code={"every": every}, **{title: keys})
        except InputError as error:
            raise InputError(str(error).removeprefix("plant.").removeprefix("code.")) from None
        link = command_link(scenario) or forward_link(scenario)
        for key in (key for key in _IN_SECONDS if dt is None and getattr(link.settings, key)):
            raise InputError(f"{title}.{key}: needs the seconds that a step lasts. Give dt")
        if link.every != (every or 1):
            raise InputError("every: a command is sent at every step. Give the keys of [channel]")
        self._begin(link, scenario.seed)

    @classmethod
    def pair(cls, scenario: Source, overrides: Overrides = None) -> tuple[Self, Self]:
        """Return the links of a `scenario` with its `overrides`: the frames', and the commands'.

        They meet the losses of `simulate`, with the scenario's changes and its wait within a step.
        """
        blueprint = on_a_real_link(load(scenario, overrides))
        up, down = cls(None), cls(None)
        up._begin(blueprint.forward, blueprint.seed, Schedule(blueprint))
        if blueprint.commands:
            down._begin(blueprint.commands, blueprint.seed, Schedule(blueprint))
        return up, down

    def _begin(self, link: links.Link, seed: int, schedule: Schedule | None = None) -> None:
        self._link, self._seed, self._schedule = link, seed, schedule
        self._carriers: dict[int, Carrier] = {}
        self._step, self._packets = 0, 1
        self._in_flight: dict[int, list[Any]] = {}
        self._carrier(1)  # a user's class that cannot be built fails now

    def step(self, message: Any = _NOTHING) -> list[Any]:
        """Send a `message`, if one is given, and return all that arrives at this step."""
        step, link = self._step, self._link
        if self._schedule:
            self._schedule.reach(step)
        is_idle = message is _NOTHING or (isinstance(message, bytes) and not message)
        if not (is_idle and step % link.every):
            left, arrivals = self._carry(message, is_idle)
            for arrival in arrivals if message is not _NOTHING else ():
                self._in_flight.setdefault(arrival, []).extend(left)
        self._step += 1
        return self._in_flight.pop(step, [])

    def _carry(self, message: Any, is_idle: bool) -> tuple[list[Any], tuple[int, ...]]:
        """Return what the link leaves of a message, and the step at which each copy arrives."""
        settings = self._link.settings
        if settings.flips and not is_idle:
            if not isinstance(message, bytes | bytearray):
                raise InputError(
                    f"a bsc flips bits, so it takes bytes, got {type(message).__name__}"
                )
            bits, size = from_bytes(bytes(message)), len(message)
            fate = self._carrier(8 * size or 1).carry(self._step, bits, *self._changes())
            return [(bits ^ fate.flipped).to_bytes(size, "little")], fate.arrivals
        packets = getattr(message, "packets", [message]) if settings.packet_bits else [message]
        # An idle step passes as many packets' time as the last that sent.
        self._packets = self._packets if is_idle else len(packets)
        fate = self._carrier(self._packets).carry(self._step, 0, *self._changes())
        return [each for i, each in enumerate(packets) if not fate.erased >> i & 1], fate.arrivals

    def _carrier(self, packets: int) -> Carrier:
        """Return the carrier for messages of so many packets. To it, each packet is one bit."""
        if packets not in self._carriers:
            if len(self._carriers) == _KEPT_CARRIERS:
                del self._carriers[next(iter(self._carriers))]
            one_bit_each = self._link.settings.model_copy(update={"packet_bits": 1})
            link = replace(self._link, settings=one_bit_each, n=packets)
            self._carriers[packets] = Carrier(link, self._seed)
        return self._carriers[packets]

    def _changes(self) -> tuple[float | None, int]:
        """Return the loss rate that a change has set, and the step at which an outage ends."""
        state = (self._schedule and self._schedule.link) or _UNCHANGED
        if self._link.title == "command":
            return state.command_loss, state.command_outage_until
        return state.p, state.outage_until


def _section(settings: object) -> tuple[str, dict[str, Any]]:
    """Return the title of the section that the settings are for, and their keys."""
    if settings is None:
        return "channel", {"kind": "perfect"}
    if isinstance(settings, LinkSettings):
        title = "command" if isinstance(settings, CommandSettings) else "channel"
        return title, settings.model_dump(exclude_none=True)
    if not isinstance(settings, Mapping):
        raise InputError('a Link takes a table of keys, as in {"kind": "packet", "p": 0.1}')
    keys = {key: value for key, value in settings.items() if value is not None}
    if keys.keys() & {"kind", "p", "class"}:
        return "channel", {"kind": "bec"} | keys  # which loses whole messages too
    if keys.keys() & {"loss", "losses"}:
        return "command", keys
    # A scenario's [channel] would erase 30% by default. Here nothing is lost unasked.
    return "channel", keys | {"kind": "trace" if "file" in keys else "perfect"}
