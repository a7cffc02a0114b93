"""Delimited text as people save it, for matrices and traces."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from treeloop.common.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# What stands where a value should be. It is neither a comment, a header nor a footer.
NO_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|(?i:[+-]?(nan|n/?a|null|none|inf|infinity)$)")
_BLOCK_CHARACTERS = 2**17
_MOST_LINES_IN_A_CELL = 100


def parse_number(cell: str) -> float | None:
    """Return a cell's value, or None. A comma that is left inside a cell is a decimal comma."""
    plain = cell.replace("\u2212", "-").replace(",", ".")
    return float(plain) if len(plain) < 400 and _NUMBER.fullmatch(plain) else None


def blocks_of(text: str) -> Iterator[str]:
    """Yield whole lines, some thousands at a time, so that a long file is never split at once.

    The first block is small, since titles and headers make it the slowest to read.
    """
    start = 0
    while start < len(text):
        end = text.find("\n", start + (_BLOCK_CHARACTERS if start else 2000))
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are neither blank nor comments, each with its number."""
    lines = chain.from_iterable(block.split("\n") for block in blocks_of(text))
    for number, line in enumerate(lines, 1):
        bare = line.lstrip()
        if bare and (not bare.startswith(("#", "%", "sep=")) or NO_VALUE.match(bare)):
            yield number, line


def rows_of(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row that holds anything."""
    for number, cells in untrimmed_rows(text, delimiter_of(text)):
        if cells := trimmed(cells):
            yield number, cells


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def untrimmed_rows(text: str, delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row, with quoted cells kept whole."""
    lines = numbered_lines(text)
    dialect = csv.reader([], delimiter=delimiter or " ", skipinitialspace=True).dialect
    for number, line in lines:
        if '"' not in line:
            yield number, line.split(delimiter)
            continue
        if line.count('"') % 2 and re.search(rf'(^|[{delimiter or " "}]) *"([^"]|"")*$', line):
            line = _with_rest_of_cell(number, line, lines, delimiter)
        if delimiter is None:
            yield number, [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
            continue
        try:
            yield number, next(csv.reader([line], dialect))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None


def _with_rest_of_cell(
    number: int, line: str, lines: Iterator[tuple[int, str]], delimiter: str | None
) -> str:
    """Return the line joined with those over which its quoted cell goes on.

    A stray quotation mark is an error, because it would swallow the rows below it.
    """
    for _, more in islice(lines, _MOST_LINES_IN_A_CELL):
        line += " " + more
        if '"' in more.replace('""', ""):
            if not re.match(rf'([^"]|"")*" *($|[{delimiter or " "}])', more):
                break
            if line.count('"') % 2 == 0:
                return line
    raise InputError(f"line {number}: a quotation mark is never closed")


def delimiter_of(text: str) -> str | None:
    """Return the character between the cells, or None for any white space."""
    head = (line[:10_000] for _, line in islice(numbered_lines(text), 200))
    lines = [re.sub(r'"[^"]*"', '""', line) for line in head]  # a quoted cell may hold anything
    # Titles and footers may hold any punctuation, so lines without words decide if they can.
    bare = [line for line in lines if not re.search(r"[^\W\d_]{2}", line)]
    sample = bare if 2 * len(bare) >= len(lines) else lines
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    return None
