"""The table of named columns into which every format is read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.files.tables import NO_VALUE, parse_number
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces import names
from treeloop.common.files.traces.clock import clock_readings
from treeloop.common.files.traces.pattern import check_length

Cells = NDArray[Any]

MOST_COLUMNS = 256
BATCH_ROWS = 4096
TRUTHS = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0, "n": 0.0, "y": 1.0}
_MOST_CELLS = 2**26
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_GROUPED = re.compile(r"\d{1,3}([,' \u00a0\u202f]\d{3}){1,4}")
_GROUPED_FRACTION = re.compile(r"(\d{1,3}(?:([,.' \u202f])\d{3}){1,4})(?!\2)[.,](\d+)")
_WITH_UNIT = re.compile(r"<?([-\d.,]{1,20}) ?([a-zµμ]{1,4})")


def cells_of(values: Sequence[str]) -> Cells:
    try:
        return np.array(values, dtype=StringDType())
    except UnicodeEncodeError:  # half a surrogate pair, which JSON can spell
        return cells_of([value.encode(errors="replace").decode() for value in values])


def number_in(cell: str, decimal_comma: bool = False) -> float:
    """Return a cell's value, or NaN. A time with its unit is given in seconds."""
    if _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.lower()
    if cell in TRUTHS:
        return TRUTHS[cell]
    if re.fullmatch(r"0x[0-9a-f]{1,13}", cell):
        return int(cell, 16)
    if _GROUPED.fullmatch(cell) and not (decimal_comma and cell.count(",") == 1):
        return int(re.sub(r"\D", "", cell))
    if grouped := _GROUPED_FRACTION.fullmatch(cell):
        return float(re.sub(r"\D", "", grouped[1]) + "." + grouped[3])
    scale = 1.0
    if (timed := _WITH_UNIT.fullmatch(cell)) and timed[2] in names.UNITS_S:
        cell, scale = timed[1], names.UNITS_S[timed[2]]
    number = parse_number(cell)
    return nan if number is None else number * scale


def _numbers_in(cells: Cells, decimal_comma: bool) -> Floats:
    try:
        empty = cells == ""
        return (np.where(empty, "nan", cells) if empty.any() else cells).astype(np.float64)
    except ValueError:
        known = {cell: number_in(cell, decimal_comma) for cell in set(cells.tolist())}
        return np.fromiter(map(known.__getitem__, cells.tolist()), float, len(cells))


def is_blank(cell: str) -> bool:
    return cell in ("", "-", "--", "*") or bool(NO_VALUE.match(cell))


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells as text, and the ways to read them, each worked out when first needed."""

    name: str
    position: int  # from 1
    cells: Cells

    def __str__(self) -> str:
        return f"column {excerpt(self.name, 60) if self.name else self.position}"

    @property
    def key(self) -> str | int:
        """What a user writes to name it."""
        return self.name or self.position

    @cached_property
    def words(self) -> str:
        return names.words(self.name)

    def named(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.search(self.words) for pattern in patterns)

    @cached_property
    def sample(self) -> list[str]:
        """Some of the cells that hold anything, from all over the column."""
        filled = np.flatnonzero(self.cells != "")
        return list(self.cells[filled[:: len(filled) // 100 + 1]].tolist())

    @cached_property
    def has_units(self) -> bool:
        found = (_WITH_UNIT.fullmatch(cell) for cell in self.sample)
        return any(timed and timed[2] in names.UNITS_S for timed in found)

    @cached_property
    def numbers(self) -> Floats:
        """NaN where a cell holds no number, and throughout a column of text."""
        numbers = np.full(len(self.cells), nan)
        words = [cell for cell in self.sample if isnan(number_in(cell))]
        prose = sum(not is_blank(cell) and not names.means_lost(cell) for cell in words)
        if prose > len(self.sample) - len(words):
            return numbers
        decimal_comma = self.named(names.DELAY, names.TIME)
        for start in range(0, len(numbers), BATCH_ROWS):
            cells = self.cells[start : start + BATCH_ROWS]
            numbers[start : start + BATCH_ROWS] = _numbers_in(cells, decimal_comma)
        numbers[~(np.abs(numbers) < 1e30)] = nan
        return numbers

    @cached_property
    def clock(self) -> Floats:
        return clock_readings(self.cells)

    @cached_property
    def filled(self) -> Flags:
        return ~np.isnan(self.numbers)

    @cached_property
    def whole(self) -> Integers | None:
        """The numbers of the filled cells, if all are whole and none is negative."""
        values = self.numbers[self.filled]
        if not len(values) or values.min() < 0 or values.max() > 2**53 or self.has_units:
            return None
        whole = values.astype(np.int64)
        return whole if (whole == values).all() else None

    @cached_property
    def categories(self) -> tuple[list[str], Integers] | None:
        """The distinct cells and the index of each row's, unless there are thousands."""
        known: dict[str, int] = {}
        codes = np.empty(len(self.cells), np.int64)
        for start in range(0, len(codes), BATCH_ROWS):
            cells = self.cells[start : start + BATCH_ROWS].tolist()
            for cell in dict.fromkeys(cells):
                known.setdefault(cell, len(known))
            if len(known) > BATCH_ROWS:
                return None
            codes[start : start + BATCH_ROWS] = list(map(known.__getitem__, cells))
        return list(known), codes


@dataclass(frozen=True)
class Table:
    """A log's rows, whatever format they came in."""

    columns: list[Column]
    lines: Integers  # where each row stands in the file
    row_name: str = "line"
    stray: str | None = None  # tells of a line among the rows that is none, and may be a loss

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: Flags | slice) -> "Table":
        if not isinstance(rows, slice) and rows.all():
            return self
        columns = [replace(column, cells=column.cells[rows]) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def at(self, column: Column) -> Column:
        """Return this table's copy of a column that came from one with more or fewer rows."""
        return next(own for own in self.columns if own.position == column.position)

    def get(self, key: str | int) -> Column | None:
        """Return the column with this name, position or end of a dotted name, or None."""
        wanted = str(key).strip().casefold()
        exact = [c for c in self.columns if c.name.casefold() == wanted]
        ending = [c for c in self.columns if c.name.casefold().endswith("." + wanted)]
        placed = [c for c in self.columns if str(c.position) == wanted]
        ending.sort(key=lambda column: column.name.count("."))
        return next(iter(exact + placed + ending), None)

    def find(self, key: str | int, setting: str = "channel.column") -> Column:
        if column := self.get(key):
            return column
        raise InputError(
            f"has no column {excerpt(key)}. In {setting}, give a name or a position from 1 to "
            f"{len(self.columns)}. It has {listing(column.key for column in self.columns)}"
        )

    def misfit(self, column: Column, rows: Flags) -> InputError:
        row = int(np.argmax(rows))
        cell = excerpt(str(column.cells[row]))
        return InputError(f"{self.row_name} {self.lines[row]}: {cell} does not fit {column}")


def listing(items: Iterable[object], most: int = 12) -> str:
    shown = [excerpt(item, 80) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def gather(batches: Iterable[tuple[Mapping[str, Cells], Sequence[int]]]) -> Table:
    """Join batches of rows, each with its line numbers. A batch may lack a column."""
    parts: dict[str, list[tuple[int, Cells]]] = {}
    lines, rows = [np.empty(0, np.int64)], 0
    for columns, numbers in batches:
        for name, cells in columns.items():
            if name in parts or len(parts) < MOST_COLUMNS:
                parts.setdefault(name, []).append((rows, cells))
        lines.append(np.array(numbers, dtype=np.int64))
        rows += len(numbers)
        check_length(rows)
        if rows * len(parts) > _MOST_CELLS:
            raise InputError(f"holds more than the limit of {_MOST_CELLS} cells")
    joined = []
    for position, name in enumerate(list(parts), 1):
        whole: Cells = np.empty(rows, dtype=StringDType())
        for start, cells in parts.pop(name):
            whole[start : start + len(cells)] = cells
        joined.append(Column(name, position, whole))
    return Table(joined, np.concatenate(lines))
