"""Tells a table's rows from the preamble, footer and stray lines, by the form that most have."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from math import isnan

from common.errors import InputError
from common.files.tables import untrimmed_rows
from common.files.text import excerpt
from common.files.traces import names
from common.files.traces.columns import TRUTHS, is_blank, number_in

Row = tuple[int, list[str]]  # a line's number and its cells
_HEAD_ROWS = 600
_MOST_OTHER_LINES = 10_000  # in a row
_STAMP = re.compile(r"\[?\d+[-:./]\d+[-:./]\d(?!.* [a-z]{2})")
_WORDLESS = re.compile(r"[-\d[ ][-+\d.,:/TZe_\[\] ]*+")
_NO_DATA = "holds no column of numbers. Expected 0 and 1, sequence numbers or ping"


def kind_of(cell: str) -> str:
    """Return the kind of value in a cell, or "word" for one such as `lost`, or else nothing."""
    if (cell := cell.strip()).lower() in TRUTHS:  # `No` is a header too
        return "truth"
    if not isnan(number_in(cell)):
        return "number"
    if _STAMP.match(cell):
        return "stamp"
    return "word" if len(cell) < 20 and names.means_lost(cell) is not None else ""


def names_delays(cells: list[str]) -> bool:
    return len(cells) <= 4 and bool(names.DELAY.search(names.words(" ".join(cells))))


def _values_in(cells: list[str]) -> list[tuple[int, str]]:
    """Return the place and the kind of each value, or for want of any, of each word."""
    kinds = [(place, kind) for place, kind in enumerate(map(kind_of, cells[:16])) if kind]
    return [each for each in kinds if each[1] != "word"] or kinds


class RowFinder:
    """A row's *form* is its width, and the place and kind of its first value."""

    def __init__(self, text: str, delimiter: str | None) -> None:
        head = [cells for _, cells in islice(untrimmed_rows(text, delimiter), _HEAD_ROWS) if cells]
        self.delimiter, self._seen = delimiter, Counter(c for cells in head for c in cells[:2])
        firsts = [(cells, values[0]) for cells in head if (values := _values_in(cells))]
        votes: dict[tuple[int, int, str], float] = defaultdict(float)
        for cells, (place, kind) in firsts:  # the key of a `key,value` line does not recur
            is_keyed = place and self._seen[cells[0]] < 2
            votes[len(cells), place, kind] += 0.05 if kind == "word" else 0.1 if is_keyed else 1
        if max(votes.values(), default=0) < 0.1:
            raise InputError(_NO_DATA)
        self.width, self._place, self._kind = max(votes, key=votes.__getitem__)
        alike = [cells for cells, first in firsts if first == (self._place, self._kind)]
        widths = Counter(map(len, alike))
        self._widths = {self.width, *(w for w in widths if widths[w] > 2 + len(alike) / 10)}
        # Where most rows have no new word, one marks prose: `Total,120`, or `120 packets`.
        places = [0] if self._place else [1] if delimiter is None else []
        self._wordless = [
            i for i in places if 4 * sum(self._is_new(c, i) for c in alike) < len(alike)
        ]
        self.preamble: list[Row] | None = None  # once the first row has come
        self._pending: list[Row] = []  # the lines since the last row
        self.stray: str | None = None

    def are_plain(self, columns: list[list[str]]) -> bool:
        """Return whether lines of the table's width are rows at a glance, and follow a row."""
        places = [self._place] + [i for i in self._wordless if 0 < i < self.width]
        follows = self.preamble is not None and not self._pending
        return follows and all(_WORDLESS.fullmatch("".join(columns[i])) for i in places)

    def rows(self, lines: Iterator[Row], before: int) -> Iterator[Row]:
        """Yield the rows among these lines, whose numbers count from the line after `before`."""
        is_quick = not self._place and not (self._wordless and self.width > 1)
        for line, cells in lines:
            is_plain = is_quick and len(cells) == self.width and _WORDLESS.fullmatch(cells[0])
            if (is_plain and self.preamble is not None) or self._is_row(cells):
                if self._pending or self.preamble is None:
                    yield from self._settled()
                yield line + before, cells
            elif any(map(str.strip, cells)):
                self._pending.append((line + before, cells))
                if len(self._pending) > _MOST_OTHER_LINES:
                    raise InputError(f"from line {self._pending[0][0]} on, it holds no table")

    def _is_new(self, cells: list[str], place: int) -> bool:
        """Return whether a cell holds a word that is no value, and that no other line has."""
        cell = "".join(cells[place : place + 1])
        return self._seen[cell] < 2 and not (kind_of(cell) or is_blank(cell.strip()))

    def _is_row(self, cells: list[str], among_rows: bool = False) -> bool:
        """Return whether a line is a row. Less will do if it stands `among_rows`."""
        if any(self._is_new(cells, i) and not (among_rows and self._place) for i in self._wordless):
            self._seen[cells[0]] += 1  # a sender that comes late
            return False
        first, fits = (
            "".join(cells[self._place : self._place + 1]).strip(),
            len(cells) in self._widths,
        )
        if fits and kind_of(first) == self._kind:
            return True
        is_bare = all(kind_of(cell) or is_blank(cell.strip()) for cell in cells)
        if kind_of(first) == self._kind:
            has_more = self.width < len(cells) and len(_values_in(cells[: self.width])) > 1
            return has_more or (among_rows and is_bare)
        if kind_of(first) == "word":  # a time-out, unless it is the header `lost`
            above = self._pending if self.preamble is None else self.preamble
            header = above[-1][1] if above else []
            title = header if self.width == 1 else header[self._place :][:1]
            return fits and (names_delays(title) or (among_rows and first.isalpha()))
        is_index = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]  # of pandas
        has_values = is_bare and not is_index and (self.width == 1 or any(map(kind_of, cells)))
        return fits and is_blank(first) and any(cells) and (has_values or among_rows)

    def _settled(self) -> Iterator[Row]:
        """Yield the rows among the lines that a row follows. Before the first, all are preamble."""
        pending, self._pending = self._pending, []
        if self.preamble is None:
            self.preamble, pending = pending, []
        repeated = [cells for _, cells in self.preamble]  # by a log that is joined on
        for line, cells in (row for row in pending if row[1] not in repeated):
            is_row = self._is_row(cells, among_rows=True)
            if not is_row or (self.delimiter and len(cells) < min(self._widths)):
                odd = excerpt(next((cell for cell in cells if not kind_of(cell)), cells[0]))
                self.stray = f"line {line}: {odd} does not fit the rows. Put # before that line"
            if is_row:
                yield line, cells
            elif self.width == 1 or any(kind != "word" for _, kind in _values_in(cells[1:])):
                raise InputError(self.stray)

    def refuse_other_data(self) -> None:
        """Raise if no row was found, or if lines before or after the rows look like data too."""
        if self.preamble is None:
            raise InputError(_NO_DATA)
        others = [row for row in self.preamble + self._pending if _WORDLESS.fullmatch(row[1][0])]
        others = [row for row in others if 2 * len(_values_in(row[1])) > len(row[1][:16])]
        for line, cells in self.preamble[-1:] + self._pending[:1]:
            first = cells[self._place] if len(cells) == self.width > 1 else ""
            if re.search(r"\d", first) and not kind_of(first) and kind_of(cells[-1]) == "number":
                raise InputError(f"line {line}: {excerpt(first)} does not fit the rows beside it")
        if len(others) > 2:
            raise InputError(
                f"line {others[0][0]} and {len(others) - 1} more look like data, but not like the "
                "other rows. Keep one table in the file"
            )
