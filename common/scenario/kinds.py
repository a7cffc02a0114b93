"""The kinds of link, code and estimator that a scenario can name, and what each of them is.

Other code asks these tables for a property, and never for a name. `docs/development.md` shows how
to add a line to each. A run takes a kind at its word, so tests/common/scenario/test_kind_tables.py
holds every line to its rules.

- A link's new key also goes into `ChannelSettings`, the kernel's list and `docs/scenarios.md`. The
  planner measures its bursts on a sample, which proves nothing. A kind whose losses truly follow a
  two-state chain overrides `chain` and sets `is_exact`. Flips are planned as if independent.
- A code within one step is a line. The prediction goes by `Repair` alone and assumes good parity,
  so simulate a weak code. One that reaches across steps also needs its construction in
  `common/coding`, a decoder, their choice in `Blueprint.code` and `controller/receiver.py`, and its
  lag in `common/planning/prediction/news_ages.py`.
- An estimator is a `Filter` in `controller/filters`. Its belief holds a covariance, unless its line
  names another `Spread`.

Studies run a new code or estimator in the engine, until the kernel is taught it.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from treeloop.common.coding.block_codes import best_rows, repetition_rows, zero_rows


class LinkKind(NamedTuple):
    """What it takes to read a scenario's `[channel]`. The link's own class has all the rest."""

    implementation: str  # "file:Class" in common/links/
    keys: tuple[str, ...] = ()  # of `[channel]`, among those that not every kind has
    flips: bool = False  # whether a damaged bit arrives flipped, and not marked as erased
    damages_bits: bool = False  # one by one, so that a float seldom arrives whole

    @property
    def loses_packets(self) -> bool:
        return "packet_bits" in self.keys


_CHAIN_KEYS = ("burst", "good_to_bad", "bad_to_good", "loss_good", "loss_bad")

LINKS = {
    "bec": LinkKind("memoryless:BitErasures", damages_bits=True),
    "bsc": LinkKind("memoryless:BitFlips", flips=True, damages_bits=True),
    "packet": LinkKind("memoryless:IndependentLosses", ("packet_bits",)),
    "gilbert-elliott": LinkKind("gilbert_elliott:GilbertElliott", ("packet_bits", *_CHAIN_KEYS)),
    "trace": LinkKind("trace:MeasuredLog", ("packet_bits",)),
    "perfect": LinkKind("memoryless:Perfect"),
}


class Repair(Enum):
    """How a code recovers the bits of a step that the link has damaged."""

    NEVER = auto()
    BY_COPIES = auto()  # each bit is sent several times within the step
    BY_PARITY = auto()  # from sums of the step's bits, if about k of the n bits arrive
    BY_LATER_STEPS = auto()  # every later step carries sums of these bits too


class CodeKind(NamedTuple):
    """A code sends the k bits of a step, and then n − k parity bits, which are sums of bits."""

    label: str  # for messages
    repair: Repair
    # From n and k, a mask for each parity bit that says which of the step's bits it sums.
    # None for a code that is drawn at random from its seed.
    parity_rows: Callable[[int, int], tuple[int, ...]] | None = None
    is_searched: bool = False  # whether `parity_rows` searches, which is slow for a long code
    sends_floats: bool = False  # as they are, with no quantizer. Any damage loses the packet

    @property
    def has_memory(self) -> bool:
        """Whether every lost step is made up for in the end. Codes without are the *baselines*."""
        return self.repair is Repair.BY_LATER_STEPS

    @property
    def is_random(self) -> bool:
        """Whether another seed gives another code."""
        return self.parity_rows is None

    @property
    def least_parity(self) -> int:
        """The fewest parity bits that the code needs: the least n − k."""
        return 0 if self.repair is Repair.NEVER else 1


# `compare` lists the codes, and the estimators below, from the last line to the first.
CODES = {
    "tree": CodeKind("tree code", Repair.BY_LATER_STEPS),
    "plain": CodeKind("plain packets", Repair.NEVER, zero_rows, sends_floats=True),
    "uncoded": CodeKind("uncoded", Repair.NEVER, zero_rows),
    "repetition": CodeKind("repetition code", Repair.BY_COPIES, repetition_rows),
    "block": CodeKind("block code", Repair.BY_PARITY, best_rows, is_searched=True),
}


class Spread(Enum):
    """How an estimator describes its error. Telemetry and the audit of a run go by this."""

    COVARIANCE = auto()
    BOX = auto()  # in the canonical form, around the estimate
    ELLIPSOID = auto()  # within such a box


class EstimatorKind(NamedTuple):
    """The defaults claim the least: no zooming, no formula for the error, and no guarantee."""

    filter: str  # "file:Class" in controller/filters/, behind the paper's modulo quantizer
    zooming_filter: str | None = None  # the same behind the zooming one, if it can follow that
    spread: Spread = Spread.COVARIANCE
    has_source_prior: bool = False  # whether it weighs undecoded bits by the plant's model
    is_linear: bool = False  # whether its estimate is a linear function of the measured bins
    has_error_formula: bool = False  # if not, `design` measures its error in a short run
    is_proved: bool = False  # whether a theorem keeps its error bounded in mean square
    takes_floats: bool = False  # whether it works without a quantizer too
    holds: bool = False  # whether the law gets the last measurement, and no prediction

    @property
    def keeps_set(self) -> bool:
        """Whether it bounds the state by a set, which bounded noise can never leave."""
        return self.spread is not Spread.COVARIANCE


_LINEAR = EstimatorKind("", is_linear=True, has_error_formula=True, is_proved=True)
_KALMAN = _LINEAR._replace(filter="kalman:Kalman", zooming_filter="zooming:ZoomingKalman")
# Of two estimators that cost the same, `compare` prefers the later one.
ESTIMATORS = {
    "hypercuboid": _LINEAR._replace(filter="hypercuboid:Hypercuboid", spread=Spread.BOX),
    "ellipsoid": EstimatorKind("ellipsoid:Ellipsoid", spread=Spread.ELLIPSOID, is_proved=True),
    # Its filter only tells which bin a symbol stands for.
    "hold": _KALMAN._replace(is_proved=False, takes_floats=True, holds=True),
    "kalman": _KALMAN._replace(takes_floats=True),
    "source-aided": _KALMAN._replace(has_source_prior=True, is_linear=False),
}
