"""When a packet arrives: delay, jitter, reordering, duplication and outages."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import TICKS
from treeloop.common.plant.handover import ROUNDING_STEPS
from treeloop.common.scenario.schema import REORDER_STEPS, LinkSettings
from treeloop.common.streams import Stream, Uniforms

NEVER = -1  # in the place of a step of arrival
STREAMS = {"channel": "transit", "command": "order"}  # the random stream of each link's transit
_DRAWS = 5  # for each step: its loss, jitter, reordering and duplication, and the copy's delay


class Passage(NamedTuple):
    """The delays that need not be whole steps, and the time that there is for them. In steps."""

    delay: float = 0.0
    jitter: float = 0.0
    slack: float = 0.0  # how long a message may take, and still count for the step that sent it

    @classmethod
    def of(cls, settings: LinkSettings, dt: float, slack_s: float = 0.0) -> "Passage":
        return cls((settings.delay_s or 0.0) / dt, (settings.jitter_s or 0.0) / dt, slack_s / dt)

    def steps_late(self, own: ArrayLike, draws: ArrayLike) -> Integers:
        """Return how many steps a message misses, with a link's `own` delay and uniform `draws`."""
        missed = np.ceil(self._taken(own, draws) - self.slack - ROUNDING_STEPS)
        late: Integers = np.maximum(missed, 0).astype(np.int64)
        return late

    def ticks(self, own: ArrayLike, draws: ArrayLike) -> Integers:
        """Return how many ticks it takes, for a loop that acts on arrival."""
        return np.rint(self._taken(own, draws) * TICKS).astype(np.int64)

    def _taken(self, own: ArrayLike, draws: ArrayLike) -> Floats:
        taken: Floats = np.add(own, np.multiply(draws, self.jitter)) + self.delay
        return taken


class Transit:
    """One direction of the link."""

    def __init__(
        self, settings: LinkSettings, seed: int, stream: str, passage: Passage, loss: float = 0.0
    ) -> None:
        self._settings, self._loss, self._passage = settings, loss, passage
        random = loss or settings.jitter or passage.jitter or settings.reorder or settings.duplicate
        self._draws = Stream(seed, stream, _DRAWS) if random else None
        self._least_late = int(passage.steps_late(0.0, 0.0))
        outages = sorted(settings.outages)
        self._outage_starts = [start for start, _ in outages]
        self._outage_ends = list(accumulate((start + length for start, length in outages), max))

    def is_down(self, step: int) -> bool:
        begun = bisect_right(self._outage_starts, step)
        return begun > 0 and step < self._outage_ends[begun - 1]

    def arrivals(self, step: int, own: float = 0.0) -> tuple[int, ...]:
        """Return the steps at which copies of what is sent at `step` arrive.

        `own` is the delay that this kind of link adds, in steps.
        """
        settings, passage = self._settings, self._passage
        if self._outage_starts and self.is_down(step):
            return ()
        if not (self._draws or own):
            return (step + settings.delay + self._least_late,)
        loss, jitter, reorder, duplicate, echo = self._drawn(step)
        if loss < self._loss:
            return ()
        first = step + self._whole_steps(jitter, reorder)
        first += int(passage.steps_late(own, jitter)) if own or passage.jitter else self._least_late
        return (first, first + int(2 * echo)) if duplicate < settings.duplicate else (first,)

    def ticks(self, step: int, own: float) -> int:
        """Return how many ticks the first of those copies takes."""
        _, jitter, reorder, _, _ = self._drawn(step)
        return self._whole_steps(jitter, reorder) * TICKS + int(self._passage.ticks(own, jitter))

    def _drawn(self, step: int) -> list[float]:
        return self._draws.at(step).tolist() if self._draws else [0.0] * _DRAWS

    def _whole_steps(self, jitter: float, reorder: float) -> int:
        settings = self._settings
        held_back = REORDER_STEPS if reorder < settings.reorder else 0
        return settings.delay + int(jitter * (settings.jitter + 1)) + held_back


def first_arrivals(
    settings: LinkSettings,
    passage: Passage,
    seeds: Sequence[int],
    stream: str,
    own: Floats,
    loss: float = 0.0,
    in_ticks: bool = False,
) -> Integers:
    """Return the first of `Transit.arrivals`, or `NEVER`, by run and step as `own` is."""
    steps = own.shape[1]
    unit, late = (TICKS, passage.ticks) if in_ticks else (1, passage.steps_late)
    due = np.tile(np.arange(steps) + settings.delay, (len(seeds), 1)) * unit
    if loss or settings.jitter or passage.jitter or settings.reorder:
        draws = Uniforms().draw_runs(seeds, stream, 0, steps, _DRAWS)
        lost, jitter, reorder = np.moveaxis(draws, 2, 0)[:3]
        due += (jitter * (settings.jitter + 1)).astype(np.int64) * unit + late(own, jitter)
        due[reorder < settings.reorder] += REORDER_STEPS * unit
        due[lost < loss] = NEVER
    else:
        due += late(own if own.any() else 0.0, 0.0)
    for start, length in settings.outages:
        due[:, start : start + length] = NEVER
    return due


def newest_arrived(due: Integers) -> Integers:
    """Return, by run and step, the newest step whose message has arrived, or `NEVER`."""
    runs, sent = np.nonzero((due != NEVER) & (due < due.shape[1]))
    newest = np.full(due.size, NEVER)
    np.maximum.at(newest, runs * due.shape[1] + due[runs, sent], sent)
    return np.maximum.accumulate(newest.reshape(due.shape), axis=1)
