"""Delimited text: where its data begin and end, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, zip_longest
from math import isnan

import numpy as np

from common.arrays import Flags
from common.errors import InputError
from common.files.tables import blocks_of, delimiter_of, trimmed, untrimmed_rows
from common.files.traces import names
from common.files.traces.columns import (
    BATCH_ROWS,
    MOST_COLUMNS,
    TRUTHS,
    Cells,
    Table,
    cells_of,
    gather,
    is_blank,
    number_in,
)

_HEAD_ROWS = 300
_HEAD_CHARACTERS = 20_000
_BYTE_LIST = re.compile(r"[\[(]\d+(, ?\d+)+[\])]")
_STAMP = re.compile(r"\[?\d+[-:./]\d+[-:./]\d")

Row = tuple[int, list[str]]
Batch = tuple[dict[str, Cells], Sequence[int]]


def read_delimited(text: str) -> Table:
    """Return the table in the text, without its title, footer and repeated headers."""
    if 2 * len(_BYTE_LIST.findall(text, 0, 5000)) > text.count("\n", 0, 5000):
        text = text.translate(str.maketrans('[](),"', "      ")).replace("\t", " ")
    delimiter = delimiter_of(text)
    head = _head(text, delimiter)
    if delimiter == "," and head and len(head[0][1]) == 1 and _names_delays(head[0][1]):
        delimiter = None  # one column, with decimal commas
        head = _head(text, delimiter)
    place, kind = _anchor(head)
    start = _first_data_row(head, place, kind)
    width = Counter(len(cells) for _, cells in head[start:]).most_common(1)[0][0]
    first_line = head[start][0]
    above = [cells for _, cells in head[:start]] or _commented(text, first_line, delimiter, width)
    header = _header(above, head[start][1], width, delimiter)
    table = gather(_batches(text, delimiter, first_line))
    table = table.keep(_data_rows(table, above[-1] if above else [], place, kind, width))
    if len(table) > 1 and not text.endswith("\n") and width > 1:
        last = table.columns[width - 1].cells
        if last[-1] == "" and (last[:-1] != "").all():
            table = table.keep(np.arange(len(table)) < len(table) - 1)  # cut off while writing
    columns = [
        replace(column, name=name)
        for column, name in zip(table.columns, header + [""] * MOST_COLUMNS, strict=False)
        if name or (column.cells != "").any()
    ]
    if not columns or not len(table):
        raise _no_data()
    return replace(table, columns=columns)


def _no_data() -> InputError:
    return InputError("holds no column of numbers. Expected 0 and 1, sequence numbers or ping")


def _head(text: str, delimiter: str | None) -> list[Row]:
    rows = islice(untrimmed_rows(text, delimiter), _HEAD_ROWS)
    return [(line, kept) for line, cells in rows if (kept := trimmed(cells[:MOST_COLUMNS]))]


def _kind(cell: str) -> str:
    if cell.lower() in TRUTHS:  # `No` is a header too
        return "truth"
    if not isnan(number_in(cell)):
        return "number"
    if _STAMP.match(cell):
        return "stamp"
    return "word" if len(cell) < 20 and names.means_lost(cell) is not None else ""


def _anchor(head: list[Row]) -> tuple[int, str]:
    """Return the place that most rows fill with one kind of value, which tells data from prose."""
    kinds = Counter((i, _kind(cell)) for _, cells in head for i, cell in enumerate(cells))
    ranked = sorted((-rows, kind, place) for (place, kind), rows in kinds.items() if kind)
    numeric = [entry for entry in ranked if entry[1] != "word"]
    if not numeric and (not ranked or ranked[0][0] > -2):
        raise _no_data()
    _, kind, place = (numeric or ranked)[0]
    return place, kind


def _fits(cells: list[str], place: int, kind: str) -> bool:
    is_total = cells[0].lower().startswith(("total", "sum", "mean", "average"))
    return place < len(cells) and _kind(cells[place]) == kind and not is_total


def _names_delays(cells: list[str]) -> bool:
    return len(cells) <= 4 and bool(names.DELAY.search(names.words(" ".join(cells))))


def _first_data_row(head: list[Row], place: int, kind: str) -> int:
    """Return the index in `head` of the row with which the data begin."""
    fitting = [i for i, (_, cells) in enumerate(head) if _fits(cells, place, kind)]
    if not fitting:
        raise _no_data()
    # A title can hold a number in that place too, but is wider than the data or has a header below.
    while len(fitting) > 3 and fitting[0] < 5:
        first, rest = head[fitting[0]][1], [head[i][1] for i in fitting[1:]]
        between = [cell for _, cells in head[fitting[0] + 1 : fitting[1]] for cell in cells]
        headed = any(not _kind(cell) and not is_blank(cell) for cell in between)
        wordy = any(not _kind(cell) for cell in first)
        counted = len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]
        if not (counted or (wordy and (headed or len(first) > max(map(len, rest))))):
            break
        del fitting[0]
    start = fitting[0]
    timed = any(_names_delays(cells) for _, cells in head[:start])
    while start and _is_gap(cells := head[start - 1][1], timed) and not _names_delays(cells):
        start -= 1
    return start


def _is_gap(cells: list[str], timed: bool) -> bool:
    """Return whether a row is data that lack a value, and so neither a header nor a footer."""
    lacks = [is_blank(cell) or (timed and bool(names.means_lost(cell))) for cell in cells]
    valued = [_kind(cell) in ("number", "truth", "stamp") for cell in cells]
    return any(lacks) and all(a or b for a, b in zip(lacks, valued, strict=True)) and any(cells)


def _commented(text: str, first_line: int, delimiter: str | None, width: int) -> list[list[str]]:
    """Return the header if it is written as a comment, as a list of one row or of none."""
    lines = text[:20_000].split("\n")[: first_line - 1]
    comments = [line.lstrip("#% ") for line in lines if line.startswith(("#", "%"))]
    cells = trimmed(comments[-1].split(delimiter)) if comments else []
    return [cells] if len(cells) == width else []


def _header(above: list[list[str]], row: list[str], width: int, delimiter: str | None) -> list[str]:
    """Return the columns' names, from the rows above the data. Empty if they have none."""
    above = [cells for cells in above if not re.fullmatch(r"[-=+:_ ]*", "".join(cells))]
    if not above:
        return []
    header = [cell.strip("'") for cell in above[-1]]
    has_units = any(names.words(cell) in names.UNITS_S for cell in header)
    if has_units and len(above) > 1 and len(header) <= len(above[-2]) == width:
        pairs = zip_longest(above[-2], header, fillvalue="")
        return [f"{name} {unit}".strip() for name, unit in pairs]
    if delimiter is None:
        header = (
            re.findall(r"\S+(?: [(\[]\S+)?", " ".join(header)) if len(header) > width else header
        )
        if width == 1 and len(header) > 1:
            name = " ".join(header)
            telling = _names_delays(header) or names.SEQUENCE.search(names.words(header[0]))
            return [name] if telling else []  # otherwise a title, which says nothing of the values
        if len(header) == width - 1 and _kind(row[0]) != "word" and len(header) > 1:
            return ["", *header]  # R's row names, or a date before the time
    return [] if len(header) == 1 < width else header


def _batches(text: str, delimiter: str | None, first_line: int) -> Iterator[Batch]:
    line = 1
    # Only a quoted cell can reach from one block into the next.
    for block in [text] if text.find('"', _HEAD_CHARACTERS) >= 0 else blocks_of(text):
        lines = range(line, line + block.count("\n") + 1)
        if line >= first_line and (columns := _even_columns(block, delimiter, len(lines))):
            yield columns, lines
        else:
            rows = untrimmed_rows(block, delimiter)
            yield from _row_batches(((n + lines[0] - 1, cells) for n, cells in rows), first_line)
        line = lines.stop


def _even_columns(block: str, delimiter: str | None, rows: int) -> dict[str, Cells]:
    """Split a block in one go if all its lines have as many cells. Otherwise return nothing."""
    if any(mark in block for mark in ('"', "#", "%", "sep=", "\0")):
        return {}
    gap = delimiter or " "
    cells = (block + "\n").replace("\n", f"{gap}\0{gap}").split(delimiter)
    width = cells.index("\0")
    if not 0 < width <= MOST_COLUMNS or cells[width :: width + 1] != ["\0"] * rows:
        return {}
    columns = [cells_of(cells[i : rows * (width + 1) : width + 1]) for i in range(width)]
    if delimiter and (" " in block or "\t" in block):
        columns = list(map(np.strings.strip, columns))
    return {str(i): column for i, column in enumerate(columns)}


def _row_batches(rows: Iterator[Row], first_line: int) -> Iterator[Batch]:
    while batch := list(islice(rows, BATCH_ROWS // 8)):  # few enough to spare the collector
        if batch[0][0] < first_line:
            batch = [row for row in batch if row[0] >= first_line]
        columns = islice(zip_longest(*(cells for _, cells in batch), fillvalue=""), MOST_COLUMNS)
        cells = {str(i): np.strings.strip(cells_of(column)) for i, column in enumerate(columns)}
        yield cells, [line for line, _ in batch]


def _data_rows(table: Table, header: list[str], place: int, kind: str, width: int) -> Flags:
    """Return a flag for each row that is not empty, a footer, or the header of a joined log."""
    columns = [column.cells for column in table.columns]
    keep = np.any([cells != "" for cells in columns], axis=0) | (len(columns) == 1)
    if place < len(header) and header[place]:
        keep &= columns[place] != header[place]
    for row in range(len(table) - 1, max(0, len(table) - _HEAD_ROWS), -1):
        cells = trimmed([str(cells[row]) for cells in columns]) or [""]
        is_prose = width == 1 < len(cells) and not _kind(cells[1]) and cells[1] not in names.UNITS_S
        if (_fits(cells, place, kind) and not is_prose) or _is_gap(cells, _names_delays(header)):
            break
        if cells == [""] and len(columns) == 1:
            break
        keep[row] = False
    return np.asarray(keep)
