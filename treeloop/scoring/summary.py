"""What a summary holds. `docs/results.md` defines each key, and `treeloop.wording` has the words.

A figure is None where it is not finite, since JSON has no infinity, and where it is not known.
"""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel

from treeloop.common.planning.delays import Delays
from treeloop.common.protocol.messages import Verdict
from treeloop.scoring.below_floor import Cause
from treeloop.scoring.outcome import Evidence, Outcome
from treeloop.scoring.requirements import Compliance
from treeloop.scoring.trace_use import TraceUse

FORMAT = 1
TOLERATED_SHARE = 0.01  # of the commands late, or of the clock's time lost
Interval = list[float | None] | None  # the two ends of a 95% interval


@dataclass(frozen=True)
class Lateness:
    """How late a busy host made a live run."""

    late_share: float  # of the commands
    most_steps_late: int
    clock_share: float  # of the speed that was asked for
    speed: float | None  # the clock.speed that would do. None if the host only stalled once
    lost_plant: bool | None  # None if the plant was lost, and nothing shows why

    @property
    def matters(self) -> bool:
        worst = max(self.late_share, 1 - self.clock_share)
        return worst >= TOLERATED_SHARE or self.lost_plant is not False


@dataclass(frozen=True)
class Spread:
    """A figure over the runs. None is infinity: a lost plant, or a signal that never settles."""

    median: float | None
    p95: float | None
    worst: float | None


@dataclass(frozen=True)
class Signal:
    """A state, an output or an input. The last two figures are None unless a step moves it."""

    kind: str
    unit: str
    rms: float | None  # from the wanted value. None if a run lost the plant, or it is not known
    peak: Spread | None
    overshoot: Spread | None
    settling_s: Spread | None


@dataclass(frozen=True)
class Run:
    """A run of a study, which these as `seed` and `code.seed` repeat."""

    run: int
    seed: int
    code_seed: int


class Summary(BaseModel, frozen=True):
    """The figures of one run, or of many runs of one scheme."""

    format: Literal[1]
    name: str
    outcome: Outcome | None
    simulated_s: float | None
    falls_per_hour: list[float] | None
    unbounded: Evidence | None
    largest_pole: float | None
    requirements: list[Compliance]
    loop: str | None  # what the plant, the law and the link were taken to be
    seed: int
    estimator: str
    n: int
    k: int
    every: int
    quantizer: str | None
    bits: list[int] | None
    bin_width: list[float]
    steps: int
    runs: int

    diverged: int
    perfect_link_failures: int | None
    perfect_link_diverged: int | None
    runaways: int | None
    runaway_step: int | None
    came_back: int | None
    came_back_step: int | None
    overruns: int | None
    overrun_step: int | None

    penalty: float | None
    penalty_interval: Interval
    penalty_median: float | None
    penalty_median_interval: Interval
    floor: float | None
    regulation_penalty: float | None
    regulation_penalty_interval: Interval
    regulation_penalty_median: float | None
    regulation_penalty_median_interval: Interval
    regulation_floor: float | None
    below_floor: Cause | None
    weighted_cost: float | None
    perfect_weighted_cost: float | None
    heavy_tail: Literal["mean", "variance"] | None
    heavy_tail_by: Literal["theory", "sample"] | None

    cost: float | None
    cost_interval: Interval
    cost_median: float | None
    cost_median_interval: Interval
    cost_p99: float | None
    perfect_link_cost: float | None
    cost_ratio: float | None
    cost_ratio_interval: Interval
    peak_state: float | None
    signals: dict[str, Signal] | None
    worst_run: Run | None

    lag_counts: list[int]
    max_encoder_memory: int | None
    memory_cap_reached: bool | None
    damaged_share: float | None
    packets_sent: float | None
    frame_bytes: float | None
    split_frame_bytes: float | None
    command_bytes: float | None
    largest_frame_bytes: int | None
    largest_command_bytes: int | None
    escapes_persist: bool | None
    containment_violations: int | None
    containment_checked: int | None
    noise_bound_violations: int | None
    missed_deadlines: int | None
    paths_lost: int | None
    paths_regained: int | None
    telemetry_gaps: int | None
    escapes: int | None
    fresh_starts: int | None
    blind_steps: int | None
    float_overflows: int | None
    delay: Delays | None
    traces: list[TraceUse]
    rejected_messages: int | None
    decode_s_per_step: float | None
    steps_per_second: float | None

    # Only a single run has these, and its JSON only those that were set.
    verdict: Verdict | None = None
    cause: str = ""
    end_unknown: bool = False
    host: Lateness | None = None

    @property
    def fails_on_a_perfect_link(self) -> bool:
        return self.outcome == "fails on a perfect link"

    @property
    def holds(self) -> bool:
        return self.outcome == "holds"

    @property
    def keeps_the_plant(self) -> bool:
        return self.outcome in ("holds", "misses a requirement")

    @property
    def has_failed(self) -> bool:
        """Whether any run lost the plant or was not seen to keep to each requirement."""
        kept = (each.runs and not each.missed for each in self.requirements)
        return bool(self.diverged) or not all(kept)

    @property
    def sends_floats(self) -> bool:
        """If so, nothing about bits, a decoder or an encoder is of interest."""
        return not self.bin_width

    @property
    def has_penalty(self) -> bool:
        """Whether a penalty was measured, if only as infinite."""
        return self.runaways is not None  # both rest on the loop over a perfect link

    def to_dict(self) -> dict[str, Any]:
        """Return it as users get it, in Python and as JSON."""
        return self.model_dump(exclude_unset=True)


class PointSummary(Summary, frozen=True):
    """One point of a sweep."""

    settings: dict[str, Any]  # the varied keys
    codes: int
    rank: int | None  # from 1: by falls, then by requirements, then by cost


class SchemeSummary(Summary, frozen=True):
    """One scheme of a comparison. `compare` explains the keys."""

    scheme: str
    code: str
    best: bool | None
    over_best: float | None
    regulation_over_best: float | None
    beaten: bool | None
    presumed_loss_chance: float | None


class TrialSummary(Summary, frozen=True):
    """A scheme that `design` has tried. Its `steps` are those of a whole run."""

    steps_run: int  # in all
