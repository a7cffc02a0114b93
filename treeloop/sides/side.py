"""What the two sides share: their scheme, and the counting of what they drop."""

import logging
from abc import ABC, abstractmethod
from collections import Counter

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected
from treeloop.common.plant.timetable import Timetable
from treeloop.common.protocol.frames import UNKNOWN, Format
from treeloop.scenarios import Overrides, Source, load
from treeloop.sides.agreement import on_a_real_link, scenario_key

REPEATED, LATE, EARLY = "repeated", "late", "early"  # beside `UNKNOWN`, the causes of a drop
MOST_SKEW_STEPS = 8  # a controller that is further ahead starts afresh, and does not wait
_UNKNOWN_UNTIL_WARNED = 100
_BYTES = bytes, bytearray, memoryview


class Side(ABC):
    """One end of a real link."""

    def __init__(self, scenario: Source, overrides: Overrides) -> None:
        self._blueprint = on_a_real_link(load(scenario, overrides))
        self.scenario = self._blueprint.scenario
        self._timetable = Timetable(self.scenario, self._blueprint.nominal)
        self.drops = Counter[str]()
        self._format = Format(self._blueprint, scenario_key(self.scenario))
        commands = self._blueprint.commands
        self._frame_delays = self._blueprint.forward.lateness  # the least and the most, in steps
        self._command_delays = commands.lateness if commands else (0, 0)
        self._has_understood = False
        if self._blueprint.forward.damages_single_bits and self._blueprint.forward.p:
            logging.getLogger("treeloop").warning(
                "the scheme is planned for a %s channel, which damages single bits, but a frame is "
                "of use only whole. So the loop will not cost what simulate says. Set channel.kind "
                '= "packet"',
                self.scenario.channel.kind,
            )

    @property
    def dropped(self) -> int:
        """How many of the messages that it received were of no use. `drops` has the causes."""
        return self.drops.total()

    def _resting_input(self, step: int) -> Floats:
        """Return that of a step's command, which both sides know from the scenario's set points."""
        return self._timetable.course(step).resting_input(self._blueprint.model, step)

    @abstractmethod
    def _take(self, data: bytes) -> None:
        """Take in what the other side has sent, or raise `Rejected` with the cause of its drop."""

    def _receive(self, data: bytes) -> bool:
        if not isinstance(data, _BYTES):
            raise InputError(f"receive: takes the other side's bytes, got {type(data).__name__}")
        if not data:
            return False
        try:
            self._take(bytes(data))
        except Rejected as cause:
            self.drops[str(cause)] += 1
            if self.dropped == self.drops[UNKNOWN] == _UNKNOWN_UNTIL_WARNED:
                self._warn_if_deaf()
            return False
        self._has_understood = True
        return True

    def _warn_if_deaf(self) -> None:
        if not self._has_understood:
            logging.getLogger("treeloop").warning(
                "%s has understood none of %d messages. Give both sides the same scenario and "
                "seed, and see that messages pass in both directions. This side's key is %08x",
                *(type(self).__name__, self.dropped, scenario_key(self.scenario)),
            )
