"""Columns that say of each packet whether it was lost: by a flag, a word or a missing time."""

from dataclasses import dataclass
from math import isnan

import numpy as np

from treeloop.common.arrays import Flags
from treeloop.common.errors import InputError
from treeloop.common.files.traces import names
from treeloop.common.files.traces.advice import Unclear
from treeloop.common.files.traces.columns import TRUTHS, Column, Table, is_blank, listing, number_in

BY_DEFAULT = 'by default; channel.one = "received" turns it round'
_MOST_WORDS = 16
_GIVEN_UP = (999, 9999, 99_999, 999_999, 2**16 - 1, 2**32 - 1)  # written for a time-out


@dataclass(frozen=True)
class Fates:
    column: Column
    lost: Flags  # for each row
    reading: str


def is_binary(column: Column) -> bool:
    return column.whole is not None and column.whole.max() <= 1


def varies(column: Column) -> bool:
    return column.whole is not None and column.whole.min() < column.whole.max()


def from_flags(table: Table, column: Column, one: str) -> Fates:
    """Read a column of 0 and 1. `one` says what a 1 means, or leaves that to the column's name."""
    if not column.filled.all():
        raise table.misfit(column, ~column.filled)
    if not is_binary(column):
        raise Unclear(f"{column} holds more than 0 and 1", [{"format": "sequence"}])
    reason = "as channel.one says"
    if one == "auto":
        by_name = names.means_lost(column.name.rpartition(".")[2])
        is_status = column.named(names.STATUS, names.CHECK)
        if by_name is None and is_status and column.numbers.mean() > 0.5:
            tries = [{"one": "received"}, {"one": "lost"}]
            raise Unclear(f"{column} does not say what a 1 means", tries)
        one = "received" if by_name is False else "lost"
        reason = BY_DEFAULT if by_name is None else "by its name"
    zero = "received" if one == "lost" else "lost"
    reading = f"{column} read as 1 = {one}, 0 = {zero} ({reason})"
    return Fates(column, column.numbers == int(one == "lost"), reading)


def from_words(column: Column, asked_for: bool = False) -> Fates | None:
    """Read a column of words such as ok and lost. Return None if it does not speak of fates."""
    if column.filled.all() or not column.categories or len(column.categories[0]) > _MOST_WORDS:
        return None
    cells, codes = column.categories
    if any(cell.lower() not in TRUTHS and not isnan(number_in(cell)) for cell in cells):
        return None
    fates = [names.means_lost(cell) for cell in cells]
    is_status = asked_for or column.named(names.STATUS) or names.names_a_fate(column.name)
    if set(fates) == {None} or (len(cells) == 1 and not asked_for):
        return None
    if True not in fates:  # as in `OK` and `False`
        fates = [
            fate if fate is not None or TRUTHS.get(cell.lower(), 1) else True
            for cell, fate in zip(cells, fates, strict=True)
        ]
    unknown = [cell for cell, fate in zip(cells, fates, strict=True) if fate is None]
    if True not in fates and not asked_for and not (is_status and column.name != "message"):
        return None
    plain = any(fate and names.names_a_fate(cell) for cell, fate in zip(cells, fates, strict=True))
    if unknown and not is_status and not plain:
        return None
    # One unknown word beside those for losses is the word for success.
    if len(unknown) > 1 or (unknown and False in fates):
        raise Unclear(
            f"{column} says what became of each packet, but not whether {listing(unknown)} is a "
            "loss. Use words such as ok and lost"
        )
    losses = listing((cell for cell, fate in zip(cells, fates, strict=True) if fate), 4)
    reading = f"{column} read as words for each fate" + (f" ({losses} = lost)" if losses else "")
    return Fates(column, np.array([bool(fate) for fate in fates])[codes], reading)


def from_times(table: Table, column: Column) -> Fates:
    """Read a delay or a time of arrival, which a lost packet lacks or has a mark for."""
    numbers, missing, steps = column.numbers, ~column.filled, np.diff(table.lines)
    if len(table.columns) == 1 and len(steps) and steps.min() < steps.max():
        raise InputError(
            f"line {table.lines[np.argmax(steps > steps.min())] + 1} holds no delay. Write NaN "
            "there if it stands for a lost packet, or else remove it"
        )
    for cell in dict.fromkeys(column.cells[missing].tolist()):
        if not is_blank(cell) and not names.means_lost(cell):
            raise table.misfit(column, column.cells == cell)
    marks = {"blank": missing}
    if len(np.unique(numbers[numbers < 0])) == 1:  # many negative ones are the clocks' offset
        marks["negative"] = numbers < 0
    positive = numbers[numbers > 0]
    if len(positive) and not (numbers < 0).any():
        rounded_to_zero = 0 if column.whole is None else 2  # beside 1 and 2, a 0 can be a time
        if positive.min() > max(rounded_to_zero, float(np.median(positive)) / 20):
            marks["0"] = numbers == 0  # far below any time that was measured
    if (top := positive.max(initial=0)) in _GIVEN_UP and (positive[positive < top] < top / 2).all():
        marks[f"{top:.0f}"] = numbers == top
    used = " or ".join(mark for mark, rows in marks.items() if rows.any())
    meaning = f"{used} = lost" if used else "a row for each packet, none of them lost"
    return Fates(column, np.any(list(marks.values()), axis=0), f"{column} read as {meaning}")


def from_missing(column: Column) -> Fates:
    """Read a measurement such as RSSI, which is blank or has a lone odd value for a lost packet."""
    numbers = column.numbers
    lost = ~column.filled
    for mark, rest in ((numbers >= 0, numbers < -2), (numbers < 0, numbers > 2)):
        is_lone = len(np.unique(numbers[mark])) == 1 and (mark | rest | lost).all()
        if is_lone and len(np.unique(numbers[rest])) > 2:
            return Fates(column, lost | mark, f"{column} read as {numbers[mark][0]:g} = lost")
    return Fates(column, lost, f"{column} read as blank = lost")


def may_tell(column: Column) -> bool:
    """Return whether a column could mark losses, in a way that we cannot be sure to read."""
    if column.named(names.STATUS, names.CHECK):
        return column.categories is not None and 1 < len(column.categories[0]) <= _MOST_WORDS / 2
    measured = column.named(names.SIGNAL) or not column.name
    return measured and bool(column.filled.mean() > 0.1 and from_missing(column).lost[1:-1].any())
