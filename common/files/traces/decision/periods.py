"""Where packets are sent evenly, the clock can stand in for a counter: its holes are losses."""

from collections.abc import Iterator

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.files.traces.advice import Change, Unclear
from treeloop.common.files.traces.columns import Column
from treeloop.common.files.traces.counters import has_holes
from treeloop.common.files.traces.decision.inquiry import Counter, Inquiry, Naming, each_of, naming
from treeloop.common.files.traces.timing import Timing, take_delays

_JITTER = 0.3  # of a period: how far nine in ten steps may lie from a whole number of periods


def _periods(steps: Floats, period: float) -> Floats | None:
    """Return the whole periods in each step of time, or None if the steps keep no such beat."""
    whole: Floats = np.round(steps / period)
    on_the_beat = (np.abs(steps / period - whole) < _JITTER) & (whole > 0)
    return whole if len(steps) and on_the_beat.mean() >= 0.9 else None


def _unsteadiness(times: Floats) -> float:
    steps = np.diff(times, append=times[-1])
    return float(np.quantile(np.abs(steps - np.median(steps)), 0.4))


def _times_s(log: Inquiry) -> Iterator[tuple[Column, Floats]]:
    """Yield each clock in seconds, less the delays if that makes it steadier."""
    delays = Timing()
    if log.delay:
        take_delays(delays, log.delay, ~(log.delay.numbers >= 0))
    for column, times, known in (clock for clock in log.clocks if not np.isnan(clock[1]).any()):
        for unit in [known] if known else (1.0, 1e-3, 1e-6) if log.keys.period_s else ():
            ways = [(times - times[0]) * unit]
            ways += [] if delays.delay_s is None else [ways[0] - np.nan_to_num(delays.delay_s)]
            yield column, min(ways, key=_unsteadiness)


def _own_period(times: Floats) -> float | None:
    """Return the period that the times keep, with as few digits as will do, or None."""
    steps = np.diff(times)
    if len(steps) < 4 or not (short := np.quantile(steps, 0.25, method="lower")) > 0:
        return None
    usual = float(np.median(steps[(steps > 0) & (steps < 1.5 * short)]))
    if (whole := _periods(steps, usual)) is None or not steps.sum() > 0:
        return None
    exact = float(steps.sum() / whole.sum())
    return next(p for n in (2, 3, 6) if abs((p := float(f"{exact:.{n}g}")) / exact - 1) < 1e-3)


def period_to_try(log: Inquiry) -> list[Change]:
    found = (_own_period(times_s) for _, times_s in _times_s(log))
    return [{"period_s": period_s} for period_s in found if period_s][:1]


def by_period(log: Inquiry, period_s: float) -> tuple[Integers, str]:
    """Return the packet that each row stands for, by the first clock that keeps this period."""
    for column, times_s in _times_s(log):
        if (whole := _periods(np.diff(times_s), period_s)) is None:
            continue
        if 4 * np.count_nonzero(whole == 1) < np.unique(whole, return_counts=True)[1].max():
            log.doubts.append(f"hardly any two times in {column} are one period apart")
        elif abs((span := np.ptp(times_s) / period_s) - whole.sum()) > 2 + span / 100:
            log.doubts.append(f"{column} spans {span:.0f} periods, and its steps {whole.sum():.0f}")
        # A packet that is logged late leaves a hole, but then crowds those after it.
        holes = np.cumsum(np.append(0, whole - 1)).clip(0, 2**60).astype(np.int64)
        packets = np.minimum.accumulate(holes[::-1])[::-1] + np.arange(len(holes))
        return packets, f"{column} read as a packet every {period_s:g} s, and holes as lost"
    cause = f"the times in {log.clocks[0][0]} are not whole periods of {period_s:g} s apart"
    raise Unclear(cause, period_to_try(log))


def object_to_holes(log: Inquiry, counter: Counter | None, failed: Flags) -> None:
    """Object to taking each row for the next packet, if the times show that rows may be missing."""
    for column, times, _ in log.clocks[:1]:
        steps = np.diff(times)[~(failed[1:] | failed[:-1])]  # waiting for a time-out takes longer
        elapsed = np.nancumsum(np.append(0, steps))
        is_only_hint = counter or failed.any()
        if not has_holes(elapsed) or (is_only_hint and not _own_period(elapsed)):
            return
        cause = f"the times in {column} have holes, so rows may be missing for lost packets"
        from_one = counter and counter.column.numbers[0] <= 1
        if failed.any() or (
            counter and not (from_one and naming(counter.column) is Naming.NEUTRAL)
        ):
            log.doubts.append(cause)
        else:
            as_they_are = each_of([counter.column if counter else log.delay])
            log.object(cause, period_to_try(log) + as_they_are)
