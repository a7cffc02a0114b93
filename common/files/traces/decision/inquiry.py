"""What the search for a log's losses has to go on, and what it has found against a reading."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.traces import names, timing
from treeloop.common.files.traces.advice import Change, Keys, Unclear
from treeloop.common.files.traces.columns import Column, Table
from treeloop.common.files.traces.counters import Count
from treeloop.common.files.traces.fates import is_binary

_MEASURES = (names.SIGNAL, names.QUANTITY, names.TIME, names.DELAY, names.TOTAL, names.RETRY)


class Naming(IntEnum):
    """What a column is named for, from the least like a packet counter to the most."""

    SOMETHING_ELSE, NEUTRAL, SOME_COUNT, SEQUENCE = range(4)


class Counter(NamedTuple):
    column: Column
    found: Count


def naming(column: Column) -> Naming:
    leaf = names.words(column.name.rpartition(".")[2])
    if names.SEQUENCE.search(leaf) and not names.TIME.search(leaf):
        return Naming.SEQUENCE
    is_other = names.CAPTURE_ROW.match(column.name) or (names.SENDER.search(leaf) and leaf != "id")
    is_other = is_other or column.named(*_MEASURES) or names.names_a_fate(column.name)
    if is_other or timing.epoch_unit_s(column):
        return Naming.SOMETHING_ELSE
    return Naming.SOME_COUNT if column.named(names.NUMBERING, names.SEQUENCE) else Naming.NEUTRAL


def numbers_the_rows(column: Column) -> bool:
    return column.whole is not None and bool((np.diff(column.whole) == 1).all())


def each_of(columns: Iterable[Column | None]) -> list[Change]:
    """Return the keys to try for each column. A flag that is mostly 1 must say what that means."""
    tries: list[Change] = []
    for column in filter(None, columns):
        is_open = is_binary(column) and column.numbers.mean() > 0.5
        meanings = [{"one": "received"}, {"one": "lost"}] if is_open else [{}]
        tries += [{"column": column.key} | meaning for meaning in meanings]
    return tries


def unclear(candidates: list[Column], what: str) -> Unclear:
    return Unclear(f"it is not clear which column holds {what}", each_of(candidates))


class Inquiry:
    """The user's stream has `settled` some columns. Those and the `ignored` are no evidence."""

    def __init__(self, table: Table, keys: Keys, settled: set[int], ignored: set[int]) -> None:
        self.table, self.keys, self.settled = table, keys, settled
        self.clocks, self.delay = timing.clocks_of(table), next(iter(timing.delays_of(table)), None)
        if keys.delay_column is not None:
            self.delay = table.find(keys.delay_column, "channel.delay_column")
            ignored = ignored | {self.delay.position}
        self.columns = [c for c in table.columns if c.position not in settled | ignored]
        self.no_counters: dict[Column, str] = {}  # each with the reason
        self.doubts: list[str] = []

    def object(self, cause: str, tries: Iterable[Change] = ()) -> None:
        """Refuse a reading, or if the user has asked for it, keep the cause as a warning."""
        if self.keys._replace(stream=None, one="auto", period_s=None) == Keys():
            raise Unclear(cause, tries) if tries else InputError(cause)
        self.doubts.append(cause)
