"""Long series in few points, without losing a peak."""

import numpy as np

from treeloop.common.arrays import Floats

_BUCKETS = 1024


class Envelope:
    """The least and the greatest value of each column, in buckets that double as steps come."""

    def __init__(self, width: int) -> None:
        self._low = np.full((_BUCKETS, width), np.nan)
        self._high = self._low.copy()
        self._first: int | None = None
        self._used = 0
        self.bucket_steps = 1

    def add(self, steps: Floats, values: Floats) -> None:
        """Take in a row of values for each step, merging buckets in pairs if room runs out."""
        if self._first is None:
            self._first = int(steps[0])
        while steps[-1] - self._first >= _BUCKETS * self.bucket_steps:
            blank = np.full_like(self._low[::2], np.nan)
            self._low = np.vstack([np.fmin(self._low[::2], self._low[1::2]), blank])
            self._high = np.vstack([np.fmax(self._high[::2], self._high[1::2]), blank])
            self.bucket_steps *= 2
        buckets = (steps.astype(np.int64) - self._first) // self.bucket_steps
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        touched = buckets[starts]
        self._low[touched] = np.fmin(self._low[touched], np.fmin.reduceat(values, starts))
        self._high[touched] = np.fmax(self._high[touched], np.fmax.reduceat(values, starts))
        self._used = int(buckets[-1]) + 1

    def points(self) -> tuple[Floats, Floats]:
        """Return the steps and values to draw: each bucket's least, then its greatest."""
        starts = (self._first or 0) + self.bucket_steps * np.arange(self._used, dtype=np.float64)
        low, high = self._low[: self._used], self._high[: self._used]
        if self.bucket_steps == 1:
            return starts, low
        steps = np.column_stack([starts, starts + self.bucket_steps // 2]).ravel()
        return steps, np.stack([low, high], axis=1).reshape(len(steps), -1)
