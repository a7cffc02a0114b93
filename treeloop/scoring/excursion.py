"""Whether a run went a hundred times as far as on the perfect link, when, and if it came back."""

import numpy as np

from common.arrays import Floats

RUNAWAY_FACTOR = 100.0
_MOST_RECORDS = 2**16


class Excursion:
    """Distances are the largest of a step's states, from the set point.

    The perfect link's peak is known only at the end, so each new record distance is kept.
    """

    def __init__(self) -> None:
        self._records = np.zeros((1, 2))  # a step and its distance
        self._perfect_peak = 0.0
        self._near_step = -1.0  # the last one within the perfect link's peak

    def add_perfect(self, distances: Floats) -> None:
        self._perfect_peak = float(np.maximum(self._perfect_peak, distances.max()))

    def add(self, steps: Floats, distances: Floats) -> None:
        highs = np.fmax.accumulate(np.append(self._records[-1, 1], distances))
        new = np.diff(highs) > 0
        self._records = np.vstack([self._records, np.column_stack([steps, distances])[new]])
        if len(self._records) > _MOST_RECORDS:
            self._records = self._records[::-2][::-1]
        self._near_step = float(steps[distances <= self._perfect_peak].max(initial=self._near_step))

    def figures(self, diverged: bool) -> dict[str, float]:
        """Return whether and when it ran away, and whether it came back.

        It came back if, after its furthest point, it was as near as on the perfect link again.
        """
        steps, distances = self._records.T
        # A plant that never moves on the perfect link gives nothing to measure against.
        far = steps[distances > RUNAWAY_FACTOR * (self._perfect_peak or np.inf)]
        return {
            "runaway": bool(len(far)),
            "runaway_step": far[0] if len(far) else -1,
            "came_back": bool(len(far)) and not diverged and self._near_step > far[-1],
        }
