"""Whether the loop fails on a perfect link too. If so, its penalty says nothing about the link.

It fails if it diverges there, if a linear law makes an unstable loop with the true plant whatever
the input limits hide, or if late in the run it is still far from its set point.
"""

from enum import IntEnum

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.common.plant.timetable import Timetable

MOST_LATE_STEPS = 1000
# A loop has not settled if, near the end, it still goes this share as far out as it ever was or
# further still, and this many times as far as LQG on the model. A merely poor law stays below that.
_SHARE, _FAR = 0.25, 30.0
_PARTS = 5  # of the end, in each of which it must do so. One swing that dies down is no failure


class Failure(IntEnum):
    NONE = 0
    UNSETTLED = 1
    DIVERGES = 2


def late_steps(steps: int) -> int:
    """Return how many of a run's last steps count as near its end: a quarter."""
    return min(max(1, steps // 4), MOST_LATE_STEPS)


class PerfectLink:
    """Judges the perfect link's loop: many whole runs at once, or one a block at a time."""

    def __init__(self, blueprint: Blueprint, timetable: Timetable) -> None:
        self._state_limit, self._timetable = blueprint.state_limit, timetable
        # Such a loop may swing between its input limits for ever, and never diverge.
        self._is_unstable = (blueprint.perfect_radius or 0.0) > MARGINAL_RADIUS
        self._steps, self._peak, self._diverged = 0, 0.0, False
        self._late = np.zeros((2, 0))  # the newest distances: its own, and those of LQG

    def failures(
        self, steps: int, diverged: Flags, peak: Floats, own: Floats, lqg: Floats
    ) -> Floats:
        """Return the `Failure` of each run, given its largest distance from the target.

        `own` and `lqg` have the distances of the newest steps along their last axis.
        """
        late = late_steps(steps)
        own, lqg = own[..., -late:], lqg[..., -late:]
        parts = np.array_split(own, min(_PARTS, own.shape[-1]) or 1, axis=-1)
        highs = np.array([part.max(axis=-1, initial=0.0) for part in parts])
        lasting, still_grows = highs.min(axis=0), highs[-1] >= peak
        is_far = lasting > _FAR * lqg.max(axis=-1, initial=0.0)
        stays_away = is_far & ((lasting > _SHARE * peak) | still_grows)
        had_time = not self._timetable.load_changes_within(range(steps - late, steps))
        unsettled = stays_away & had_time | self._is_unstable
        return np.where(diverged, Failure.DIVERGES, unsettled * float(Failure.UNSETTLED))

    def add(self, until: int, x: Floats, lqg_x: Floats, wanted: Floats) -> None:
        """Take in the states before step `until`. They are NaN where the loop could not be run."""
        distances = np.array([np.abs(each - wanted).max(axis=1) for each in (x, lqg_x)])
        self._diverged |= bool((np.abs(x) > self._state_limit).any())
        self._steps, self._peak = until, float(np.maximum(self._peak, distances[0].max()))
        self._late = np.hstack([self._late, distances])[:, -MOST_LATE_STEPS:]

    @property
    def failure(self) -> float:
        """That of the run so far."""
        so_far = self._steps, np.array(self._diverged), np.array(self._peak)
        return float(self.failures(*so_far, self._late[0], self._late[1]))
