"""When a packet arrives: delay, jitter, reordering, duplication and outages."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from common.arrays import Integers
from common.scenario.schema import REORDER_STEPS, LinkSettings
from common.streams import Stream, Uniforms

NEVER = -1  # in the place of a step of arrival
STREAMS = {"channel": "transit", "command": "order"}  # the random stream of each link's transit
_DRAWS = 5  # for each step: its loss, jitter, reordering and duplication, and the copy's delay


class Transit:
    """One direction of the link."""

    def __init__(self, settings: LinkSettings, seed: int, stream: str, loss: float = 0.0) -> None:
        self._settings = settings
        self._loss = loss
        random = loss or settings.jitter or settings.reorder or settings.duplicate
        self._draws = Stream(seed, stream, _DRAWS) if random else None
        outages = sorted(settings.outages)
        self._outage_starts = [start for start, _ in outages]
        self._outage_ends = list(accumulate((start + length for start, length in outages), max))

    def is_down(self, step: int) -> bool:
        begun = bisect_right(self._outage_starts, step)
        return begun > 0 and step < self._outage_ends[begun - 1]

    def arrivals(self, step: int) -> tuple[int, ...]:
        """Return the steps at which copies of what is sent at `step` arrive."""
        settings = self._settings
        if self.is_down(step):
            return ()
        if self._draws is None:
            return (step + settings.delay,)
        loss, jitter, reorder, duplicate, echo = self._draws.at(step).tolist()
        if loss < self._loss:
            return ()
        first = step + settings.delay + int(jitter * (settings.jitter + 1))
        first += REORDER_STEPS if reorder < settings.reorder else 0
        return (first, first + int(2 * echo)) if duplicate < settings.duplicate else (first,)


def first_arrivals(
    settings: LinkSettings, seeds: Sequence[int], stream: str, steps: int, loss: float = 0.0
) -> Integers:
    """Return the first of `Transit.arrivals`, or `NEVER`, by run and step."""
    due = np.tile(np.arange(steps) + settings.delay, (len(seeds), 1))
    if loss or settings.jitter or settings.reorder:
        draws = Uniforms().draw_runs(seeds, stream, 0, steps, _DRAWS)
        lost, jitter, reorder = np.moveaxis(draws, 2, 0)[:3]
        due += (jitter * (settings.jitter + 1)).astype(np.int64)
        due[reorder < settings.reorder] += REORDER_STEPS
        due[lost < loss] = NEVER
    for start, length in settings.outages:
        due[:, start : start + length] = NEVER
    return due
