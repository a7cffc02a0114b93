"""Whether the loop fails on a perfect link too. If so, its penalty says nothing about the link."""

from enum import IntEnum

import numpy as np

from common.arrays import Flags, Floats

MOST_LATE_STEPS = 1000
# A loop has not got to its target if, near the end, it is still half as far out as it ever was, and
# this many times as far as LQG on the model. A law that is merely poor stays well below that.
_FAR = 30.0


class Failure(IntEnum):
    NONE = 0
    STAYS_AWAY = 1
    DIVERGES = 2


def late_steps(steps: int) -> int:
    """Return how many of a run's last steps count as near its end: a quarter."""
    return min(max(1, steps // 4), MOST_LATE_STEPS)


def failures(diverged: Flags, peak: Floats, late_peak: Floats, lqg_late_peak: Floats) -> Floats:
    """Return each run's `Failure`. Peaks are of the state's largest distance from its target."""
    stays_away = (2 * late_peak > peak) & (late_peak > _FAR * lqg_late_peak)
    return np.where(diverged, Failure.DIVERGES, stays_away * float(Failure.STAYS_AWAY))


class PerfectLink:
    """Follows the perfect link's loop through one run, a block at a time."""

    def __init__(self, state_limit: Floats) -> None:
        self._state_limit = state_limit
        self._steps, self._peak, self._diverged = 0, 0.0, False
        self._late = np.zeros((0, 2))  # the newest distances: its own, and those of LQG

    def add(self, x: Floats, lqg_x: Floats, wanted: Floats) -> None:
        """Take in a block of states. They are NaN where the loop could not be run."""
        distances = np.column_stack([np.abs(each - wanted).max(axis=1) for each in (x, lqg_x)])
        self._diverged |= bool((np.abs(x) > self._state_limit).any())
        self._steps += len(x)
        self._peak = float(np.maximum(self._peak, distances[:, 0].max()))
        self._late = np.vstack([self._late, distances])[-MOST_LATE_STEPS:]

    @property
    def failure(self) -> float:
        late, lqg_late = self._late[-late_steps(self._steps) :].max(axis=0, initial=0.0)
        return float(failures(np.array(self._diverged), np.array(self._peak), late, lqg_late))
