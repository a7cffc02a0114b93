"""When a packet arrives: delay, jitter, reordering, duplication and outages."""

from bisect import bisect_right
from itertools import accumulate

from common.scenario.schema import REORDER_STEPS, LinkSettings
from common.streams import Stream


class Transit:
    """One direction of the link."""

    def __init__(self, settings: LinkSettings, seed: int, stream: str, loss: float = 0.0) -> None:
        self._settings = settings
        self._loss = loss
        random = loss or settings.jitter or settings.reorder or settings.duplicate
        self._draws = Stream(seed, stream, 5) if random else None
        outages = sorted(settings.outages)
        self._outage_starts = [start for start, _ in outages]
        self._outage_ends = list(accumulate((start + length for start, length in outages), max))

    def is_down(self, step: int) -> bool:
        begun = bisect_right(self._outage_starts, step)
        return begun > 0 and step < self._outage_ends[begun - 1]

    def arrivals(self, step: int) -> tuple[int, ...]:
        """The steps at which copies of what is sent at `step` arrive."""
        settings = self._settings
        if self.is_down(step):
            return ()
        if self._draws is None:
            return (step + settings.delay,)
        loss, jitter, reorder, duplicate, echo = self._draws.at(step).tolist()
        if loss < self._loss:
            return ()
        first = step + settings.delay + int(jitter * (settings.jitter + 1))
        first += REORDER_STEPS * (reorder < settings.reorder)
        return (first, first + int(2 * echo)) if duplicate < settings.duplicate else (first,)
