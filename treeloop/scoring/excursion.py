"""Whether a run went a hundred times as far as on the perfect link, when, and if it came back."""

import numpy as np

from treeloop.common.arrays import Floats

RUNAWAY_FACTOR = 100.0
_MOST_RECORDS = 2**16


class Excursion:
    """Distances are the largest of a step's states, from the set point.

    The perfect link's peak is known only at the end. So each new record distance is kept, and each
    new least distance since the last of those.
    """

    def __init__(self) -> None:
        self._highs = np.zeros((1, 2))  # a step and its distance
        self._lows = self._highs
        self.perfect_peak = 0.0

    def add_perfect(self, distances: Floats) -> None:
        self.perfect_peak = float(np.maximum(self.perfect_peak, distances.max()))

    def add(self, steps: Floats, distances: Floats) -> None:
        rows = np.column_stack([steps, distances])
        self._highs = _with_records(self._highs, rows, 1)
        furthest_step = self._highs[-1, 0]
        lows = self._highs[-1:] if furthest_step >= steps[0] else self._lows
        self._lows = _with_records(lows, rows[steps > furthest_step], -1)

    def figures(self, diverged: bool) -> dict[str, float]:
        """Return whether and when it ran away, and whether and when it came back.

        It came back if, after its furthest point, it was as near as on the perfect link again.
        """
        # A plant that never moves on the perfect link gives nothing to measure against.
        far = self._highs[self._highs[:, 1] > RUNAWAY_FACTOR * (self.perfect_peak or np.inf), 0]
        near = self._lows[self._lows[:, 1] <= self.perfect_peak, 0]
        came_back = bool(len(far) and len(near)) and not diverged
        return {
            "runaway": bool(len(far)),
            "runaway_step": far[0] if len(far) else -1,
            "came_back": came_back,
            "came_back_step": near[0] if came_back else -1,
        }


def _with_records(records: Floats, rows: Floats, sign: int) -> Floats:
    """Return the records with the rows that beat them: by more distance, or for −1 by less."""
    best = np.fmax.accumulate(sign * np.append(records[-1, 1], rows[:, 1]))
    records = np.vstack([records, rows[np.diff(best) > 0]])
    return records[::-2][::-1] if len(records) > _MOST_RECORDS else records
