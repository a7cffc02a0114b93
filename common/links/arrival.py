"""When the law runs in a loop that acts on arrival, and which measurements it has by then.

It runs once a step: when the first measurement comes that is newer than all before it, or at the
usual tick if none does. What arrives later in that step counts for the next.
"""

import heapq

import numpy as np

from treeloop.common.arrays import Flags, Integers
from treeloop.common.limits import TICKS
from treeloop.common.links.transit import NEVER

FAR = 2**62  # a tick after all others


class Inbox:
    """Follows one run, step by step."""

    def __init__(self, usual_tick: int) -> None:
        self._usual_tick, self._newest = usual_tick, NEVER
        self._coming: list[tuple[int, int]] = []  # a heap of each one's tick and its own step

    def expect(self, step: int, ticks: int) -> None:
        """Note that the measurement of this step takes so many ticks."""
        heapq.heappush(self._coming, (step * TICKS + ticks, step))

    def run_law(self, step: int) -> tuple[int, list[int]]:
        """Return the tick of this step at which the law runs, and the steps that are new to it."""
        start = step * TICKS
        left_over = self._taken_until(start - 1)
        news = (tick for tick, sent in self._coming if tick < start + TICKS and sent > self._newest)
        runs = min(news, default=start + self._usual_tick)
        return runs - start, left_over + self._taken_until(runs)

    def _taken_until(self, tick: int) -> list[int]:
        taken = []
        while self._coming and self._coming[0][0] <= tick:
            taken.append(heapq.heappop(self._coming)[1])
        self._newest = max([self._newest, *taken])
        return taken


def is_newest(arrives: Integers) -> Flags:
    """Return, by run and step, whether a message arrives before all later ones."""
    ticks = np.where(arrives == NEVER, FAR, arrives)
    from_here_on = np.minimum.accumulate(ticks[:, ::-1], axis=1)[:, ::-1]
    newest: Flags = ticks < np.pad(from_here_on[:, 1:], ((0, 0), (0, 1)), constant_values=FAR)
    return newest


def law_ticks(arrives: Integers, usual_tick: int) -> tuple[Integers, Integers]:
    """Return what an `Inbox` does in many runs, given the tick at which each measurement arrives.

    That is each step's tick for the law, and the step for which each measurement counts.
    """
    steps = arrives.shape[1]
    step, tick = np.divmod(arrives, TICKS)
    triggers = is_newest(arrives) & (step < steps)
    runs = np.full(arrives.shape, TICKS)
    np.minimum.at(runs.ravel(), triggers.nonzero()[0] * steps + step[triggers], tick[triggers])
    runs[runs == TICKS] = usual_tick
    is_left_over = tick > np.take_along_axis(runs, step.clip(0, steps - 1), axis=1)
    return runs, np.where(arrives == NEVER, NEVER, step + is_left_over)
