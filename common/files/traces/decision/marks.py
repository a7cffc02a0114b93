"""Which column says of each row whether its packet was lost."""

import numpy as np

from treeloop.common.files.traces import fates, names, timing
from treeloop.common.files.traces.columns import Column
from treeloop.common.files.traces.counters import rises
from treeloop.common.files.traces.decision.inquiry import Counter, Inquiry, Naming, naming, unclear
from treeloop.common.files.traces.fates import Fates


def fates_in(log: Inquiry, column: Column, asked_for: bool) -> Fates | None:
    """Return what one column says of each row, or None if it can only be a counter."""
    if told := fates.from_words(column, asked_for=True):
        return told
    measured = asked_for and column.whole is None and naming(column) is Naming.NEUTRAL
    measured = measured and bool(column.filled.any()) and not rises(column.numbers[column.filled])
    if measured or column is log.delay or column in timing.delays_of(log.table):
        log.delay = column
        return fates.from_times(log.table, column)
    if asked_for and column.named(names.SIGNAL):
        return fates.from_missing(column)
    if (fates.is_binary(column) and naming(column) < Naming.SEQUENCE) or log.keys.format == "flags":
        return fates.from_flags(log.table, column, log.keys.one)
    return None


def find_fates(log: Inquiry, counter: Counter | None) -> Fates | None:
    """Return the first that shows losses: named flags and words, missing times, or any flag."""
    if counter and counter.column.named(names.UPLINKS):
        return None  # a LoRaWAN server logs what arrived, and its flags speak of other things
    table, one = log.table, log.keys.one
    named = [c for c in _flags(log) if names.names_a_fate(c.name.rpartition(".")[2])]
    found = [told for column in log.columns if (told := fates.from_words(column))]
    found += [fates.from_flags(table, flag, one) for flag in named if fates.varies(flag)]
    found = [told for told in found if not (counter and _echoes_gaps(told, counter))]
    if any(not np.array_equal(told.lost, found[0].lost) for told in found):
        raise unclear([told.column for told in found], "the losses")
    if found:
        return found[0]
    arrivals = [c for c, _, _ in log.clocks if c.named(names.ARRIVING) and c.filled.any()]
    for column in [log.delay] if log.delay else arrivals:
        if (told := fates.from_times(table, column)).lost.any():
            return told
    # A named flag that never varies says that nothing was lost, or all.
    flags = _unnamed_flags(log, counter) or (
        named if log.keys.format == "flags" or not counter else []
    )
    return fates.from_flags(table, flags[0], one) if flags else None


def last_resort(log: Inquiry) -> Fates | None:
    """Read a lone flag, or delays, or a status that never varies: a row for each packet."""
    flags, form = _flags(log), log.keys.format
    if not log.delay and len(flags) == 1:
        alone = len(log.columns) == len(log.clocks) + 1 and naming(flags[0]) is Naming.NEUTRAL
        if form == "flags" or alone:
            return fates.from_flags(log.table, flags[0], log.keys.one)
    might_count = any(c.whole is not None and rises(c.whole) for c in log.no_counters)
    if might_count and log.keys.delay_column is None:
        return None
    if log.delay:
        return fates.from_times(log.table, log.delay)
    statuses = (c for c in log.columns if c.words.endswith(("status", "result")))
    return next(filter(None, (fates.from_words(c, asked_for=True) for c in statuses)), None)


def _flags(log: Inquiry) -> list[Column]:
    return [column for column in log.columns if fates.is_binary(column) and column is not log.delay]


def _unnamed_flags(log: Inquiry, counter: Counter | None) -> list[Column]:
    """Return the flag without a telling name, if any. It counts where nothing else shows losses."""
    varying, asked_for = list(filter(fates.varies, _flags(log))), log.keys.format == "flags"
    flags = [c for c in varying if not c.name or c.named(names.STATUS)]
    counting = [counter.column] if counter else []
    has_gaps = counter and not counter.found.gapless
    if not (flags or has_gaps or log.delay or Naming.SEQUENCE in map(naming, counting)):
        flags = [c for c in varying if naming(c) is Naming.NEUTRAL]
    if has_gaps and not asked_for:
        if flags and naming(counting[0]) < Naming.SOME_COUNT:
            raise unclear([*counting, *flags], "the losses")
        return []
    if len(flags) > 1 or (flags and not asked_for and _is_among_measurements(log, flags[0])):
        raise unclear([*flags, *counting], "the losses")
    return flags


def _is_among_measurements(log: Inquiry, flag: Column) -> bool:
    """Return whether a 0 or 1 may be just one more. An even clock shows that all have a row."""
    for steps in (np.diff(column.numbers) for column in log.columns):
        if len(steps) > 3 and 0 < steps.max() < 1.5 * steps.min():
            return False
    others = {c: c.numbers[c.filled] for c in log.columns if c is not flag and c.filled.any()}
    varying = (c for c, values in others.items() if np.ptp(values))
    measured = any(not rises(others[c]) or c in log.no_counters for c in varying)
    return measured and not flag.named(names.STATUS)


def _echoes_gaps(told: Fates, counter: Counter) -> bool:
    """Return whether a flag only says that the packet before was lost, or that any was so far."""
    marked = told.lost[counter.column.filled]
    after_gap = np.diff(counter.found.packets, prepend=-1) > 1
    so_far = np.logical_or.accumulate(after_gap)
    return bool(after_gap.any()) and any(np.array_equal(marked, m) for m in (after_gap, so_far))
