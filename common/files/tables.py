"""Delimited text as people save it, for matrices and traces."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

from treeloop.common.errors import InputError
from treeloop.common.files.cells import NO_VALUE

_BLOCK_CHARACTERS = 2**17
_COMMENT = re.compile(r"\n[ \t]*(?:[#%](?!N/A|[A-Z/0]+[!?])|sep=).*")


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
    for number, row in enumerate(all_rows(text, delimiter_of(text) or " "), 1):
        if cells := trimmed(row):
            yield number, cells


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def all_rows(text: str, delimiter: str) -> Iterator[list[str]]:
    """Yield cells for each line: none for a comment. A space as delimiter is any white space."""
    blocks = (_COMMENT.sub("\n", f"\n{block}")[1:] for block in blocks_of(text))
    if delimiter == " ":
        blocks = (re.sub(r"[^\S\n ]", " ", block) for block in blocks)
    lines = chain.from_iterable(io.StringIO(f"{block}\n") for block in blocks)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            line += 1
            if reader.line_num > line:
                _refuse_swallowed_rows(row, delimiter, line)
            yield row
            if reader.line_num > line:
                yield from ([] for _ in range(line, reader.line_num))
                line = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line + 1}: {error}. Is a quotation mark never closed?") from None


def _refuse_swallowed_rows(row: list[str], delimiter: str, line: int) -> None:
    """A quoted cell may have several lines, but after a stray mark those are the next rows."""
    further = max(row, key=lambda cell: cell.count("\n")).split("\n")[1:]
    if not further[-1] or all(each[:1].isdigit() or delimiter in each for each in further):
        raise InputError(f"line {line}: a quotation mark is never closed")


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
