"""What the two sides share: their scheme and their key, and the counting of what they drop."""

import logging
import math
from abc import ABC, abstractmethod
from collections import Counter

from treeloop.common.errors import InputError, Rejected
from treeloop.common.limits import MAX_STEP
from treeloop.common.links.link import Link
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.frames import Command, Format, Frame, Request
from treeloop.scenarios import Overrides, Source, load
from treeloop.sides.agreement import on_a_real_link, scheme_hash
from treeloop.sides.keys import VARIABLE, find_key, key_file

REPEATED, LATE, EARLY = "repeated", "late", "early"  # beside `UNKNOWN`, the causes of a drop
MOST_SKEW_STEPS = 8  # a controller that is further ahead starts afresh, and does not wait
START_PACKETS = 8  # with more to make up for, a fresh start is quicker than decoding them
_RARE_GAP_BITS = 20  # a link that works has a longer gap once in 2^20 packets
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 50
_UNVERIFIED_UNTIL_WARNED = 20  # beyond those that a restart of the other side explains
_BYTES = bytes, bytearray, memoryview


def patience(blueprint: Blueprint) -> int:
    """Return after how many steps without a command the plant's side calls for another controller.

    With fewer, a burst of losses could hand the plant to a stranger. With more, a restart would
    leave it alone for longer.
    """
    gap = max(_rare_gap(link.worst()) for link in blueprint.links if link)
    for_bursts = min(max(gap, _LEAST_PATIENCE), _MOST_PATIENCE) - _LEAST_PATIENCE
    return least_patience(blueprint) + math.ceil(for_bursts)


def least_patience(blueprint: Blueprint) -> int:
    """Return the same without bursts. It serves the controller, which can tell bystanders apart."""
    soonest, latest = blueprint.links.round_trip
    if blueprint.scenario.code.threshold:  # a probe has to go there and back
        return _LEAST_PATIENCE + latest
    return _LEAST_PATIENCE + latest - soonest


def _rare_gap(link: Link) -> float:
    if link.is_log:
        return link.worst_burst + 1
    return _RARE_GAP_BITS / link.silence if link.silence > 0 else math.inf


def warn_of_damaged_bits(blueprint: Blueprint) -> None:
    if blueprint.forward.damages_single_bits and blueprint.forward.p:
        logging.getLogger("treeloop").warning(
            "the scheme is planned for a %s channel, which damages single bits, but a frame is "
            "of use only whole. So the loop will not cost what simulate says. Set channel.kind "
            '= "packet"',
            blueprint.scenario.channel.kind,
        )


class Side(ABC):
    """One end of a real link."""

    def __init__(self, scenario: Source, overrides: Overrides, key: bytes | str | None) -> None:
        self._key = find_key(key)
        self._blueprint = blueprint = on_a_real_link(load(scenario, overrides))
        self.scenario = blueprint.scenario
        self.drops = Counter[str]()
        self._format = Format(blueprint, self._key.secret, scheme_hash(blueprint))
        self._frame_delays = blueprint.forward.lateness  # the least and the most, in steps
        self._command_delays = blueprint.command_lateness
        self._patience = patience(blueprint)
        self._unverified = 0  # messages in a row
        self._quiet_until = 0  # up to this step, the other side may only be silent
        per_packet = max(self._format.packets, blueprint.every)
        round_trip = blueprint.links.round_trip[1]
        self._too_many = per_packet * (2 * self._patience + round_trip + _UNVERIFIED_UNTIL_WARNED)
        warn_of_damaged_bits(blueprint)

    @property
    def dropped(self) -> int:
        """How many of the messages that it received were of no use. `drops` has the causes."""
        return self.drops.total()

    @property
    @abstractmethod
    def step(self) -> int:
        """The number of the step under way."""

    @abstractmethod
    def _take(self, data: bytes) -> None:
        """Take in what the other side has sent, or raise `Rejected` with the cause of its drop."""

    def _verifies(self, data: bytes, message: Frame | Command | Request, session: int) -> bool:
        verifies = self._format.verifies(data, message, session)
        if verifies:
            self._unverified, self._quiet_until = 0, self.step + self._blueprint.scheme.timeout
        return verifies

    def _receive(self, data: bytes) -> bool:
        if not isinstance(data, _BYTES):
            raise InputError(f"receive: takes the other side's bytes, got {type(data).__name__}")
        if not data:
            return False
        self._unverified += 1
        try:
            self._take(bytes(data))
        except Rejected as cause:
            self.drops[str(cause)] += 1
            if self._unverified >= self._too_many and self.step >= self._quiet_until:
                self._say_that_it_is_a_stranger()
                self._quiet_until = MAX_STEP
            return False
        return True

    def _say_that_it_is_a_stranger(self) -> None:
        logging.getLogger("treeloop").warning(
            "%s can verify none of the last %d messages, so the two sides' keys or scenarios "
            "differ. This side has %r. To share one, copy %s to the other machine, or set %s on "
            "both to what `treeloop key` prints; an argument key goes before either. If the "
            'scenarios agree, `treeloop constants` prints "key": %d for both',
            *(type(self).__name__, self._unverified, self._key, key_file(), VARIABLE),
            scheme_hash(self._blueprint),
        )
