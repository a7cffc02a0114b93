"""The table of text cells into which every form of log is read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan, nan

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.files import cells
from treeloop.common.files.packet_log import check_length
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces import names

Batch = tuple[Mapping[str, Sequence[str]], Integers]  # cells by column, and their lines
BATCH_ROWS = 512  # few enough to spare the garbage collector
MOST_COLUMNS, _MOST_CELLS, _FEW_KINDS = 256, 2**26, 32
_YEAR_2001_S, _YEAR_2039_S = 1e9, 2.2e9  # as Unix times
_TEXT = np.dtypes.StringDType()
_GROUPED = re.compile(r"-1|0|[1-9]\d{0,2}([.,]\d{3})*")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int  # from 1
    cells: cells.Cells

    def __str__(self) -> str:
        return f"column {excerpt(self.key, 60)}"

    @property
    def key(self) -> str | int:
        return self.name or self.position

    @property
    def leaf(self) -> str:
        """The end of a dotted name. A capture's `frame.number` only counts its own rows."""
        last = self.name.rstrip(".").rpartition(".")[2]
        return (
            "row" if self.name == "frame.number" else self.name if last in cells.UNITS_S else last
        )

    def named(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(names.squashed(self.leaf)) for pattern in patterns)

    @property
    def is_harmless(self) -> bool:
        """Whether it is named for a signal's strength, a payload, a field of one, or the like."""
        if self.unit_s:
            return self.named(names.OTHER_TIMES)
        is_inside = "payload." in self.name
        return is_inside or self.named(names.HARMLESS, names.NOTE, names.GATEWAY, names.SESSION)

    def overview(self) -> str:
        some = list(self.kinds or dict.fromkeys(self.cells[:20].tolist()))[:4]
        return f"{self}: {', '.join(excerpt(cell, 32) for cell in some)}"

    @cached_property
    def sample(self) -> list[str]:
        """Some of the cells that hold anything, from all over the column."""
        filled = self.cells[self.cells != ""] if "" in self.cells[:50] else self.cells
        return [c for c in filled[:: len(filled) // 200 + 1].tolist() if not cells.is_blank(c)]

    @cached_property
    def has_dates(self) -> bool:
        return 2 * sum(bool(cells.stamp_in(cell)) for cell in self.sample) > len(self.sample)

    @cached_property
    def date_unit_s(self) -> float | None:
        """The unit of its `numbers` if they are dates or Unix times, which shows in their size."""
        stamps = self.values[self.values > 0]
        if self.has_dates or not self.rises or np.ptp(stamps) > stamps[0] / 10:
            return 1.0 if self.has_dates else None
        units = (1.0, 1e-3, 1e-6, 1e-9)
        return next(
            (each for each in units if _YEAR_2001_S < stamps[0] * each < _YEAR_2039_S), None
        )

    @cached_property
    def unit_s(self) -> float | None:
        """The unit of its `numbers` as times, if its name or its cells give one."""
        if not self.has_dates and (named := names.unit_s(self.name)):
            return named
        with_unit = sum(bool(cells.WITH_UNIT.fullmatch(cell)) for cell in self.sample)
        in_digits = sum(cell[:1] in "123456789" for cell in self.sample)
        return 1.0 if 2 * with_unit > in_digits else self.date_unit_s

    @cached_property
    def numbers(self) -> Floats:
        """NaN where a cell holds no number, and throughout a column of text."""
        if self.has_dates:
            return cells.seconds_in(self.cells)
        if self.sample and all(isnan(cells.number_in(cell)) for cell in self.sample):
            return np.full(len(self.cells), nan)
        own = self.cells
        if self.named(names.COUNTER) and self.may_group_thousands:
            own = np.strings.replace(np.strings.replace(own, ",", ""), ".", "")
        parts, unit_s = np.array_split(own, 64), names.unit_s(self.name) or 1.0
        numbers = np.concatenate([cells.numbers_in(part, unit_s) for part in parts])
        return np.where(np.abs(numbers) < 1e30, numbers, nan)

    @property
    def may_group_thousands(self) -> bool:
        found = [_GROUPED.fullmatch(cell) for cell in self.sample]
        return all(found) and any(each and each[1] for each in found)

    @cached_property
    def filled(self) -> Flags:
        return ~np.isnan(self.numbers)

    @cached_property
    def values(self) -> Floats:
        return self.numbers[self.filled]

    @cached_property
    def is_binary(self) -> bool:
        return len(self.values) > 0 and bool(((self.values == 0) | (self.values == 1)).all())

    @cached_property
    def has_many_numbers(self) -> bool:
        """Whether it holds counts or measurements, rather than a few codes."""
        return len(set(self.values[:2000].tolist())) > min(8, max(2, len(self.values) / 2))

    @cached_property
    def rises(self) -> bool:
        steps = np.diff(self.values[self.values > 0])
        return bool(np.count_nonzero(steps > 0) > 2 * np.count_nonzero(steps < 0))

    @cached_property
    def kinds(self) -> dict[str, Flags]:
        """The rows of each distinct cell, the commonest first. Empty unless there are few."""
        found = dict.fromkeys(self.cells.tolist()) if len(set(self.sample)) <= _FEW_KINDS else {}
        rows = {cell: self.cells == cell for cell in found if len(found) <= _FEW_KINDS}
        return dict(sorted(rows.items(), key=lambda item: -item[1].sum()))


@dataclass(frozen=True, eq=False)
class Table:
    columns: list[Column]
    lines: Integers  # where each row stands in the file
    form: str = ""  # the tool that wrote it, if it was known by its form
    row_name: str = "line"

    def keep(self, rows: Flags | slice) -> "Table":
        if not isinstance(rows, slice) and rows.all():
            return self
        columns = [replace(column, cells=column.cells[rows]) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def find(self, key: str | int) -> Column:
        """Return the column with this name, position, or end of a dotted name."""
        wanted = str(key).strip().casefold()
        found = [c for c in self.columns if wanted in (c.name.casefold(), str(c.position))]
        found += [c for c in self.columns if c.name.casefold().endswith(f".{wanted}")]
        if not found:
            others = ", ".join(excerpt(column.key) for column in self.columns[:20])
            raise InputError(f"has no column {excerpt(key)}, only {others}")
        return found[0]

    def refuse_text(self, column: Column, what: str, allowed: Flags | bool = False) -> None:
        """Refuse a cell that is neither a number nor blank, outside the `allowed` rows."""
        for row in np.flatnonzero(~(column.filled | allowed) & (column.cells != "")).tolist():
            if not cells.is_blank(cell := column.cells[row]):
                where = f"{self.row_name} {self.lines[row]}: {excerpt(cell)} in {column}"
                raise InputError(f"{where} is not {what}. Keep only one table's rows in the file")


def gathered(batches: Iterable[Batch]) -> Table:
    """Join batches of rows. A batch may lack a column, or have one cell for all its rows."""
    parts: dict[str, dict[range, cells.Cells]] = {}
    lines, rows = [np.empty(0, np.int64)], 0
    for columns, numbers in batches:
        for name, values in columns.items():
            parts.setdefault(name, {})[range(rows, rows + len(numbers))] = np.array(values, _TEXT)
        lines.append(numbers)
        check_length(rows := rows + len(numbers))
        if rows * len(parts) > _MOST_CELLS or len(parts) > MOST_COLUMNS:
            raise InputError(f"is over the limit of {MOST_COLUMNS} columns or {_MOST_CELLS} cells")
    joined = [Column(name, place, np.empty(rows, _TEXT)) for place, name in enumerate(parts, 1)]
    for column in joined:
        for places, part in parts.pop(column.name).items():
            column.cells[places.start : places.stop] = part
    return Table(joined, np.concatenate(lines))
