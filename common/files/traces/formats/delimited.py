"""Delimited text: the cells of its table, and what the columns are called."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np

from treeloop.common.files.tables import (
    blocks_of,
    delimiter_of,
    numbered_lines,
    trimmed,
    untrimmed_rows,
)
from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import MOST_COLUMNS, Cells, Table, cells_of, gather
from treeloop.common.files.traces.formats.rows import RowFinder, kind_of, names_delays

_BYTE_LIST = re.compile(r"[\[(]\d+(, ?\d+)+[\])]")


def read_delimited(text: str) -> Table:
    """Return the table in the text, without its preamble, footer and repeated headers."""
    if 2 * len(_BYTE_LIST.findall(text, 0, 5000)) > text.count("\n", 0, 5000):
        text = text.translate(str.maketrans('[](),"', "      ")).replace("\t", " ")
    finder = RowFinder(text, _delimiter(text))
    table = gather(_batches(text, finder))
    finder.refuse_other_data()
    above = [trimmed(cells) for _, cells in finder.preamble or ()]
    above = above or _commented(text, table.lines[0], finder.delimiter, finder.width)
    header = _header(above, str(table.columns[0].cells[0]), finder.width, finder.delimiter)
    last = table.columns[-1].cells
    if not text.endswith("\n") and len(last) > 1 and last[-1] == "" and (last[:-1] != "").all():
        table = table.keep(slice(-1))  # cut off while writing
    named = zip(table.columns, header + [""] * MOST_COLUMNS, strict=False)
    kept = [replace(each, name=name) for each, name in named if name or (each.cells != "").any()]
    return replace(table, columns=kept, stray=finder.stray)


def _delimiter(text: str) -> str | None:
    """Return the delimiter of the lines that begin with a number, if there are enough of those."""
    lines = [line for _, line in islice(numbered_lines(text), 600)]
    numeric = [line for line in lines if re.match(r"\W?\d", line)]
    delimiter = delimiter_of("\n".join(numeric if len(numeric) > 2 + len(lines) / 5 else lines))
    above = lines[lines.index(numeric[0]) - 1] if numeric else ""
    has_decimal_commas = delimiter == "," and "," not in above and names_delays([above])
    return None if has_decimal_commas and len(above.split()) < 3 else delimiter


def _batches(text: str, finder: RowFinder) -> Iterator[tuple[dict[str, Cells], Sequence[int]]]:
    """Yield the table's cells by column, some rows at a time, with the numbers of their lines."""
    line = 1
    # Only a quoted cell can reach from one block into the next.
    for block in [text] if text.find('"', 1000) >= 0 else blocks_of(text):
        lines = range(line, line + block.count("\n") + 1)
        if columns := _even_columns(block, finder, len(lines)):
            yield columns, lines
        else:
            rows = finder.rows(untrimmed_rows(block, finder.delimiter), line - 1)
            while batch := list(islice(rows, 512)):  # few enough to spare the collector
                numbers, cells = zip(*batch, strict=True)
                found = enumerate(islice(zip_longest(*cells, fillvalue=""), MOST_COLUMNS))
                yield {str(i): np.strings.strip(cells_of(each)) for i, each in found}, numbers
        line = lines.stop


def _even_columns(block: str, finder: RowFinder, rows: int) -> dict[str, Cells]:
    """Split a block in one go if all its lines are plainly rows. Otherwise return nothing."""
    gap, width = finder.delimiter or " ", finder.width
    if width > MOST_COLUMNS or any(mark in block for mark in ('"', "#", "%", "sep=", "\0")):
        return {}
    cells = (block + "\n").replace("\n", f"{gap}\0{gap}").split(finder.delimiter)
    columns = [cells[i : rows * (width + 1) : width + 1] for i in range(width)]
    if cells[width :: width + 1] != ["\0"] * rows or not finder.are_plain(columns):
        return {}
    is_padded = finder.delimiter and (" " in block or "\t" in block)
    found = map(cells_of, columns)
    return {str(i): np.strings.strip(each) if is_padded else each for i, each in enumerate(found)}


def _commented(text: str, first_line: int, delimiter: str | None, width: int) -> list[list[str]]:
    """Return the header if it is written as a comment, as a list of one row or of none."""
    lines = text[:20_000].split("\n")[: first_line - 1]
    comments = [line.lstrip("#% ") for line in lines if line.startswith(("#", "%"))]
    cells = trimmed(comments[-1].split(delimiter)) if comments else []
    return [cells] if len(cells) == width else []


def _header(above: list[list[str]], first: str, width: int, delimiter: str | None) -> list[str]:
    """Return the columns' names, from the rows above the data. Empty if they have none."""
    above = [cells for cells in above if not re.fullmatch(r"[-=+:_ ]*", "".join(cells))]
    if not above or (above[-1][0] and kind_of(above[-1][-1]) in ("number", "stamp")):
        return []  # none, or a line such as `Channel,11`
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
            telling = names_delays(header) or names.SEQUENCE.search(names.words(header[0]))
            return [name] if telling else []  # otherwise a title, which says nothing of the values
        if len(header) == width - 1 and kind_of(first) != "word" and len(header) > 1:
            return ["", *header]  # R's row names, or a date before the time
    return [] if len(header) == 1 < width else header
