"""When each packet was sent, and its delay. Without a counter, holes in the times are losses."""

from math import log10

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.files.cells import UNITS_S
from treeloop.common.files.packet_log import filled_in, outage_steps, packets_after
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Answer, Log
from treeloop.common.files.traces.table import Column

_UNITS_S = UNITS_S | {"days": 86_400.0}
_YEAR_2001_DAYS, _YEAR_2039_DAYS = 36_892, 51_000  # as a spreadsheet counts them
_LEAST_S, _USUAL_S, _MOST_S = 1e-6, 0.03, 1000  # of the delays and spacings that are offered
_SELDOM_S = 3  # from this spacing on, times without a unit are as likely to be in ms
_JITTER = 0.3  # of a period: how far nine in ten gaps may lie from a whole number of periods


def find_delays(log: Log) -> None:
    found = log.given(log.keys.delay_column)
    if not found:  # even where the delays are not wanted, their blanks are losses
        found = [c for c in log.named(names.DELAY) if not (c.date_unit_s and c.rises)]
        found = [column for column in found if len(column.values) or log.table.form]
        if len(found) > 1 and log.keys.delay_column is None:
            raise log.question("has several delays", ({"delay_column": c.key} for c in found))
        found = found[:1]
    log.take(*found)
    *_, log.times, log.delays = None, None, *found  # the first of two has the times of sending


def are_round_trips(log: Log) -> bool:
    if log.keys.round_trip is not None or log.delays is None:
        return bool(log.keys.round_trip)
    return len(log.given(log.keys.delay_column)) < 2 and not log.delays.named(names.ONE_WAY)


def _likely_units(usual: float) -> list[str]:
    """Return the units in which a usual delay or spacing makes sense, the likeliest first."""
    sizes_s = {unit: usual * UNITS_S[unit] for unit in ("s", "ms", "us", "ns")}
    sensible = [unit for unit, size_s in sizes_s.items() if _LEAST_S < size_s < _MOST_S]
    return sorted(sensible, key=lambda unit: abs(log10(sizes_s[unit] / _USUAL_S)))


def delays_of(log: Log, failed: Flags) -> Floats | None:
    """Return the delay of each row, or NaN."""
    if log.delays is None or log.keys.delay_column == "none":
        return None
    stated = UNITS_S.get(log.keys.delay_unit or "")
    *sent, column = log.given(log.keys.delay_column) or [log.delays]
    unit = column.unit_s or stated
    is_usually_whole = (unit or 1.0) < 1e-3 or any(len(cell) == 3 for cell in column.sample)
    if column.may_group_thousands and is_usually_whole:
        raise log.question(f"{column} may group thousands. Write it plainly, or with 4 decimals")
    values = np.where(failed, np.nan, column.numbers * (unit or 1.0))
    for stamps in sent:
        values -= stamps.numbers * (stamps.unit_s or unit or 1.0)
    if (values < 0).any():
        cause = f"{column} gives negative delays. If two clocks disagree, use treeloop.trace"
        raise log.question(cause, [{"delay_column": "none"}])
    if not unit and log.keys.timing and (values > 0).any():
        answers = [{"delay_unit": each} for each in _likely_units(np.median(values[values > 0]))]
        raise log.question(f"the delays in {column} have no unit", answers)
    return values


def find_times(log: Log) -> None:
    """Find the column of times: that of the sendings if there is one, or else the fullest."""
    found = log.given(log.keys.time_column)
    if log.keys.time_column is None:
        found = [c for c in log.open if c.named(names.TIME) or c.date_unit_s]
        found = [c for c in found if c.rises or (log.table.form and len(c.values) == 2)]
        found.sort(key=lambda c: (not c.named(names.SENDING), not c.unit_s, -len(c.values)))
        found = [log.times] if log.times else found
    log.times = found[0] if found else None
    if log.times:
        log.table.refuse_text(log.times, "a time")
        log.take(*(c for c in found[:1] if c.filled.all()))  # blanks could be losses


def times_of(log: Log, delay_s: Floats | None) -> Floats | None:
    """Return the time of each row. Stamps of arrivals get steadier without their delays."""
    if (column := log.times) is None:
        return None
    stamps = np.where((column.numbers > 0) | (not column.date_unit_s), column.numbers, np.nan)
    known = stamps[~np.isnan(stamps)]
    earliest_from_here = np.minimum.accumulate(known[::-1])[::-1]
    if len(known) < 2 or np.mean(earliest_from_here < known) > 0.25:
        raise log.question(f"the times in {column} do not rise", [{"time_column": "none"}])
    times_s: Floats = (stamps - known.min()) * _unit_s(log, column)
    is_too_short = np.isnan(np.diff(times_s, 2)).all()
    if delay_s is None or np.isnan(delay_s).all() or is_too_short or column.named(names.SENDING):
        return times_s
    earlier_s = times_s - np.where(np.isnan(delay_s), np.nanmedian(delay_s), delay_s)
    return min(times_s, earlier_s, key=lambda each: np.nanquantile(abs(np.diff(each, 2)), 0.4))


def _unit_s(log: Log, column: Column) -> float:
    keys, values = log.keys, column.values
    stated = keys.time_unit or (column in log.given(keys.delay_column) and keys.delay_unit)
    if unit := column.unit_s or _UNITS_S.get(stated or ""):
        return unit
    spacing = float(np.ptp(values)) / len(values)
    may_be_days = _YEAR_2001_DAYS < values.min() <= values.max() < _YEAR_2039_DAYS
    if may_be_days and spacing < 2e-4:  # as seconds, that would be over 5000 packets in each
        return _UNITS_S["days"]
    look_like_seconds = (values % 1).any() and spacing < _SELDOM_S and not may_be_days
    if (look_like_seconds and column.named(names.TIME)) or not (keys.timing or keys.period_s):
        return 1.0
    units = ["days", "s"] if may_be_days else _likely_units(spacing)
    answers = [*({"time_unit": unit} for unit in units), {"time_column": "none"}]
    raise log.question(f"the times in {column} have no unit", answers)


def packets_of(log: Log, times_s: Floats | None, delay_s: Floats | None, failed: Flags) -> Integers:
    """Return the packet of each row of a log without a counter."""
    keys, times_s = log.keys, filled_in(times_s)
    has_fates = log.losses or log.delays
    if times_s is None and not has_fates:
        each = ({"column" if c.rises else "delay_column": c.key} for c in log.open)
        raise log.question("no column's name tells losses or delays", each)
    if times_s is None or keys.format == "flags":
        return np.arange(len(failed))
    gaps = np.diff(times_s)
    # A probe that waits for each reply, or for its time-out, sends nothing in that time.
    waits = failed[1:] | failed[:-1]
    if delay_s is not None and np.mean(gaps < 0.9 * delay_s[:-1]) < 0.1:
        waits |= gaps < np.fmax(delay_s[1:], delay_s[:-1]) + _JITTER * np.median(gaps)
    if not keys.period_s:
        gaps = np.where(waits, np.median(gaps if waits.all() else gaps[~waits]), gaps)
    period = _period(gaps)
    answers: list[Answer] = [{"period_s": period}] if period else []
    steps = _whole_periods(gaps, keys.period_s) if keys.period_s else outage_steps(gaps)
    if steps is None:
        raise log.question(f"its times are not whole periods of {keys.period_s} s apart", answers)
    has_small_holes = period and (steps[gaps > (2 - _JITTER) * period] == 1).any()
    if not keys.period_s and (has_small_holes or not (has_fates or keys.time_column)):
        answers = answers or [{"time_column": log.times and log.times.key}]
        cause = "has no counter, so rows may be missing for lost packets"
        raise log.question(cause, [*answers, {"format": "flags"}])
    return packets_after(steps)


def _whole_periods(gaps: Floats, period: float) -> Floats | None:
    """Return the periods in each gap, or None if the gaps keep no such beat."""
    whole: Floats = np.round(gaps / period)
    on_the_beat = (np.abs(gaps / period - whole) < _JITTER) & (whole > 0)
    return whole if on_the_beat.mean() >= 0.9 and np.mean(whole == 1) > 0.05 else None


def _period(gaps: Floats) -> float | None:
    short = gaps[gaps <= 1.5 * np.quantile(gaps, 0.25)]
    whole = _whole_periods(gaps, max(float(np.median(short)), 1e-9))
    return None if whole is None else float(f"{gaps.sum() / whole.sum():.3g}")
