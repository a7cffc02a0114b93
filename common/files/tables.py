"""Delimited text as people save it, for matrices and traces."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from common.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# What stands where a value should be. It is neither a comment, a header nor a footer.
NO_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|(?i:[+-]?(nan|n/?a|null|none|inf|infinity)$)")
_LINE = re.compile(r"^.*$", re.MULTILINE)


def parse_number(cell: str) -> float | None:
    """The cell's value, or None. A comma that is left inside a cell is a decimal comma."""
    plain = cell.replace("\u2212", "-").replace(",", ".")
    return float(plain) if len(plain) < 400 and _NUMBER.fullmatch(plain) else None


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, without holding all of them at once."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        line = match[0]
        comment = line.lstrip().startswith(("#", "%", "sep=")) and not NO_VALUE.match(line.lstrip())
        if line.strip() and not comment:
            yield number, line


def rows_of(text: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and trimmed cells. Rows with nothing in them are passed over."""
    delimiter = _delimiter([line for _, line in islice(numbered_lines(text), 200)])
    for number, line in numbered_lines(text):
        if delimiter is None:
            cells = [cell.strip('"') for cell in line.split()]
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"line {number}: {error}") from None
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _delimiter(lines: list[str]) -> str | None:
    # Titles and footers may hold any punctuation, so lines without words decide if they can.
    bare = [line for line in lines if not re.search(r"[^\W\d_]{2}", line)]
    sample = bare if 2 * len(bare) >= len(lines) else lines
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    return None
