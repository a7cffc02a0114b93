"""Columns that say of each packet whether it was lost: by a flag, a word or a missing time."""

from dataclasses import dataclass
from math import isnan

import numpy as np

from common.errors import InputError
from common.files.traces import names
from common.files.traces.columns import TRUTHS, Column, Table, is_blank, listing, number_in
from common.files.traces.pattern import Losses

_MOST_WORDS = 16


@dataclass(frozen=True)
class Fates:
    column: Column
    lost: Losses  # for each row
    reading: str


def is_binary(column: Column) -> bool:
    return column.whole is not None and column.whole.max() <= 1


def varies(column: Column) -> bool:
    return column.whole is not None and column.whole.min() < column.whole.max()


def from_flags(table: Table, column: Column, one: str) -> Fates:
    if not column.filled.all():
        raise table.misfit(column, ~column.filled)
    if not is_binary(column):
        raise InputError(f'{column} holds more than 0 and 1. Set channel.format = "sequence"')
    reason = "as channel.one says"
    if one == "auto":
        by_name = names.means_lost(column.name.rpartition(".")[2])
        one = "received" if by_name is False else "lost"
        default = 'by default; channel.one = "received" turns it round'
        reason = default if by_name is None else "by its name"
    zero = "received" if one == "lost" else "lost"
    reading = f"{column} read as 1 = {one}, 0 = {zero} ({reason})"
    return Fates(column, column.numbers == int(one == "lost"), reading)


def from_words(column: Column, asked_for: bool = False) -> Fates | None:
    """None if the column does not speak of fates."""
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
        raise InputError(
            f"{column} says what became of each packet, but not whether {listing(unknown)} is a "
            "loss. Use words such as ok and lost, or set channel.column to another column"
        )
    losses = listing((cell for cell, fate in zip(cells, fates, strict=True) if fate), 4)
    reading = f"{column} read as words for each fate" + f" ({losses} = lost)" * bool(losses)
    return Fates(column, np.array([bool(fate) for fate in fates])[codes], reading)


def from_times(table: Table, column: Column) -> Fates:
    """A delay or a time of arrival, which a lost packet does not have."""
    numbers, missing = column.numbers, ~column.filled
    for cell in dict.fromkeys(column.cells[missing].tolist()):
        if not is_blank(cell) and not names.means_lost(cell):
            raise table.misfit(column, column.cells == cell)
    marks = {"blank": missing}
    if len(np.unique(numbers[numbers < 0])) == 1:  # many negative ones are the clocks' offset
        marks["negative"] = numbers < 0
    positive = numbers[numbers > 0]
    if (
        len(positive)
        and not (numbers < 0).any()
        and positive.min() > max(2 * (column.whole is not None), float(np.median(positive)) / 20)
    ):
        marks["0"] = numbers == 0  # far below any time that was measured
    used = " or ".join(mark for mark, rows in marks.items() if rows.any())
    meaning = f"{used} = lost" if used else "a row for each packet, none of them lost"
    return Fates(column, np.any(list(marks.values()), axis=0), f"{column} read as {meaning}")
