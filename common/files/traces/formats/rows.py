"""Tells a table's rows from the preamble, footer and stray lines, by the form that most have."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, pairwise
from math import isnan

from treeloop.common.errors import InputError
from treeloop.common.files.tables import untrimmed_rows
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import TRUTHS, is_blank, number_in

Row = tuple[int, list[str]]  # a line's number and its cells
_HEAD_ROWS = 600
_MOST_OTHER_LINES = 10_000  # in a row
_STAMP = re.compile(r"\[?\d+[-:./]\d+[-:./]\d(?!.* [a-z]{2})")
_WORDLESS = re.compile(r"[-\d[ ][-+\d.,:/TZe_\[\] ]*+")
_NO_DATA = "holds no column of numbers. Expected 0 and 1, sequence numbers or ping"


@lru_cache(maxsize=1024)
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


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and all(cells) and {kind for _, kind in _values_in(cells)} <= {"word"}


class RowFinder:
    """A row's *form* is its width, and the place and kind of its first value."""

    def __init__(self, text: str, delimiter: str | None) -> None:
        numbered = [row for row in islice(untrimmed_rows(text, delimiter), _HEAD_ROWS) if row[1]]
        head = [cells for _, cells in numbered]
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
        often = (
            0 if len(widths) > 4 and 2 * widths[self.width] < len(alike) else 2 + len(alike) / 10
        )
        self._widths = {self.width, *(w for w in widths if widths[w] > often)}
        self._usual = {cell for cells in alike if len(cells) in self._widths for cell in cells}
        # Where most rows have no new word, one marks prose: `Total,120`, or `120 packets`.
        places = [0] if self._place else [1] if delimiter is None else []
        self._wordless = [
            i for i in places if 4 * sum(self._is_new(c, i) for c in alike) < len(alike)
        ]
        self.preamble: list[Row] | None = None  # once the first row has come
        self._pending: list[Row] = []  # the lines since the last row
        self.stray: str | None = None
        # A small table may stand before the log's, and after it. A blank line sets each apart.
        early = pairwise(numbered[: head.index(alike[2]) + 1] if len(alike) > 8 else [])
        apart = (
            line for (last, _), (line, cells) in early if line > last + 1 and _is_header(cells)
        )
        self._lines, self._last = range(max(apart, default=0), 2**62), 0

    def are_plain(self, columns: list[list[str]]) -> bool:
        """Return whether lines of the table's width are rows at a glance, and follow a row."""
        if self.preamble is None or self._pending:
            return False
        if self._kind in ("word", "truth"):
            firsts = set(columns[self._place])
            is_usual = not self._place or self._usual.issuperset(columns[0])
            return is_usual and all(kind_of(cell) == self._kind for cell in firsts)
        places = [self._place] + [i for i in self._wordless if 0 < i < self.width]
        return all(_WORDLESS.fullmatch("".join(columns[i])) for i in places)

    def rows(self, lines: Iterator[Row], before: int) -> Iterator[Row]:
        """Yield the rows among these lines, whose numbers count from the line after `before`."""
        is_quick = not self._place and not (self._wordless and self.width > 1)
        for line, cells in ((line + before, cells) for line, cells in lines):
            is_plain = is_quick and len(cells) == self.width and _WORDLESS.fullmatch(cells[0])
            is_row = (is_plain and self.preamble is not None) or self._is_row(cells)
            if is_row and (self._pending or self.preamble is None) and line in self._lines:
                yield from self._settled(len(cells))
            if is_row and line in self._lines:
                self._last = line
                yield line, cells
            elif any(map(str.strip, cells)):
                self._pending.append((line, cells))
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
        first = "".join(cells[self._place : self._place + 1]).strip()
        fits = len(cells) in self._widths
        if fits and kind_of(first) == self._kind:
            return True
        is_bare = all(kind_of(c) or is_blank(c.strip()) or c in self._usual for c in cells)
        says_lost = is_bare and names.means_lost(cells[-1])  # as `18 timeout` after `17 23 ms`
        if kind_of(first) == self._kind:
            has_more = self.width < len(cells) and len(_values_in(cells[: self.width])) > 1
            return bool(has_more or says_lost or (among_rows and is_bare))
        if kind_of(first) == "word":  # a time-out, unless it is the header `lost`
            above = self._pending if self.preamble is None else self.preamble
            header = above[-1][1] if above else []
            title = header if self.width == 1 else header[self._place :][:1]
            return fits and (names_delays(title) or (among_rows and first.isalpha()))
        is_index = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]  # of pandas
        fits = fits or bool(says_lost and self._seen[cells[-1]] > 2)
        return (
            fits and is_blank(first) and any(cells) and (among_rows or (is_bare and not is_index))
        )

    def _settled(self, width: int) -> Iterator[Row]:
        """Yield the rows among the lines that a row of this width follows, or end the table."""
        if self.preamble is None:
            self.preamble, self._pending = self._pending, []
        repeated = [cells for _, cells in self.preamble]  # by a log that is joined on
        pending = [row for row in self._pending if row[1] not in repeated]
        for line, cells in pending[-1:]:
            if len(cells) == width and _is_header(cells) and not self._is_row(cells, True):
                is_sums = any(names.TOTAL.search(names.words(cell)) for cell in cells)
                if not is_sums and line == self._last + 1:
                    raise InputError(f"line {line} begins another table. Keep one in the file")
                self._lines = range(0)
                return
        self._pending = []
        for line, cells in pending:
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
        others = [
            (line, cells)
            for line, cells in self.preamble + self._pending
            if _WORDLESS.fullmatch(cells[0]) or (kind_of(cells[-1]) and names.means_lost(cells[-1]))
        ]
        ends = Counter(cells[-1] for _, cells in others)
        others = [
            r for r in others if 2 * len(_values_in(r[1])) > len(r[1][:16]) or ends[r[1][-1]] > 2
        ]
        for line, cells in self.preamble[-1:] + self._pending[:1]:
            first = cells[self._place] if len(cells) == self.width > 1 else ""
            if re.search(r"\d", first) and not kind_of(first) and kind_of(cells[-1]) == "number":
                raise InputError(f"line {line}: {excerpt(first)} does not fit the rows beside it")
        if len(others) > 2:
            raise InputError(
                f"line {others[0][0]} and {len(others) - 1} more look like data, but not like the "
                "other rows. Keep one table in the file"
            )
