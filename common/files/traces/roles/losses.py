"""Columns that say of each row whether its packet was lost: by a flag, a word or a blank delay."""

from collections.abc import Iterator, Sequence

import numpy as np

from treeloop.common.arrays import Flags
from treeloop.common.errors import InputError
from treeloop.common.files.cells import is_blank, number_in
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Answer, Log
from treeloop.common.files.traces.table import Column

# What programs write for want of a value.
_PLACEHOLDERS = {0, -1, -127, -128, 255, 2**16 - 1, 2**32 - 1}
_PLACEHOLDERS |= {sign * (10**digits - 1) for digits in range(2, 8) for sign in (1, -1)}


def failed_rows(log: Log) -> Flags:
    """Return the rows that say that their packet was lost. Columns that say so must agree."""
    told = {c: (_without_delay if c is log.delays else _marked)(log, c) for c in _tellers(log)}
    log.losses = max(told, key=lambda column: told[column].any(), default=None)
    failed = told[log.losses] if log.losses else np.zeros(len(log.table.lines), bool)
    if log.keys.lost_values and log.losses and not failed.any() and len(log.losses.kinds) != 1:
        raise log.question(f"{log.losses} holds none of `lost_values`", codes(log.losses))
    if any(each.any() and (each != failed).any() for each in told.values()):
        raise log.question("its columns disagree on the losses", ({"column": c.key} for c in told))
    return failed


def _tellers(log: Log) -> list[Column]:
    keys, delays = log.keys, [log.delays] if log.delays else []
    is_explained = bool(keys.lost_values) or keys.one != "auto"
    for column in log.given(keys.column)[-1:]:
        may_count = column.has_many_numbers and column.values.min() >= 0 and column not in delays
        if not may_count or (is_explained and not column.named(names.COUNTER)):
            return [] if keys.lost_values in ([], ()) else [column]
    named = [column for column in log.open if _is_named_for_losses(column)]
    if not is_explained:
        return named + delays
    found = named or (delays if keys.one == "auto" else [c for c in log.open if c.is_binary])
    if len(found) != 1:
        answers = ({"column": column.key} for column in log.open)
        raise log.question("`one` and `lost_values` need a `column`", answers)
    return found


def _is_named_for_losses(column: Column) -> bool:
    has_words = any(names.means_lost(cell) is not None for cell in column.sample)
    if column.named(names.FATE):
        return column.is_binary or (has_words and not len(column.values))
    return column.named(names.STATUS) and has_words and not len(column.values)


def _marked(log: Log, column: Column) -> Flags:
    keys, one = log.keys, {"lost": True, "received": False}.get(log.keys.one)
    by_name = names.means_lost(column.leaf)
    fates = {cell: names.means_lost(cell) for cell in column.kinds}
    is_blank_if_fine = by_name and False not in fates.values()
    worded = [cell for cell in fates if fates[cell]]
    if keys.lost_values:
        failed = _holds(column, [*keys.lost_values, *worded])
    elif column.is_binary and column.filled.all() and (one, by_name) != (None, None):
        failed = column.numbers == (by_name if one is None else one)
    elif fates and all(fates[c] is not None or (is_blank_if_fine and not c) for c in fates):
        failed = _holds(column, worded)
    else:
        raise log.question(f"{column} does not say which of its cells are losses", codes(column))
    if failed.all() and not keys.column:
        raise log.question(f"{column} says that every packet was lost", codes(column))
    if not column.has_many_numbers:  # or else it could hold the delays too
        log.take(column)
    return failed


def _holds(column: Column, values: Sequence[str | float]) -> Flags:
    found = np.isin(column.numbers, [number_in(str(value)) for value in values])
    return np.asarray(found | np.any([column.cells == str(value) for value in values], axis=0))


def _without_delay(log: Log, column: Column) -> Flags:
    """Return the rows whose delay is blank, a word for a loss, or one negative mark such as −1."""
    words = set(filter(names.LOSS_WORD.search, set(column.cells[~column.filled].tolist())))
    marked = _holds(column, [*(log.keys.lost_values or ()), *list(words)[:20]])
    log.table.refuse_text(column, "a delay, nor among `lost_values`", marked)
    skips = np.diff(log.table.lines)
    if len(log.table.columns) == 1 and not log.keys.pattern and len(skips) and np.ptp(skips):
        line = log.table.lines[np.argmax(skips > skips.min())] + 1
        raise InputError(f"line {line} holds no delay. Write NaN for a lost packet, or remove it")
    negative = column.numbers < 0
    return marked | ~column.filled | (negative & (len(set(column.numbers[negative])) == 1))


def odd_cells(column: Column, rows: Flags) -> list[str]:
    """Return the cells among these rows that stand out from the rest, as marks for a loss do."""
    values = column.numbers[rows & column.filled]
    odd = list(dict.fromkeys(column.cells[rows & ~column.filled].tolist()))
    if not len(values):
        has_gaps = len(odd) > 1 and not column.named(names.NOTE)
        odd = [c for c in odd if (is_blank(c) and has_gaps) or names.LOSS_WORD.search(c)]
    distinct = np.unique(values)
    ends = [(distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])] if len(distinct) > 1 else []
    for end, rest in ends:
        gap, step = np.abs(rest - end).min(), np.diff(rest).min() if len(rest) > 1 else 0
        recurs = np.count_nonzero(values == end) > 1 and (end < 0 or not column.is_harmless)
        is_mark = end in _PLACEHOLDERS or (recurs and gap > np.ptp(rest) > 0)
        if is_mark and gap > max(2 * step, abs(np.median(rest)) / 20):
            odd.append(column.cells[column.numbers == end][0])
    return odd[:8]


def codes(column: Column) -> Iterator[Answer]:
    """Yield the sensible sets of cells that could mean a loss, the likeliest first."""
    kinds = list(column.kinds) if len(column.kinds) <= 8 and not column.has_many_numbers else []
    worded = [cell for cell in kinds if names.LOSS_WORD.search(cell)]
    odd = odd_cells(column, np.ones(len(column.cells), bool))
    choices = [worded, kinds[1:], odd, *([cell] for cell in reversed(kinds))]
    for cells in (each for each in choices if each and set(each) != set(kinds)):
        values = [int(cell) if cell.isascii() and cell.isdigit() else cell for cell in cells]
        yield {"column": column.key, "lost_values": values}
