"""Whether the host, and not the emulated link, made commands late, and which speed would do.

The observer reports how long each step waited for its command. The period that would do is one
that nearly all those waits fit into. Under overload they include queueing, so it errs on the slow
side. The longest stretch of late steps is left out: a slower clock would not prevent one stall.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.planning.blueprint import Blueprint
from treeloop.scoring.summary import TOLERATED_SHARE, Lateness, Summary
from treeloop.wording.host import facts, remedy

_FEWEST_LATE = 3  # for a warning during a run, in whose first steps even one is over that share
_MARGIN = 1.25
_LONGEST_STALL = 0.9  # as a share of the run. Under overload, hardly any command is on time
_WAITS_S = 1e-5 * 2 ** (np.arange(1, 200) / 8)  # the upper ends of a histogram's bins
_GROWTH_TO_BE_LOST = 1e15
# Packets, beyond the link's delay. A decoder that lags so far is starved of bits, and its backlog
# is what makes it slow.
_STARVED_LAG = 10


class Host:
    """Follows a run in real time. In lockstep nothing can be late."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._waits = np.zeros(len(_WAITS_S) + 1, np.int64)
        self._steps = self._late = self._most_steps_late = self._last_late_step = 0
        self._given_up_s = self._most_given_up_s = 0.0
        self._stretch = self._longest_stretch = 0  # of late steps in a row
        self._is_starved = False  # the decoder, at the newest step

    def add(self, rows: dict[str, Floats], pace: dict[str, Floats]) -> None:
        """Count the late commands of a block. Steps with a gap are left out: a node was away."""
        if self._blueprint.lockstep:
            return
        present = rows["gap"] == 0
        unanswered, waited_s, given_up_s = (
            pace[name][present, 0] for name in ("unanswered", "waited_s", "given_up_s")
        )
        late = unanswered > 0
        # A command that was still out at the deadline came within the next step, at best.
        waited_s = waited_s + late * self._blueprint.period_s
        self._waits += np.bincount(np.searchsorted(_WAITS_S, waited_s), minlength=len(self._waits))
        self._steps += len(late)
        self._is_starved = bool(rows["lag"][-1] >= _STARVED_LAG + self._blueprint.patience)
        self._late += int(late.sum())
        self._most_steps_late = int(unanswered.max(initial=self._most_steps_late))
        self._last_late_step = int(rows["step"][present][late].max(initial=self._last_late_step))
        self._given_up_s += float(np.maximum(given_up_s, 0.0).sum())
        self._most_given_up_s = float(given_up_s.max(initial=self._most_given_up_s))
        for is_late in late.tolist():
            self._stretch = self._stretch + 1 if is_late else 0
            self._longest_stretch = max(self._longest_stretch, self._stretch)

    def lateness(self) -> Lateness | None:
        """Return how late the host has been so far, or None if it has kept up."""
        if not (self._late or self._given_up_s):
            return None
        planned_s = self._steps * self._blueprint.period_s
        clock_share = planned_s / (planned_s + self._given_up_s)
        return Lateness(
            late_share=self._late / self._steps,
            most_steps_late=self._most_steps_late,
            clock_share=clock_share,
            speed=self._speed(),
            lost_plant=False,
        )

    def _speed(self) -> float | None:
        """Return the clock.speed that would do, or None if this one would but for one stall."""
        is_mostly_late = self._longest_stretch > _LONGEST_STALL * self._steps
        stalled = 0 if is_mostly_late else self._longest_stretch
        given_up_s = self._given_up_s - self._most_given_up_s
        if self._late == stalled and not given_up_s > 0:
            return None
        per_step_s = self._blueprint.period_s + given_up_s / self._steps
        period_s = max(self._wait_s(stalled), per_step_s) * _MARGIN
        return _rounded_down(self._blueprint.scenario.plant.dt / period_s)

    def _wait_s(self, stalled: int) -> float:
        """Return the wait that other steps kept to, but for 1% of all or a tenth of the late."""
        spared = stalled + min(TOLERATED_SHARE * self._steps, (self._late - stalled) / 10)
        place = int(np.searchsorted(self._waits.cumsum(), self._steps - spared))
        return float(_WAITS_S[min(place, len(_WAITS_S) - 1)])

    def judge(self, summary: Summary, lost_on_time: Callable[[], bool | None]) -> Summary:
        """Return the summary with whether the host was slow, and lost the plant.

        `lost_on_time` says if the run loses the plant with no command late, or None if unknown.
        """
        lateness, cause = self.lateness(), summary.cause
        if lateness is None:
            return summary
        lost_step = summary.steps if summary.diverged else summary.runaway_step
        if lost_step is not None and self._was_late_before(lost_step):
            anyway = lost_on_time()
            if anyway is not None:
                lateness = replace(lateness, lost_plant=not anyway)
            elif not self._is_starved:
                lateness = replace(lateness, lost_plant=None)
        if lateness.lost_plant and summary.diverged:
            cause = f"the host was too slow, and {cause}"
        return summary.model_copy(update={"host": lateness, "cause": cause})

    def _was_late_before(self, step: int) -> bool:
        """Return whether a command was late so recently that it could have lost the plant now."""
        growth = math.log(max(spectral_radius(self._blueprint.model.A), 1.0))
        recent = (step - self._last_late_step) * growth < math.log(_GROWTH_TO_BE_LOST)
        return bool(self._late) and recent

    def _worth_a_warning(self) -> Lateness | None:
        """Return the lateness so far, unless the link explains it or it is only a hiccup."""
        is_a_hiccup = self._late < _FEWEST_LATE and not self._given_up_s
        lateness = None if self._is_starved or is_a_hiccup else self.lateness()
        return lateness if lateness and lateness.matters else None

    def brief(self) -> str:
        """Return a warning for the progress line, or an empty text."""
        late = self._worth_a_warning()
        return f"  host too slow: try clock.speed={late.speed:g}" if late and late.speed else ""

    def notice(self) -> str:
        """Return a warning for the dashboard, or an empty text."""
        late = self._worth_a_warning()
        return f"The host is too slow: {facts(late)}. {remedy(late)}" if late else ""


def _rounded_down(value: float) -> float:
    """Return the value rounded down to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit) * unit:.2g}")
