"""Lines of a program's log, such as `7000123 Recv from 06:00 seqn 17`.

A line without its values is its template. A log has few templates, so each is studied once, and
each value takes its name from the word before it.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.tables import blocks_of
from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import (
    MOST_COLUMNS,
    Cells,
    Column,
    Table,
    cells_of,
    gather,
)
from treeloop.common.files.traces.ends import sendings
from treeloop.common.files.traces.timing import delays_of

_LABEL = re.compile(
    r"""(?<![a-z])(?:seq[a-z_]{0,12}(?: n[a-z]{1,5}\.?)?|sn|f_?cnt|counter|count|cnt|hello"""
    r"""|(?:packet|pkt|msg|message|frame)(?:[_ ]?(?:id|no|nr|num|number))?)"""
    r"""["']?(?: ?[=:>] *| +)["'#]?\d""",
    re.IGNORECASE,
)
_PAIR = re.compile(r"[^\W\d]=-?\d")
# A number, or an address in hexadecimal. One class of first characters makes the search quick.
_VALUE = re.compile(
    r"([-0-9a-fA-F](?:(?:(?<=[0-9])|(?<=-)[0-9])[\w.+-]*+(?::+[\da-f][\w.+-]*+)*+"
    r"|(?<![\w].)(?<!-)"
    r"(?:[\da-fA-F]{1,3}(?::[\da-fA-F]{0,4}){2,7}|[a-fA-F]{0,8}\d[\da-fA-F]{2,}\b)))"
)
_NAME_BEFORE = re.compile(
    r"""((?:(?:[Ss]eq\w*|[Pp]acket|[Ff]rame|[Mm]essage) )?[^\W\d]\w*)\.?["']?\s*[=:>]?\s*["'#]?$"""
)
_WORD_PAIR = re.compile(r"""([^\W\d]\w{0,40})["']?(?:=|["']: ?)["']?([^\W\d][\w.-]*)(?![\w.\0-])""")


def has_labels(head: str) -> bool:
    """Return whether counts are labelled on many lines, and not just in the title of a table."""
    lines = head.split("\n")
    labelled = sum(bool(_LABEL.search(line)) for line in lines)
    bare = sum(bool(re.fullmatch(r"[^A-Za-z]*\d[^A-Za-z]*", line[:300])) for line in lines)
    return labelled > max(1, bare)


def has_pairs(head: str) -> bool:
    """Return whether most lines say `name=value`, whatever the names."""
    lines = head.split("\n")
    return 2 * sum(bool(_PAIR.search(line)) for line in lines) > sum(map(bool, lines))


def read_labelled(text: str) -> Table:
    """Return a table of the lines that have a count, or else of all that have any value."""
    table = fields_of(blocks_of(text))
    for pattern in (names.SEQUENCE, names.NUMBERING):
        counts = [column.filled for column in table.columns if column.named(pattern)]
        if np.any(counts):
            counter = next(column for column in table.columns if column.named(pattern))
            table = _with_numbers_of_sendings(table, counter)
            counts = [column.filled for column in table.columns if column.named(pattern)]
            # A time-out may have a line with no number. The gap shows it all the same.
            return table.keep(np.any(counts, axis=0))
    table = table.keep(np.any([column.cells != "" for column in table.columns], axis=0))
    for delay in delays_of(table)[:1]:
        if (blank := delay.cells == "").any():
            raise InputError(
                f"line {table.lines[np.argmax(blank)]}: it is not clear whether a line without "
                f"{delay} stands for a lost packet. Log a sequence number, as in seq=17"
            )
    return table


def _with_numbers_of_sendings(table: Table, counter: Column) -> Table:
    """Return the table with a count in each sending's line, where that gives it another name."""
    lacking = ~counter.filled
    lacking = lacking & sendings(table) if lacking.any() else lacking
    for other in table.columns if lacking.any() else ():
        is_count = other.whole is not None and not other.named(names.SENDER, names.QUANTITY)
        if is_count and other.filled[lacking].any() and not other.filled[counter.filled].any():
            joined = replace(counter, cells=np.where(lacking, other.cells, counter.cells))
            kept = [joined if c is counter else c for c in table.columns if c is not other]
            return replace(table, columns=kept)
    return table


def fields_of(blocks: Iterable[str]) -> Table:
    """Return a table with a row for each line, and a column for each label."""
    return gather(_batches(blocks))


def _batches(blocks: Iterable[str]) -> Iterator[tuple[dict[str, Cells], range]]:
    """Yield the columns of each block of lines, with the lines' numbers."""
    line = 1
    for block in blocks:
        pieces = _VALUE.split(block.replace("\0", ""))
        values = np.strings.rstrip(cells_of(pieces[1::2]), ".")
        templates = "\0".join(pieces[::2]).split("\n")
        rows_of: dict[str, list[int]] = {}
        for row, template in enumerate(templates):
            rows_of.setdefault(template, []).append(row)
        starts = np.cumsum([0, *(template.count("\0") for template in templates)])
        columns: dict[str, Cells] = {}
        for template, rows in rows_of.items():
            slots, constants = _study(template[:2000])
            at = np.array(rows)
            found = {name: values[starts[at] + i] for i, name in enumerate(slots)} | constants
            for name, cells in found.items():
                if name not in columns and len(columns) < MOST_COLUMNS:
                    columns[name] = np.empty(len(templates), values.dtype)
                if name in columns:
                    columns[name][at] = cells
        yield columns, range(line, line + len(templates))
        line += len(templates)


@lru_cache(maxsize=1024)
def _study(template: str) -> tuple[tuple[str, ...], dict[str, str]]:
    """Return the names of a template's values, and those of its fields that are words."""
    if template.lstrip().startswith("#"):
        return (), {}
    pieces, slots = template.split("\0")[: MOST_COLUMNS + 1], list[str]()
    for i in range(len(pieces) - 1):
        word = _NAME_BEFORE.search(pieces[i][-60:])
        is_name = word and (word[1] not in names.UNITS_S or word[0].endswith("="))
        name = word[1] if word and is_name else f"field {i + 1}"
        unit = re.match(r" ([^\W\d]+)\b(?![=:])", pieces[i + 1])
        name += f" {unit[1]}" if unit and unit[1] in names.UNITS_S else ""
        slots.append(f"{name} {i + 1}" if name in slots else name)
    message = " ".join(re.findall(r"[^\W\d]+", _WORD_PAIR.sub("", template)))
    return tuple(slots), dict(_WORD_PAIR.findall(template)) | {"message": message}
