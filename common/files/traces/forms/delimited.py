"""Delimited text. The lines from its first row to its last are the table, whatever they hold."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile, zip_longest

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files import cells, tables
from treeloop.common.files.traces import names
from treeloop.common.files.traces.table import BATCH_ROWS, Batch, Column, Table, gathered

_HEAD_LINES, _MOST_FOOTER_LINES = 1000, 100
_DELAYS_ALONE = re.compile(r"(?i)\s*[^,\n]+[\W_]m?s\W?\n\s*\d+,\d+\n")  # with decimal commas


def delimited_table(text: str, needs_header: bool) -> Table | None:
    """Return the table without its title, footer and repeated headers, or None if there is none."""
    gap = _delimiter(text)
    text = text if "\n" in text.strip() else text.replace(gap, "\n")  # one row is one column
    head = list(map(tables.trimmed, islice(tables.all_rows(text, gap), _HEAD_LINES)))
    is_row = _test_for_rows(head)
    rows = [place for place, row in enumerate(head) if row and is_row(row)]
    if len(rows) > 1 and _names_flags(head[rows[0]], head[rows[1]]):
        del rows[0]
    if not rows:
        return None
    width = Counter(len(head[place]) for place in rows).most_common(1)[0][0]
    header = _header(text.split("\n", rows[0])[: rows[0]], gap, width)
    if needs_header and not header:
        return None
    for place in sorted(set(range(rows[0], rows[-1])) - set(rows)):
        if width > 1 and head[place] and head[place] not in head[: rows[0]]:
            raise InputError(f"line {place + 1} is not like the rows. Keep only one table's rows")
    table = gathered(_batches(text, gap, rows[0]))
    columns = [replace(c, name="".join(header[c.position - 1 :][:1])) for c in table.columns]
    kept = (columns[0].cells != "") & (columns[0].cells != columns[0].name)
    for row in np.flatnonzero(~kept).tolist():  # it may be empty, or the header once more
        kept[row] = any(column.cells[row] not in ("", column.name) for column in columns)
    last = np.flatnonzero(kept)[::-1][:_MOST_FOOTER_LINES]
    footer = list(takewhile(lambda row: not is_row([c.cells[row] for c in columns]), last))
    kept[footer] = len(set(columns[0].cells[footer])) < len(footer)  # no footer repeats itself
    table = replace(table, columns=columns).keep(kept)
    columns = [column for column in table.columns if column.name or column.sample]
    return replace(table, columns=columns if header else _named_by_convention(columns))


def _delimiter(text: str) -> str:
    """Return a space for any white space, and a tab for a single column."""
    if _DELAYS_ALONE.match(text[:200]):
        return "\t"
    spaced = [" " in line.strip() for line in text[:9999].split("\n") if line.strip()]
    return tables.delimiter_of(text) or (" " if 3 * sum(spaced) > len(spaced) else "\t")


def _batches(text: str, gap: str, line: int) -> Iterator[Batch]:
    """Yield the cells below this many lines. Only a quoted cell can reach into the next block."""
    body = text.split("\n", line)[-1]
    for block in [body] if '"' in body else tables.blocks_of(body):
        is_padded = gap != " " and (" " in block or "\t" in block)
        for columns in _columns(block, gap):
            columns = [list(map(str.strip, each)) for each in columns] if is_padded else columns
            lines = line + 1 + np.arange(len(columns[0]))
            yield {str(place): each for place, each in enumerate(columns)}, lines
            line = lines[-1]


def _columns(block: str, gap: str) -> Iterator[list[Sequence[str]]]:
    """A block of even lines without quotes or comments is split at once, which is much faster."""
    if not any(mark in block for mark in '"#%\0'):
        flat = f"{block}\n".replace("\n", f"{gap}\0{gap}").split(gap.strip(" ") or None)
        count, width = block.count("\n") + 1, flat.index("\0")
        if width and flat[width :: width + 1] == ["\0"] * count:
            yield [flat[place : count * (width + 1) : width + 1] for place in range(width)]
            return
    rows = tables.all_rows(block, gap)
    while batch := list(islice(rows, BATCH_ROWS)):
        yield list(zip_longest(*batch, fillvalue="")) or [[""] * len(batch)]


def _is_datum(cell: str) -> bool:
    is_word = cell.lower() in cells.TRUTHS or names.means_lost(cell) is not None
    return cells.is_value(cell) or (is_word and cell[-2:].isalpha() and len(cell) > 1)


def _test_for_rows(head: list[list[str]]) -> Callable[[list[str]], bool]:
    """Return what tells rows from titles and footers: the columns in which most lines have data."""
    held = Counter(place for row in head for place, cell in enumerate(row[:99]) if _is_datum(cell))
    enough = max(max(held.values(), default=0) / 2, sum(map(bool, head)) / 4)
    places = [place for place, count in held.items() if count > enough]
    seen = Counter(row[0] for row in head if row)

    def is_row(row: list[str]) -> bool:
        data = [c for place, c in enumerate(row) if place in places and not cells.is_blank(c)]
        if not data:  # as of a lost packet, if it begins with a blank or as others do
            return cells.is_blank(row[0]) or seen[row[0]] > 1
        begins_as_many = seen[row[0]] > len(head) / 20 + 2
        return begins_as_many or cells.is_value(row[0]) or all(map(_is_datum, data))

    return is_row if places else lambda _: False


def _names_flags(first: list[str], second: list[str]) -> bool:
    """Return whether the first row is a header such as `lost`, which could be a row too."""
    has_fate = any(names.means_lost(cell) is not None for cell in first)
    has_flag_below = cells.number_in(second[-1]) in (0, 1)
    return has_fate and has_flag_below and not any(map(cells.is_value, first))


def _header(above: list[str], gap: str, width: int) -> list[str]:
    """Return the names in the last line above the rows, or in the last two if one has units."""
    lines = ["", "", *(line.lstrip("#% ") for line in above if re.search(r"[^\W_]", line))][-2:]
    lines = [re.sub(r" +(?=[(\[])", "", line) if gap == " " else line for line in lines]  # a unit
    before, header = (tables.trimmed(next(tables.all_rows(line, gap), [])) for line in lines)
    if len(before) == width and any(names.squashed(cell) in cells.UNITS_S for cell in header):
        pairs = zip_longest(before, header, fillvalue="")
        header = [n if names.unit_s(n) else f"{n} {unit}".strip(" -") for n, unit in pairs]
    is_title = width == 1 and " " in lines[1].strip() and not names.unit_s(lines[1])
    fits = len(header) == width or (len(header) > width and gap != " ")
    return header if fits and not is_title and not any(map(cells.is_value, header)) else []


def _named_by_convention(columns: list[Column]) -> list[Column]:
    """Name a lone column of 0 with a few 1, or a count beside nothing but negative RSSIs."""
    if len(columns) == 1 and columns[0].is_binary and columns[0].values.mean() <= 0.5:
        return [replace(columns[0], name="lost")]
    positive = [column for column in columns if column.values.max(initial=0) > 0]
    counts = [c for c in positive if c.rises and not c.unit_s and not (c.values % 1).any()]
    return [replace(c, name="seq") if c in counts and len(positive) == 1 else c for c in columns]
