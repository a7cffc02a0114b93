"""A measured log as the link: which of its packets each step meets, and what became of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers, steps_since
from treeloop.common.errors import InputError, blaming
from treeloop.common.files.packed_logs import TICK_S, unpack_losses, unpack_times
from treeloop.common.limits import MAX_DELAY_STEPS, MAX_STEP
from treeloop.common.links.link import QUANTILES, Link, quantiles_of
from treeloop.common.streams import PLANNING_SEED, derive_seed, run_seed

Block = tuple[int, Flags, Floats]  # a first step, and the log from there on

_BLOCK_STEPS = 64  # looked up at once, which takes hardly longer than one step
# People type smaller seeds, and a study draws a smaller one once in 2³¹ runs.
_DRAWN_SEEDS_FROM = 2**32
_STRETCH_STEPS = 1024  # of an overview: long enough for congestion to do its harm

# Each cache has room for the two directions of one scenario.
_losses = lru_cache(maxsize=2)(unpack_losses)
_delays = lru_cache(maxsize=2)(unpack_times)


@lru_cache(maxsize=2)
def _loss_rate(losses: str) -> float:
    return float(_losses(losses).mean())


@lru_cache(maxsize=2)
def _ends(gaps: str, count: int) -> Floats:
    """Return the time at which each packet's successor was sent."""
    return np.maximum(np.cumsum(unpack_times(gaps, count)), TICK_S)


@lru_cache(maxsize=2)
def _delay_quantiles(losses: str, delays: str, longest_s: float) -> Floats:
    lost = _losses(losses)
    delays_s = _delays(delays, len(lost))[~lost]
    return quantiles_of(delays_s[delays_s < longest_s])


class MeasuredLog(Link):
    """Replays a log packet by packet, or by its own clock, and starts over at its end.

    By the clock, a packet shares the fate of the newest one that the log had sent by then.
    """

    default_p, is_log = None, True

    def lose(self, step: int, draws: Floats, state: Block | None) -> tuple[Flags, Block]:
        if state is None or not 0 <= step - state[0] < _BLOCK_STEPS:
            state = (step, *self._replayed(_BLOCK_STEPS, step))
        first, lost, _ = state
        return lost[step - first] | (draws < self._added_loss), state

    def delay(self, step: int, state: Block) -> float:
        first, _, late = state
        return float(late[step - first])

    def for_seed(self, seed: int) -> Self:
        """Return the log, entered at a random place if the seed is one that a study has drawn."""
        if seed < _DRAWN_SEEDS_FROM or self.settings.start is not None:
            return self
        start = derive_seed(seed, "trace") % MAX_STEP
        return replace(self, settings=self.settings.model_copy(update={"start": start}))

    def lose_runs(self, seed: int, runs: Sequence[int], rates: Floats) -> tuple[Flags, Floats]:
        links = (self.for_seed(run_seed(seed, run)) for run in runs)
        lost, late = zip(*(link._replayed(len(rates), 0) for link in links), strict=True)
        return self._with_added_losses(np.array(lost), seed, runs), np.array(late)

    def sample(self, steps: int, first: int = 0) -> tuple[Flags, Floats]:
        lost, late = self._replayed(steps, first)
        return self._with_added_losses(lost[None], PLANNING_SEED, [first])[0], late

    def _with_added_losses(self, lost: Flags, seed: int, runs: Sequence[int]) -> Flags:
        if not self._added_loss:
            return lost
        return lost | (self._draws(seed, runs, lost.shape[1]) < self._added_loss)

    def _replayed(self, steps: int, first: int) -> tuple[Flags, Floats]:
        """Return which packets of each step are lost, and how late the last of the others is."""
        met = self._met(first, steps)
        lost = self._lost[met]
        if self._delays_s is None:
            return lost, np.zeros(steps)
        lost |= self._delays_s[met] >= self._longest_s
        return lost, np.where(lost, 0.0, self._steps_late(self._delays_s[met])).max(axis=1)

    def overview(self, most: int) -> tuple[Flags, Floats]:
        """Return all of the log, or else stretches that are spread evenly over it."""
        if self.steps <= most:
            return self.sample(self.steps)
        firsts = np.linspace(0, self.steps - _STRETCH_STEPS, most // _STRETCH_STEPS, dtype=np.int64)
        lost, late = zip(*(self.sample(_STRETCH_STEPS, first) for first in firsts), strict=True)
        return np.concatenate(lost), np.concatenate(late)

    def mean_loss(self) -> float:
        if self.settings.losses is None:
            raise InputError('channel.file: missing. A trace needs one, as in file = "loss.csv"')
        with blaming("channel.losses"):
            logged = _loss_rate(self.settings.losses)
        return logged + (1 - logged) * self._added_loss

    @property
    def steps(self) -> int:
        """The link's own steps that it takes to go through the log once. Each lasts `every`."""
        if self._ends_s is None:
            return -(-len(self._lost) // self.packets)
        return max(1, math.ceil(self._ends_s[-1] / (self.dt * self.every) - 1e-6))

    @property
    def own_delays(self) -> tuple[float, float]:
        return float(self.own_quantiles[0]), float(self.own_quantiles[-1])

    @cached_property
    def own_quantiles(self) -> Floats:
        if self._delays_s is None:
            return np.zeros(len(QUANTILES))
        texts = self.settings.losses or "", self.settings.delays or ""
        return self._steps_late(_delay_quantiles(*texts, self._longest_s))

    def stretch(self, steps: int) -> Flags:
        """Return the losses among the log's packets that pass in the link's first own steps."""
        count = len(self._lost)
        if steps < self.steps:
            count = (int(self._met(steps - 1, 1)[0, -1]) - self._start) % count + 1 if steps else 0
        return self._lost.take(self._start + np.arange(count), mode="wrap")

    def start_around_worst_burst(self, steps: int) -> int:
        """Return the `start` that puts the longest burst of losses amid so many own steps."""
        count = len(self._lost)
        return (int(steps_since(~self._lost).argmax()) - count * steps // self.steps // 2) % count

    @property
    def _added_loss(self) -> float:
        return self.settings.added_loss or 0.0

    @cached_property
    def _lost(self) -> Flags:
        return _losses(self.settings.losses or "")

    @property
    def _start(self) -> int:
        return (self.settings.start or 0) % len(self._lost)

    @cached_property
    def _delays_s(self) -> Floats | None:
        packed = self.settings.delays
        with blaming(f"{self.title}.delays"):
            return _delays(packed, len(self._lost)) if self.settings.timing and packed else None

    @cached_property
    def _ends_s(self) -> Floats | None:
        packed = self.settings.times
        with blaming(f"{self.title}.times"):
            return _ends(packed, len(self._lost)) if self.settings.timing and packed else None

    @property
    def _longest_s(self) -> float:
        """The logged delay from which a packet counts as lost."""
        rounding_s = min(TICK_S, 1e-3 * self.dt) / 2  # by which packing may have shortened it
        return ((MAX_DELAY_STEPS + 1) * self.dt - rounding_s) / self.delay_share

    def _steps_late(self, delays_s: Floats) -> Floats:
        """Return logged delays in steps."""
        return delays_s * self.delay_share / self.dt

    def _met(self, first: int, steps: int) -> Integers:
        """Return the place in the log of each packet of these steps."""
        sent = first * self.packets + np.arange(steps * self.packets).reshape(steps, -1)
        if self._ends_s is None:
            return (self._start + sent) % len(self._lost)
        ends_s, apart_s = self._ends_s, self.dt * self.every / self.packets
        # A little ahead, so that a log sent at our own rate is not resampled by its jitter.
        ahead_s = 0.49 * min(apart_s, ends_s[-1] / len(ends_s))
        start_s = ends_s[self._start - 1] if self._start else 0.0
        times_s = (start_s + ahead_s + sent * apart_s) % ends_s[-1]
        by_the_clock: Integers = np.searchsorted(ends_s, times_s, side="right")
        return by_the_clock
