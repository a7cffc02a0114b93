"""The scheme as the two ends of the link need it: sizes and matrices, with nothing left to plan.

It knows nothing of the link's losses, of the true plant or of the law.
"""

from dataclasses import dataclass

from treeloop.common.arrays import Floats
from treeloop.common.coding.byte_code import ByteCode
from treeloop.common.coding.floats import PlainCode
from treeloop.common.coding.lattice import Lattice
from treeloop.common.coding.tree_code import ToeplitzCode, TreeCode
from treeloop.common.planning.sizing.modulo import ModuloSizing
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.tracker import Tracker
from treeloop.common.scenario.kinds import EstimatorKind


@dataclass(frozen=True, eq=False)
class QuantizerDesign:
    """The quantizer that a scenario's keys describe. The runs of a study share one."""

    sent: tuple[int, ...]  # the outputs that get bits
    lattice: Lattice  # of a zooming quantizer: its bins at rest. Of floats: too fine to matter
    canonical: ModuloSizing | None  # for the paper's quantizer, which a baseline may do without
    tracker: Tracker | None  # for a zooming one
    unambiguous: bool  # whether noise within its bounds always fits the span

    def steps_to_observe(self, model: LinearModel) -> int:
        """Return the fewest measurements in a row that can show all of the state."""
        if self.canonical:
            return max(self.canonical.form.chains)
        return -(-model.states // len(self.sent))


@dataclass(frozen=True, eq=False)
class FloatDesign:
    """What plain packets hold, and when they are sent."""

    code: PlainCode
    threshold: tuple[float, ...] | None  # a smaller change of the outputs is not sent
    heartbeat: int  # unless nothing has been for so many steps
    W: Floats  # the process noise from one packet to the next, as the filter assumes it
    # If the sensor sends its own estimate: its filter's gain at each step, and its covariance.
    sensor_gains: Floats | None
    sensor_covariance: Floats


@dataclass(frozen=True)
class CodeDesign:
    """How k source bits become the n bits of a packet."""

    n: int
    k: int
    field: int
    seed: int
    density: float
    first_block: tuple[int, ...] | None
    packet_bits: int | None
    has_memory: bool  # whether later packets mend earlier ones
    max_memory: int  # in packets, as is the next
    encoder_memory: int  # the most that one packet speaks of

    def binary(self, seed: int | None = None) -> ToeplitzCode:
        """Return the binary code, or the one that another seed gives."""
        seed = self.seed if seed is None else seed
        return ToeplitzCode(self.n, self.k, seed, self.density, self.first_block)

    def over_bytes(self) -> ByteCode:
        return ByteCode(self.n, self.k, self.seed, self.packet_bits)


@dataclass(frozen=True)
class DecoderDesign:
    """What only the controller's end needs."""

    estimator: EstimatorKind
    has_set: bool  # whether a set holds the state
    flip_p: float | None  # the share of the bits that arrive flipped, unless damage is marked
    list_size: int
    list_floor: float
    search_budget: int
    patience: int  # how many later packets can be sent before one arrives
    max_lag: int  # in packets. Beyond it, the decoder starts afresh


@dataclass(frozen=True, eq=False)
class Scheme:
    model: LinearModel  # the filter's
    packet_model: LinearModel  # the same from one packet to the next
    quantizer: QuantizerDesign
    floats: FloatDesign | None  # in the place of the quantizer and the code
    code: CodeDesign
    decoder: DecoderDesign
    every: int  # the steps from one packet to the next
    ack_period: int  # 0 for none
    horizon: int  # the predicted inputs in a command
    resting_input: tuple[float, ...]  # acts until the first command does
    timeout: int  # in steps. It acts again once the newest measurement is so old
    has_command_link: bool
    loses_headers: bool

    def sent_code(self) -> TreeCode:
        """Return the code that the encoder uses, of whichever kind."""
        if self.floats:
            return self.floats.code
        return self.code.binary() if self.code.field == 2 else self.code.over_bytes()
