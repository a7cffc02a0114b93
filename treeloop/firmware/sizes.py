"""How large the C side's buffers, state and table are for a scheme."""

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.datagrams import FLOAT_BYTES, HEAD_BYTES, TAG_BYTES
from treeloop.common.protocol.frames import Format, frame_memory
from treeloop.sides.side import MOST_SKEW_STEPS

_DOUBLE_BYTES = 8
# Of runtime/treeloop_state.h, with room for any compiler's padding:
_STRETCH_BYTES = 4
_FIXED_COMMAND_BYTES = 28
_FIXED_STATE_BYTES = 240


def _bytes_for(bits: int) -> int:
    return (bits + 7) // 8


class Sizes:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, form = blueprint, Format(blueprint)
        datagrams, n = blueprint.datagrams, blueprint.n
        self.packets = form.packets
        self.packet_bits = len(form.span(0 if form.packets > 1 else None))
        self.datagram_bytes, self.command_bytes = form.largest_frame, form.largest_command
        self.age_bytes = form.largest_frame - HEAD_BYTES - _bytes_for(self.packet_bits) - TAG_BYTES
        self.frame_bytes = HEAD_BYTES + _bytes_for(n) + self.age_bytes + TAG_BYTES
        self.memory, self.symbol_bytes = frame_memory(blueprint), _bytes_for(blueprint.k)
        self.command_steps = datagrams.rows(blueprint.scenario.controller.horizon)
        self.most_early = blueprint.forward.lateness[0] + MOST_SKEW_STEPS
        self.start_numbers = datagrams.start_numbers(holds=blueprint.fallback == "hold")

    @property
    def table_bytes(self) -> int:
        """Of the table that says which bits each parity bit sums."""
        blueprint = self._blueprint
        if blueprint.plain_code:
            return 0
        return (blueprint.n - blueprint.k) * self.memory * self.symbol_bytes

    @property
    def state_bytes(self) -> int:
        """The most that a `treeloop_plant` takes."""
        blueprint, model = self._blueprint, self._blueprint.model
        command = _FIXED_COMMAND_BYTES + FLOAT_BYTES * model.inputs * (1 + self.command_steps)
        commands = (self.most_early + 3) * command  # the held ones, the incoming one and the plan
        inputs = _DOUBLE_BYTES * model.inputs * (2 + model.input_delay + blueprint.every)
        ages = (1 + _STRETCH_BYTES) * self.age_bytes
        bits = self.memory * self.symbol_bytes + _bytes_for(blueprint.n)
        return _FIXED_STATE_BYTES + commands + inputs + ages + bits + self._sensor_bytes()

    def _sensor_bytes(self) -> int:
        blueprint = self._blueprint
        m, p = blueprint.model.states, blueprint.model.outputs
        if blueprint.plain_code:
            return _DOUBLE_BYTES * p
        scratch, one_filter = 2 * p * p + m * p + 2 * m * m, m + m * m + p * m
        quantizer = one_filter if blueprint.tracker else m
        return _DOUBLE_BYTES * (scratch + one_filter + quantizer) + FLOAT_BYTES * self.start_numbers
