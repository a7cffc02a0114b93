"""Which column numbers the packets, so that its gaps are losses."""

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.traces import counters, fates, names, streams
from treeloop.common.files.traces.advice import Unclear
from treeloop.common.files.traces.columns import Column, is_blank
from treeloop.common.files.traces.counters import Credit, has_holes, rises, steps_of
from treeloop.common.files.traces.decision.inquiry import (
    Counter,
    Inquiry,
    Naming,
    each_of,
    naming,
    numbers_the_rows,
    unclear,
)


def find_counter(log: Inquiry) -> Counter | None:
    """Return the best-named column that counts. A faulty sequence column is an error."""
    numeric = [c for c in log.columns if c.whole is not None and not fates.is_binary(c)]
    for name in (Naming.SEQUENCE, Naming.SOME_COUNT, Naming.NEUTRAL):
        credit = Credit.NONE if name is Naming.NEUTRAL else Credit.NAMED
        strict = name is Naming.SEQUENCE and log.keys.format != "flags"
        if counter := best_of(log, [c for c in numeric if naming(c) is name], credit, strict):
            return counter
    for c in log.columns:
        if naming(c) is Naming.SEQUENCE and c.whole is None and c.filled.any():
            raise log.table.misfit(c, c.filled & ((c.numbers < 0) | (c.numbers % 1 != 0)))
    return None


def best_of(log: Inquiry, columns: list[Column], credit: Credit, strict: bool) -> Counter | None:
    """Return the counter among these columns. If `strict`, there must be one."""
    if log.keys.format == "sequence" and len(columns) == 1 and (strict or credit > Credit.NONE):
        credit = Credit.INSISTED
    shared, found = streams.has_gateways(log.table), []
    for column, numbers in ((c, c.whole) for c in columns if c.whole is not None):
        if not (sessions := streams.sessions(log.table, column, log.settled)):
            streams.refuse_mixed_counts(log.table, column, log.settled)
        try:
            found.append(Counter(column, counters.count(numbers, credit, shared, sessions)))
        except InputError as error:
            log.no_counters[column] = str(error)
    if not found and strict and columns:
        check_cells(log, columns[0])
        cause = f"{columns[0]} is not like a counter: {log.no_counters[columns[0]]}"
        raise Unclear(cause, [{"format": "sequence"}])
    found.sort(key=lambda counter: (counter.found.gapless, -len(counter.found.packets)))
    for other in found[1:]:
        agrees = np.array_equal(other.found.packets, found[0].found.packets)
        if not agrees and not _is_row_number(other, found[0], credit):
            raise unclear([counter.column for counter in found], "the sequence numbers")
    return found[0] if found else None


def check_cells(log: Inquiry, counter: Column) -> None:
    """Refuse text in the counter's column. Rows of other kinds may leave it empty."""
    for cell in dict.fromkeys(counter.cells[~counter.filled].tolist()):
        if cell and (len(log.table.columns) == 1 or not is_blank(cell)):
            raise log.table.misfit(counter, counter.cells == cell)


def _is_row_number(other: Counter, best: Counter, credit: Credit) -> bool:
    """Return whether `other` merely numbers the rows. If not, `best` may be a clock beside it."""
    packets = best.found.packets
    steady = np.mean(np.diff(packets) == 1) >= 0.5 and 50 * best.found.repeats <= len(packets)
    steady = steady and not counters.keeps_a_beat(packets) and other.column.numbers[0] <= 1
    return numbers_the_rows(other.column) and bool(credit > Credit.NONE or steady)


def refuse_rivals(log: Inquiry, counter: Counter) -> None:
    """Refuse a counter without a telling name if another column could be the true one."""
    (column, found), is_short = counter, len(counter.found.packets) < 8
    if naming(column) is Naming.SEQUENCE or not (found.gapless or is_short):
        return
    rivals = [
        c
        for c in log.columns
        if c is not column and c.whole is not None and naming(c) >= Naming.NEUTRAL
        if len(c.whole) > 1 and np.mean(steps_of(c.whole) > 0) > 0.5
    ]
    if found.gapless:
        rivals = [c for c in rivals if _skips(c) and (column.numbers[0] <= 1 or is_short)]
    else:
        rivals = [c for c in rivals if c in log.no_counters or not numbers_the_rows(c)]
    if rivals:
        raise unclear([column, *rivals], "the sequence numbers")


def _skips(column: Column) -> bool:
    """Return whether a column could be a counter with losses, though it did not pass."""
    steps = steps_of(column.whole) if column.whole is not None else np.zeros(0)
    unwrapped = np.cumsum(np.append(0, steps), dtype=np.int64)
    counts = rises(unwrapped) and has_holes(unwrapped)
    return counts or (np.mean(steps == 1) > 0.4 and not numbers_the_rows(column))


def refuse_marked_rows(log: Inquiry, counter: Counter) -> None:
    """Refuse a count without gaps if another column may mark rows as lost."""
    if not counter.found.gapless or counter.column.named(names.UPLINKS):
        return
    numbered = log.table.keep(counter.column.filled)
    for column in filter(fates.may_tell, map(numbered.at, log.columns)):
        cause, tries = f"{counter.column} has no gaps, but {column} may mark lost packets", []
        if column.categories and column.named(names.STATUS, names.CHECK):
            cause += f". Keep the rows that arrived with channel.stream = '{column.key}=VALUE'"
            conditions = (f"{column.key}={value}" for value in column.categories[0])
            tries = [{"column": counter.column.key, "stream": each} for each in conditions]
        raise Unclear(cause, tries + each_of([column, counter.column]))


def doubt_row_numbers(log: Inquiry, column: Column) -> None:
    """Warn of a gapless count whose name does not say that it counts packets."""
    has_flag = any(names.names_a_fate(other.name) for other in log.columns)
    if column.name and naming(column) is Naming.NEUTRAL and not has_flag:
        log.doubts.append(f"{column} has no gaps, and may only number the rows")
