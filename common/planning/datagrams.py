"""How many bytes the frames and commands of a real link need, and what fits `channel.max_bytes`.

`common.protocol.frames` packs them. What it has beyond these needs is cut to the room left.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from treeloop.common import limits
from treeloop.common.links.directions import Links
from treeloop.common.planning.sizing.plant_analysis import analysis_of
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario

HEAD_BYTES, TAG_BYTES, SESSION_BYTES, FLOAT_BYTES = 2, 6, 4, 4
REQUEST_BYTES = HEAD_BYTES + SESSION_BYTES + TAG_BYTES
COUNT_BYTES = 2  # of a varint up to `LARGEST_COUNT`
LARGEST_COUNT = 2**14 - 1
_CALL_BYTES = SESSION_BYTES + 4  # and the upper bits of the step
_SKEW_BYTES = 1
_SPARE_AGE_BYTES = 4
_AGE_BYTES_PER_LOSS = 4  # twice what a lost command takes, since they come unevenly
_OUTAGE_AGE_BYTES = 64  # without a limit. At 10% of commands lost, some 300 steps fit
_OUTAGE_PACKETS = 8


@dataclass(frozen=True)
class Datagrams:
    """The sizes for a scenario whose n and horizon may still be open."""

    scenario: Scenario

    @cached_property
    def model(self) -> LinearModel:
        return analysis_of(self.scenario).model

    @cached_property
    def links(self) -> Links:
        return Links.of(self.scenario)

    @property
    def limit(self) -> int:
        return self.scenario.channel.max_bytes or limits.MAX_MESSAGE_BYTES

    # Frames

    def start_numbers(self, holds: bool) -> int:
        """Return the floats of a fresh start: the state, the inputs on their way, a held one."""
        return self.model.states + (self.model.input_delay + holds) * self.model.inputs

    def packets(self, n: int) -> int:
        """Return into how many datagrams a step's n bits are cut."""
        packet_bits = self.scenario.channel.packet_bits
        return -(-n // packet_bits) if packet_bits and self.links.forward.loses_packets else 1

    def least_frame(self, n: int) -> int:
        """Return the limit under which every kind of frame can be sent."""
        if self.packets(n) == 1:
            return self._beside_the_bits + math.ceil(n / 8)
        number_bytes = 1 if self.packets(n) < 128 else COUNT_BYTES
        return self._beside_the_bits + number_bytes + math.ceil(self.links.forward.packet_bits / 8)

    def largest_frame(self, n: int) -> int:
        """Return the limit that frames keep to, which leaves room for the ages of an outage."""
        _, round_trip = self.links.round_trip
        between_packets = self.scenario.code.spacing - 1
        ages = _OUTAGE_AGE_BYTES + 2 * round_trip + _OUTAGE_PACKETS * between_packets
        return min(self.limit, self.least_frame(n) + ages)

    @property
    def most_bits(self) -> int:
        """The largest n that fits."""
        if self.least_frame(limits.MAX_CODED_BITS) <= self.limit:
            return limits.MAX_CODED_BITS
        return max(0, 8 * (self.limit - self._beside_the_bits))

    @cached_property
    def _beside_the_bits(self) -> int:
        if self.scenario.code.traits.sends_floats:  # their oldest ages may be left out
            return HEAD_BYTES + _CALL_BYTES + TAG_BYTES
        may_hold = self.scenario.controller.known_fallback in (None, "hold")
        start = FLOAT_BYTES * self.start_numbers(may_hold)
        usual = _SKEW_BYTES + self._usual_age_bytes
        return HEAD_BYTES + COUNT_BYTES + max(_CALL_BYTES, start, usual) + TAG_BYTES

    @property
    def _usual_age_bytes(self) -> int:
        """The room for the ages of a round trip. With less, fresh starts would never end."""
        commands = self.links.commands
        if commands is None:
            return _SPARE_AGE_BYTES
        soonest, latest = commands.lateness
        per_step = 1 if soonest < latest else min(1, _AGE_BYTES_PER_LOSS * commands.worst().p)
        steps = self.links.round_trip[1] + self.scenario.code.spacing
        return _SPARE_AGE_BYTES + math.ceil(per_step * steps)

    # Commands

    @property
    def row_bytes(self) -> int:
        """The size of one step's inputs."""
        return FLOAT_BYTES * self.model.inputs

    @property
    def fewest_rows(self) -> int:
        """A command must reach as far as the step at which it arrives."""
        commands = self.links.commands
        return 1 + (commands.lateness[0] if commands else 0)

    def rows(self, horizon: int) -> int:
        """Return for how many steps a command has an input.

        Where each is played once, its inputs are all the same from the first new one on.
        """
        return horizon + 1 if self._predicts else self.fewest_rows

    def least_command(self, horizon: int, rests_at_zero: bool | None = None) -> int:
        """Return the limit under which a usual command has all of its rows, and a join enough."""
        if rests_at_zero is None:
            rests_at_zero = self.rests_at_zero
        fixed = HEAD_BYTES + COUNT_BYTES + TAG_BYTES + (0 if rests_at_zero else self.row_bytes)
        has_acks = self.scenario.code.traits.has_memory and self.scenario.feedback.period
        usual = self.rows(horizon) * self.row_bytes + (COUNT_BYTES if has_acks else 0)
        joining = self.fewest_rows * self.row_bytes + SESSION_BYTES
        return fixed + max(usual, joining)

    def largest_command(self, horizon: int) -> int:
        """Return the size of a join with a resting input, behind a request; or else the limit."""
        inputs = (self.rows(horizon) + 1) * self.row_bytes
        command = HEAD_BYTES + COUNT_BYTES + SESSION_BYTES + inputs + TAG_BYTES
        return min(self.limit, REQUEST_BYTES + command)

    def fitting_horizon(self, wanted: int) -> int:
        """Return the longest horizon up to the wanted one that fits, or else the shortest."""
        horizon = wanted
        while horizon >= self.fewest_rows and self.least_command(horizon) > self.limit:
            horizon -= 1
        return horizon

    @property
    def _predicts(self) -> bool:
        return self.scenario.controller.known_fallback in (None, "predict")

    @cached_property
    def rests_at_zero(self) -> bool:
        """Whether the scenario's commands can do without a resting input."""
        aims_at_zero = Timetable(self.scenario, analysis_of(self.scenario).nominal).aims_at_zero
        return aims_at_zero and not self.model.zero_input.any()
