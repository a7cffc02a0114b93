"""Delays and time stamps: which columns hold them, in which unit, and their place in a trace."""

from dataclasses import dataclass, field
from math import nan

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.files.traces import names
from treeloop.common.files.traces.clock import clock_readings
from treeloop.common.files.traces.columns import Column, Table, cells_of
from treeloop.common.files.traces.counters import rises
from treeloop.common.files.traces.pattern import Trace, check_length


@dataclass
class Timing:
    """The delay and the time of sending of each row of a table, and how they were read."""

    delay_s: Floats | None = None
    round_trip: bool = False
    sent_s: Floats | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def assemble(
    packets: Integers, failed: Flags, reading: str, timing: Timing, sent: int = 0
) -> Trace:
    """Return the trace in which a packet is lost if it has no row, or only failed ones.

    `packets` has the packet that each row stands for, and `sent` their number if the log says it.
    """
    length = max(sent, int(packets.max(initial=-1)) + 1)
    check_length(length)
    lost = np.ones(length, dtype=bool)
    lost[packets[~failed]] = False
    delay_s = sent_s = None
    if timing.delay_s is not None and not np.isnan(timing.delay_s[~failed]).all():
        delay_s = _earliest(length, packets[~failed], timing.delay_s[~failed])
    if timing.sent_s is not None:
        sent_s = _fill_in(_earliest(length, packets, timing.sent_s), timing.doubts)
    reading, doubt = "; ".join([reading, *timing.notes]), "; ".join(timing.doubts) or None
    round_trip = timing.round_trip and delay_s is not None
    return Trace(lost, reading, delay_s, round_trip, sent_s, doubt, rows=len(packets))


def _earliest(length: int, packets: Integers, values: Floats) -> Floats:
    earliest, known = np.full(length, np.inf), ~np.isnan(values)
    np.minimum.at(earliest, packets[known], values[known])
    return np.where(np.isinf(earliest), nan, earliest)


def _fill_in(sent_s: Floats, doubts: list[str]) -> Floats | None:
    """Return a rising time for every packet. If that fails, add why to `doubts` and return None."""
    known = np.flatnonzero(~np.isnan(sent_s))
    if len(known) < 2:
        return None
    times = sent_s[known] - sent_s[known[0]]
    steps = np.diff(times)
    # A packet was sent before any later one arrived.
    ordered = np.minimum.accumulate(times[::-1])[::-1]
    if np.mean(steps == 0) > 0.5:
        doubts.append("the time stamps are too coarse: most packets share theirs with the next")
        return None
    if np.mean(ordered < times) > 0.25 or ordered[-1] <= ordered[0]:
        doubts.append("the time stamps run backwards")
        return None
    period_s, every = (ordered[-1] - ordered[0]) / (known[-1] - known[0]), np.arange(len(sent_s))
    beyond = every - np.clip(every, known[0], known[-1])
    filled: Floats = np.interp(every, known, ordered) + period_s * beyond
    return filled - float(filled[0])


def epoch_unit_s(column: Column) -> float | None:
    """Return the numbers' unit in seconds if they are dates between 2001 and 2039, or else None.

    They may be Unix times, or the days of a spreadsheet or MATLAB, which as seconds would lie
    microseconds apart.
    """
    if not column.filled.any() or column.named(names.SEQUENCE):
        return None
    values = column.numbers[:: len(column.numbers) // 1000 + 1]
    if not len(values := values[values > 0]):
        return None
    # A simulator's microseconds pass through this range too, but do not stay in so little of it.
    early, late = np.quantile(values, [0.1, 0.9])
    in_days = 36_892 < early < late < 51_000 or 730_852 < early < late < 745_000
    if in_days and column.named(names.TIME) and column.whole is None:
        is_dense = np.median(np.abs(np.diff(column.numbers[column.filled][:1000]))) < 2e-4
        return 86_400.0 if is_dense or "date" in column.words else None
    units = (1.0, 1e-3, 1e-6, 1e-9) if late < 1.1 * early else ()
    return next((unit for unit in units if 1e9 <= early * unit < 2.2e9), None)


def clocks_of(table: Table) -> list[tuple[Column, Floats, float | None]]:
    """Return the columns of time stamps, with their readings and their unit in seconds if known."""
    clocks: list[tuple[Column, Floats, float | None]] = []
    for column in table.columns:
        is_delay = column.named(names.DELAY) and not epoch_unit_s(column)
        if is_delay or column.named(names.SEQUENCE) or len(clocks) == 4:
            continue
        if column.filled.any():
            unit = epoch_unit_s(column) or (1.0 if column.has_units else names.unit_s(column.words))
            unnamed = (not column.name or column.name == "field 1") and column.whole is None
            if epoch_unit_s(column) or column.named(names.TIME) or unnamed:
                is_time = (column.numbers > 0) | (not epoch_unit_s(column))
                values = np.where(is_time, column.numbers, nan)
                if rises(values[~np.isnan(values)]):
                    clocks.append((column, values, unit))
        elif np.isnan(some := clock_readings(column.sample)).sum() < len(some) / 2:
            varies = np.nanmin(some) < np.nanmax(some)
            if varies and rises(column.clock[~np.isnan(column.clock)]):
                clocks.append((column, column.clock, 1.0))
    # Of those whose unit is known, the time of sending, and then the one with the fewest blanks.
    return sorted(
        clocks, key=lambda c: (not c[2], not c[0].named(names.SENDING), np.isnan(c[1]).sum())
    )


def runs_backwards(column: Column) -> bool:
    """Return whether a column holds time stamps, the newest first."""
    if not column.named(names.TIME) or column.named(names.DELAY):
        return False
    sample = Column(column.name, column.position, cells_of(column.sample[::-1]))
    values = sample.numbers if sample.filled.any() else sample.clock
    return len(values) > 8 and rises(values) and not (np.diff(values) < 0).any()


def delays_of(table: Table) -> list[Column]:
    """Return the columns of delays, round trips first. `time=12ms` is one unless it rises."""

    def is_pings_time(column: Column) -> bool:
        has_unit = column.words == "time ms" or (column.words == "time" and column.has_units)
        return has_unit and not rises(column.numbers[column.filled])

    found = [c for c in table.columns if c.named(names.DELAY) or is_pings_time(c)]
    found = [c for c in found if c.filled.any() and not c.named(names.SUMMARY, names.SEQUENCE)]
    found = [c for c in found if not epoch_unit_s(c)]
    return sorted(found, key=lambda column: not column.named(names.ROUND_TRIP))


def timing_of(table: Table, failed: Flags, packets: Integers, delay: Column | None) -> Timing:
    """Return the delay and the time of sending of each row, as far as the table shows them."""
    timing, clocks = Timing(), clocks_of(table)
    if delay is not None:
        take_delays(timing, delay, failed)
    if not clocks:
        return timing
    column, values, unit = clocks[0]
    if unit is None and (column.whole is not None or not column.name):
        timing.doubts.append(f"{column} has no unit. Name it time_s, time_ms or time_us")
        return timing
    stamps_s = (values - np.nanmin(values)) * (unit or 1.0)
    assumed = "" if unit else " (assumed to be in s)"
    timing.notes.append(f"time stamps from {column}{assumed}")
    timing.sent_s = stamps_s
    if not column.named(names.SENDING):
        _date_back(timing, stamps_s, failed, packets)
    elif delay is None:
        for other, arrived, other_unit in clocks[1:]:
            if other.named(names.ARRIVING) and other_unit == unit:
                _take_difference(timing, (arrived - values) * (unit or 1.0), other, failed)
                break
    return timing


def take_delays(timing: Timing, column: Column, failed: Flags) -> None:
    values = np.where(failed, nan, column.numbers)
    if np.isnan(values).all():
        return
    unit = 1.0 if column.has_units else names.unit_s(column.words)
    # Below this range seconds are as likely as milliseconds, and above it microseconds.
    if unit is None and not 1 <= np.nanmedian(values) < 1000:
        timing.doubts.append(f"{column} has no unit. Name it rtt_ms, delay_us, delay_s or the like")
    elif np.nanmin(values) < 0:
        timing.doubts.append(f"{column} holds negative delays, so the two clocks disagree")
    else:
        timing.delay_s = values * (unit or 1e-3)
        timing.round_trip = column.named(names.ROUND_TRIP) or not column.named(names.DELAY)
        kind = "round-trip times" if timing.round_trip else "delays, taken as one-way,"
        assumed = "" if unit else " (assumed to be in ms)"
        timing.notes.append(f"{kind} from {column}{assumed}")


def _take_difference(timing: Timing, delay_s: Floats, arrival: Column, failed: Flags) -> None:
    known = delay_s[~failed & ~np.isnan(delay_s)]
    if len(known) and 0 <= known.min() < 5 and known.max() > 0:
        timing.delay_s = delay_s
        timing.notes.append(f"one-way delays up to {arrival}, assuming that the clocks agree")
    else:
        timing.doubts.append(f"the clock of {arrival} disagrees with the sender's")


def _date_back(timing: Timing, stamps_s: Floats, failed: Flags, packets: Integers) -> None:
    """Subtract the delays from the time stamps, if that makes the sender's beat steadier.

    The stamps were then those of the arrivals.
    """
    timing.sent_s = stamps_s = np.where(failed, nan, stamps_s)
    if timing.delay_s is None:
        return
    earlier_s = stamps_s - timing.delay_s
    known = ~np.isnan(earlier_s)
    steps = np.diff(packets[known])
    if np.count_nonzero(steps) > 1:
        as_logged, dated_back = (
            np.std(np.diff(times[known])[steps != 0] / steps[steps != 0])
            for times in (stamps_s, earlier_s)
        )
        if dated_back < as_logged:
            timing.sent_s = earlier_s
            timing.notes[-1] += ", less the delay"
