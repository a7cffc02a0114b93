"""Delimited text. The lines from its first row to its last are the table, whatever they hold."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile, zip_longest
from math import isnan

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.cells import NO_VALUE, STAMP, TRUTHS, is_blank, number_in
from treeloop.common.files.tables import all_rows, blocks_of, delimiter_of, trimmed
from treeloop.common.files.traces import names
from treeloop.common.files.traces.table import (
    BATCH_ROWS,
    MOST_COLUMNS,
    Batch,
    Column,
    Table,
    gathered,
)

_HEAD_LINES, _MOST_FOOTER_LINES = 1000, 100
_DELAYS_ALONE = re.compile(r"(?i)\s*[^,\n]+[\W_]m?s\W?\n\s*\d+,\d+\n")  # with decimal commas


def delimited_table(text: str, needs_header: bool) -> Table | None:
    """Return the table without its title, footer and repeated headers, or None if there is none."""
    gap = _delimiter(text)
    text = text if "\n" in text.strip() else text.replace(gap, "\n")  # one row is one column
    head = [trimmed(row)[:MOST_COLUMNS] for row in islice(all_rows(text, gap), _HEAD_LINES)]
    is_row = _test_for_rows(head)
    rows = [place for place, row in enumerate(head) if is_row(row)]
    if len(rows) > 1 and _names_flags(head[rows[0]], head[rows[1]]):
        del rows[0]
    if not rows:
        return None
    width = Counter(len(head[place]) for place in rows).most_common(1)[0][0]
    header = _header(text.split("\n", rows[0])[: rows[0]], gap, width)
    if needs_header and not header:
        return None
    for place in range(rows[0], rows[-1]) if width > 1 else ():
        if head[place] and not is_row(head[place]) and head[place] not in head[: rows[0]]:
            raise InputError(f"line {place + 1} is not like the rows. Keep only one table's rows")
    table = gathered(_batches(text, gap, rows[0]))
    header += [""] * MOST_COLUMNS
    columns = [replace(column, name=header[column.position - 1]) for column in table.columns]
    kept = np.any([column.cells != "" for column in columns], axis=0)
    kept &= np.any([column.cells != column.name for column in columns], axis=0)
    last = np.flatnonzero(kept)[::-1][:_MOST_FOOTER_LINES]
    kept[list(takewhile(lambda i: not is_row([c.cells[i] for c in columns]), last))] = False
    table = replace(table, columns=columns).keep(kept)
    columns = [column for column in table.columns if column.name or column.sample]
    return replace(table, columns=columns if any(header) else _named_by_convention(columns))


def _delimiter(text: str) -> str:
    """Return a space for any white space, and a tab for a single column."""
    if _DELAYS_ALONE.match(text[:200]):
        return "\t"
    spaced = [" " in line.strip() for line in text[:9999].split("\n") if line.strip()]
    return delimiter_of(text) or (" " if 3 * sum(spaced) > len(spaced) else "\t")


def _batches(text: str, gap: str, line: int) -> Iterator[Batch]:
    """Yield the cells below this many lines. Only a quoted cell can reach into the next block."""
    body = text.split("\n", line)[-1]
    for block in [body] if '"' in body else blocks_of(body):
        for columns in _columns(block, gap):
            if gap != " " and (" " in block or "\t" in block):
                columns = [list(map(str.strip, cells)) for cells in columns]
            lines = range(line + 1, line + len(columns[0]) + 1)
            yield {str(place): cells for place, cells in enumerate(columns)}, lines
            line = lines[-1]


def _columns(block: str, gap: str) -> Iterator[list[Sequence[str]]]:
    """A block of even lines without quotes or comments is split at once, which is much faster."""
    if not any(mark in block for mark in '"#%\0'):
        cells = f"{block}\n".replace("\n", f"{gap}\0{gap}").split(gap.strip(" ") or None)
        count, width = block.count("\n") + 1, cells.index("\0")
        if width and cells[width :: width + 1] == ["\0"] * count:
            yield [cells[place : count * (width + 1) : width + 1] for place in range(width)]
            return
    rows = all_rows(block, gap)
    while batch := list(islice(rows, BATCH_ROWS)):
        yield list(zip_longest(*batch, fillvalue="")) or [[""] * len(batch)]


def _is_value(cell: str) -> bool:
    is_number = cell.lower() not in TRUTHS and not isnan(number_in(cell))
    return is_number or bool(STAMP.fullmatch(cell) or NO_VALUE.match(cell))


def _is_datum(cell: str) -> bool:
    is_fate = cell[-1:].isalpha() and names.means_lost(cell) is not None
    return is_fate or _is_value(cell) or cell.lower() in TRUTHS


def _test_for_rows(head: list[list[str]]) -> Callable[[list[str]], bool]:
    """Return what tells rows from titles and footers: the columns in which most lines have data."""
    held = Counter(place for row in head for place, cell in enumerate(row) if _is_datum(cell))
    enough = max(max(held.values(), default=0) / 2, sum(map(bool, head)) / 4)
    places = [place for place, count in held.items() if count > enough]

    def fits(row: list[str]) -> bool:
        cells = [row[place] for place in places if place < len(row) and not is_blank(row[place])]
        return bool(cells) and all(map(_is_datum, cells))

    usual = {row[0] for row in head if fits(row)} - {""}
    return lambda row: bool(places and row) and (_is_value(row[0]) or row[0] in usual or fits(row))


def _names_flags(first: list[str], second: list[str]) -> bool:
    """Return whether the first row is a header such as `lost`, which could be a row too."""
    has_fate = any(names.means_lost(cell) is not None for cell in first)
    return has_fate and not any(map(_is_value, first)) and number_in(second[-1]) in (0, 1)


def _header(above: list[str], gap: str, width: int) -> list[str]:
    """Return the names in the last line above the rows, unless that is a title or a setting."""
    line = ["", *(each.lstrip("#% ") for each in above if re.search(r"[^\W_]", each))][-1]
    if width == 1 and " " in line.strip() and not names.unit_s(line):
        return []
    line = re.sub(r" +(?=[(\[])", "", line) if gap == " " else line  # a unit in brackets
    header = trimmed(next(all_rows(line, gap), []))
    fits = len(header) == width or (len(header) > width and gap != " ")
    return header if fits and not any(map(_is_value, header)) else []


def _named_by_convention(columns: list[Column]) -> list[Column]:
    """Name a lone column of 0 with a few 1, or a count beside nothing but negative RSSIs."""
    if len(columns) == 1 and columns[0].is_binary and columns[0].values.mean() <= 0.5:
        return [replace(columns[0], name="lost")]
    positive = [c for c in columns if c.values.max(initial=0) > 0]
    counts = [c for c in positive if c.rises and not c.unit_s and not (c.values % 1).any()]
    return [replace(c, name="seq") if counts == positive == [c] else c for c in columns]
