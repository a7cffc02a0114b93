"""From a table to a trace. A packet is lost if it has no row, or only rows that say so."""

from dataclasses import replace

import numpy as np

from treeloop.common.arrays import steps_since
from treeloop.common.errors import InputError
from treeloop.common.files.traces import ends, names, streams, timing, totals
from treeloop.common.files.traces.advice import Change, Keys, Unclear
from treeloop.common.files.traces.columns import Column, Table, listing
from treeloop.common.files.traces.counters import Credit, rises
from treeloop.common.files.traces.decision import counter as counting
from treeloop.common.files.traces.decision import marks, periods
from treeloop.common.files.traces.decision.inquiry import (
    Counter,
    Inquiry,
    Naming,
    naming,
    numbers_the_rows,
)
from treeloop.common.files.traces.fates import BY_DEFAULT, Fates
from treeloop.common.files.traces.pattern import Trace

Evidence = tuple[Counter | None, Fates | None]


def decide(table: Table, keys: Keys) -> Trace:
    """Return the trace that a table holds, or raise `InputError` if that is not clear."""
    picked, settled = streams.pick(table, keys.stream)
    picked = _oldest_first(ends.of_one_sender(table, picked), keys.column)
    sending, is_part = ends.sendings(picked), len(picked) < len(table)
    has_both_ends = sending.any() and not sending.all()
    # What numbers all rows has gaps once some are left out, and these are no losses.
    numbering = [c for c in table.columns if is_part and numbers_the_rows(c)]
    numbering += [c for c in picked.columns if has_both_ends and numbers_the_rows(c)]
    arrivals = picked.keep(~sending) if has_both_ends else picked
    log = Inquiry(arrivals, keys, settled, {column.position for column in numbering})
    counter, told = _unless_sums(log)
    if counter and not told:
        if has_both_ends and (both := ends.matched(picked, sending, picked.at(counter.column))):
            return replace(both, doubts=tuple(log.doubts))
        if sending.all() and counter.found.gapless and not log.delay:
            log.object("lists the packets that were sent, and not those that arrived")
        if is_part and not sending.any() and ends.sendings(table).any():
            log.doubts.append("the sendings are left out, so the last losses cannot show")
    return _combined(log, counter, told)


def _oldest_first(table: Table, key: str | int | None) -> Table:
    """Return the table in the order of time. Consoles and databases export the newest row first."""
    named = [c for c in table.columns if naming(c) is Naming.SEQUENCE or len(table.columns) == 1]
    found = [c.whole for c in (named if key is None else [table.find(key)]) if naming(c)]
    falls = any(each is not None and each.max() > 1 and rises(-each) for each in found)
    is_reversed = falls or any(map(timing.runs_backwards, table.columns))
    return table.keep(slice(None, None, -1)) if is_reversed else table


def _unless_sums(log: Inquiry) -> Evidence:
    """Return the evidence, unless the rows sum up packets, or are too few to tell."""
    columns = log.table.columns
    if len(log.table) < 4 and len(columns) > 1 and not any(column.name for column in columns):
        log.object("is too short to tell what its columns hold. Name them in a header")
    named = [c for c in columns if naming(c) > Naming.NEUTRAL]
    is_numbered = any(naming(c) is Naming.SEQUENCE or rises(c.numbers[c.filled]) for c in named)
    sums, is_sure = totals.sums_in(log.table, is_numbered)
    if sums and is_sure:
        log.object(sums)
    try:
        counter, told = _evidence(log)
    except InputError:
        if sums and (is_sure or not is_numbered):
            raise InputError(sums) from None
        raise
    if sums and not is_sure and not (counter and (is_numbered or not counter.found.gapless)):
        log.object(sums)
    return counter, told


def _evidence(log: Inquiry) -> Evidence:
    form, has_beat = log.keys.format, log.keys.period_s and log.clocks
    if log.keys.column is not None:
        return _from_column(log, log.table.find(log.keys.column), asked_for=True)
    if len(log.table.columns) == 1 and not has_beat:
        return _from_column(log, log.table.columns[0], asked_for=False)
    counter = counting.find_counter(log)
    told = None if form == "sequence" else marks.find_fates(log, counter)
    if not told and counter and form == "auto":
        counting.refuse_rivals(log, counter)
        counting.refuse_marked_rows(log, counter)
    elif not told and not (counter and form == "sequence"):
        told = None if form == "sequence" else marks.last_resort(log)
        if not (told or has_beat):
            streams.refuse_mixed_rows(log.table, log.settled, by_name=True)
            raise _no_evidence(log)
    return counter, told


def _from_column(log: Inquiry, column: Column, asked_for: bool) -> Evidence:
    insisted = log.keys.format == "sequence"
    if not insisted and (told := marks.fates_in(log, column, asked_for)):
        named = [c for c in log.columns if naming(c) is Naming.SEQUENCE and c is not column]
        return counting.best_of(log, named, Credit.NAMED, strict=False), told
    if asked_for and column.whole is None:
        raise InputError(f"{column} holds neither whole numbers nor ok and lost")
    if column.whole is None or not (asked_for or insisted or naming(column)):
        raise _no_evidence(log)
    credit = Credit.NAMED if asked_for or naming(column) > Naming.NEUTRAL else Credit.ALONE
    return counting.best_of(log, [column], credit, strict=True), None


def _no_evidence(log: Inquiry) -> Unclear:
    """Return the error that tries the clock's period, and each column as a counter or as delays."""
    tries: list[Change] = []
    for c in (c for c in log.columns if c.filled.any() and (naming(c) or c.named(names.SENDER))):
        values, alone = c.numbers[c.filled], len(log.columns) == 1
        tries += [{"column": c.key}] if alone or (c.whole is not None and rises(c.whole)) else []
        scatters = len(set(values[:99])) > 2 and values.min() >= -1 and not rises(values)
        scatters = scatters and naming(c) is Naming.NEUTRAL
        tries += [{"delay_column": c.key}] if scatters and not (alone or log.delay) else []
    reasons = [f"{c}: {why.split('. ')[0]}" for c, why in list(log.no_counters.items())[:4]]
    cause = "holds no column that behaves as sequence numbers or as 0/1 flags, among "
    cause += listing(c.key for c in log.columns) + (f" ({'; '.join(reasons)})" if reasons else "")
    return Unclear(cause, tries + periods.period_to_try(log))


def _combined(log: Inquiry, counter: Counter | None, told: Fates | None) -> Trace:
    table, packets = log.table, np.arange(len(log.table))
    failed, readings = (told.lost, [told.reading]) if told else (packets < 0, [])
    if counter:
        counting.check_cells(log, counter.column)
        # Each lost packet may have a row, though no number.
        numbered, unnumbered = packets[counter.column.filled], ~counter.column.filled
        in_place = np.array_equal(numbered - numbered[0], counter.found.packets)
        if in_place and (failed & unnumbered).any():
            counter = None
        elif in_place and not counter.found.gapless:
            readings.append(f"{counter.column} read as blank = lost")
            failed, counter = failed | unnumbered, None
    may_only_number_rows = not counter or (
        naming(counter.column) < Naming.SEQUENCE and np.array_equal(counter.found.packets, packets)
    )
    if not counter:
        if table.stray:
            raise InputError(table.stray)
        streams.refuse_mixed_rows(table, log.settled | ({told.column.position} if told else set()))
    if may_only_number_rows and log.keys.period_s and log.clocks:
        packets, reading = periods.by_period(log, log.keys.period_s)
        counter, readings = None, [reading, *readings] if failed.any() else [reading]
    elif may_only_number_rows and log.keys.format != "flags":
        periods.object_to_holes(log, counter, failed)
        if counter and not (told or log.clocks or log.delay or log.keys.column):
            counting.doubt_row_numbers(log, counter.column)
    if counter:
        column, found = counter
        table, failed, packets = table.keep(column.filled), failed[column.filled], found.packets
        if not told or not found.gapless or found.repeats:
            readings.append(f"{column} read as received {found.describe()}")
        if found.doubt:
            log.doubts.append(f"{column} is not like a counter: {found.doubt}")
    times = timing.timing_of(table, failed, packets, log.delay and table.at(log.delay))
    trace = timing.assemble(packets, failed, ", and ".join(readings), times)
    if log.keys.delay_column is not None and trace.delay_s is None:
        log.doubts += times.doubts
    unusual = f"a loss rate of {trace.loss_rate:.0%} is unusual"
    if steps_since(~trace.lost).max() > 0.95 * len(trace.lost):
        log.doubts.append(f"{unusual}, and one gap holds nearly all of it")
    elif trace.loss_rate > 0.5 and BY_DEFAULT in trace.reading:
        log.doubts.append(f"{unusual}, and a 1 is a loss only {BY_DEFAULT}")
    return replace(trace, doubts=tuple(log.doubts))
