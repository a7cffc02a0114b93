"""What the two sides share: how they read a scenario, and how they count what they drop."""

import json
import logging
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import replace
from pathlib import Path
from zlib import crc32

from common.errors import InputError, Rejected
from common.planning.blueprint import Blueprint, resolve
from common.protocol.frames import UNKNOWN, Format
from common.scenario.schema import ClockSettings, Scenario
from treeloop.scenarios import Overrides, Source, load

REPEATED, LATE, EARLY = "repeated", "late", "early"  # beside `UNKNOWN`, the causes of a drop
MOST_SKEW_STEPS = 8  # a controller that is further ahead starts afresh, and does not wait
_UNKNOWN_UNTIL_WARNED = 100
_BYTES = bytes, bytearray, memoryview


def on_a_real_link(scenario: Scenario) -> Blueprint:
    """Return the scheme that `simulate` uses, for a link that loses headers and may be late."""
    channel = scenario.channel.model_copy(update={"header": "lost"})
    simulated = {"channel": channel, "clock": ClockSettings(mode="lockstep")}
    blueprint = resolve(scenario.model_copy(update=simulated))
    in_real_time = blueprint.scenario.model_copy(update={"clock": ClockSettings()})
    return replace(blueprint, scenario=in_real_time)


def scenario_key(scenario: Scenario) -> int:
    """Return the 32 bits by which the two sides tell that they have the same resolved scenario.

    Numbers count with six digits, since two machines may derive them differently in the last bits.
    """
    tables = scenario.model_dump(
        mode="json", exclude_none=True, exclude={"name", "description", "steps", "clock"}
    )
    for table in tables.values():
        if isinstance(table, dict) and "class" in table:
            table["class"] = Path(table["class"]).name
    rounded = json.loads(json.dumps(tables), parse_float=lambda text: f"{float(text):.6g}")
    return crc32(json.dumps(rounded, sort_keys=True).encode())


class Side(ABC):
    """One end of a real link."""

    def __init__(self, scenario: Source, overrides: Overrides) -> None:
        self._blueprint = on_a_real_link(load(scenario, overrides))
        self.scenario = self._blueprint.scenario
        self.step = 0
        self.drops = Counter[str]()
        self._format = Format(self._blueprint, scenario_key(self.scenario))
        commands = self._blueprint.commands
        self._frame_delays = self._blueprint.forward.lateness  # the least and the most, in steps
        self._command_delays = commands.lateness if commands else (0, 0)
        self._has_understood = False

    @property
    def dropped(self) -> int:
        """How many of the messages that it received were of no use. `drops` has the causes."""
        return self.drops.total()

    @abstractmethod
    def _take(self, data: bytes) -> None:
        """Take in what the other side has sent, or raise `Rejected` with the cause of its drop."""

    def _receive(self, data: bytes) -> None:
        if not isinstance(data, _BYTES):
            raise InputError(f"receive: takes the other side's bytes, got {type(data).__name__}")
        if not data:
            return
        try:
            self._take(bytes(data))
            self._has_understood = True
        except Rejected as cause:
            self.drops[str(cause)] += 1
            if self.dropped == self.drops[UNKNOWN] == _UNKNOWN_UNTIL_WARNED:
                self._warn_if_deaf()

    def _warn_if_deaf(self) -> None:
        if not self._has_understood:
            logging.getLogger("treeloop").warning(
                "%s has understood none of %d messages. Give both sides the same scenario and "
                "seed, and see that messages pass in both directions. This side's key is %08x",
                *(type(self).__name__, self.dropped, scenario_key(self.scenario)),
            )
