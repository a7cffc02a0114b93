"""Which packet of a measured log each step meets, and so what is lost and what is late."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from common.arrays import Floats, Integers
from common.errors import blaming
from common.files.packed_times import TICK_S, unpack_times
from common.files.traces.pattern import Losses, unpack_losses
from common.limits import MAX_DELAY_STEPS
from common.links.directions import Direction

_losses = lru_cache(maxsize=2)(unpack_losses)
_delays = lru_cache(maxsize=2)(unpack_times)


@lru_cache(maxsize=2)
def _ends(gaps: str, count: int) -> Floats:
    """When each packet's successor was sent."""
    return np.maximum(np.cumsum(unpack_times(gaps, count)), TICK_S)


class LogReplay:
    """Packet by packet, or by the log's own clock. At its end the log starts over.

    By the clock, a packet shares the fate of the newest one that the log had sent by then.
    """

    def __init__(self, direction: Direction) -> None:
        settings, title = direction.settings, direction.title
        self._packets, self._dt = direction.packets, direction.dt
        self._delay_share = direction.delay_share
        self._delays_s: Floats | None = None
        self._ends_s: Floats | None = None
        with blaming(f"{title}.losses"):
            self._lost = _losses(settings.losses or "")
        if settings.timing and settings.delays:
            with blaming(f"{title}.delays"):
                self._delays_s = _delays(settings.delays, len(self._lost))
        if settings.timing and settings.times:
            with blaming(f"{title}.times"):
                self._ends_s = _ends(settings.times, len(self._lost))
        self._start = (settings.start or 0) % len(self._lost)

    @property
    def steps(self) -> int:
        """That it takes to go through the log once."""
        if self._ends_s is None:
            return -(-len(self._lost) // self._packets)
        return max(1, math.ceil(self._ends_s[-1] / self._dt - 1e-6))

    def _steps_late(self, delays_s: Floats) -> Integers:
        """What arrives within a step is on time. Half a tick covers the rounding of the log."""
        steps = (delays_s * self._delay_share + min(TICK_S, 1e-3 * self._dt) / 2) / self._dt
        return np.minimum(steps, MAX_DELAY_STEPS + 1).astype(np.int64)

    @cached_property
    def lateness(self) -> tuple[int, int]:
        """The least and the most, in steps, of the packets that count as arrived."""
        if self._delays_s is None:
            return 0, 0
        late = self._steps_late(self._delays_s[~self._lost])
        late = late[late <= MAX_DELAY_STEPS]
        return (int(late.min()), int(late.max())) if len(late) else (0, 0)

    def fates(self, first: int, count: int) -> tuple[Losses, Integers]:
        """For `count` steps: which of their packets are lost, and how late the last one comes."""
        met = self._met(first, count)
        lost = self._lost[met]
        if self._delays_s is None:
            return lost, np.zeros(count, np.int64)
        late = self._steps_late(self._delays_s[met])
        lost |= late > MAX_DELAY_STEPS
        return lost, np.where(lost, 0, late).max(axis=1)

    def _met(self, first: int, count: int) -> Integers:
        sent = first * self._packets + np.arange(count * self._packets).reshape(count, -1)
        if self._ends_s is None:
            in_turn: Integers = (self._start + sent) % len(self._lost)
            return in_turn
        ends_s, apart_s = self._ends_s, self._dt / self._packets
        # A little ahead, so that a log sent at our own rate is not resampled by its jitter.
        ahead_s = 0.49 * min(apart_s, ends_s[-1] / len(ends_s))
        start_s = ends_s[self._start - 1] if self._start else 0.0
        times_s = (start_s + ahead_s + sent * apart_s) % ends_s[-1]
        by_the_clock: Integers = np.searchsorted(ends_s, times_s, side="right")
        return by_the_clock

    def stretch(self, steps: int) -> Losses:
        """The packets of the log that pass during so many steps."""
        count = len(self._lost)
        if steps < self.steps:
            count = (int(self._met(steps - 1, 1)[0, -1]) - self._start) % count + 1 if steps else 0
        return self._lost.take(self._start + np.arange(count), mode="wrap")


def steps_since(hits: NDArray[np.bool_], before: int = 0) -> Integers:
    """At each step, how long ago the last hit was. `before` is that at the step before the first.

    >>> steps_since(np.array([False, True, False, False, True])).tolist()
    [1, 0, 1, 2, 0]
    """
    steps = np.arange(len(hits))
    since: Integers = steps - np.maximum.accumulate(np.where(hits, steps, -1 - before))
    return since


def lateness(direction: Direction) -> tuple[int, int]:
    """The least and the most steps by which something that arrives can be late."""
    settings = direction.settings
    least, most = LogReplay(direction).lateness if settings.timing and settings.delays else (0, 0)
    return settings.delay + least, settings.longest_delay + most
