"""A path to follow, from a table whose header names the states, and perhaps a column of times."""

import logging
import math
import re
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.cells import UNITS_S, parse_number
from treeloop.common.files.tables import delimiter_of, rows_of, trimmed
from treeloop.common.files.text import excerpt, read_text
from treeloop.common.limits import MAX_MATRIX_FILE_BYTES, MAX_REFERENCE_NUMBERS

Line = tuple[int, list[str]]  # its number and its cells

_TIME = re.compile(r"(?:t|times?|timestamp|seconds)(?:[\W_]+(\w+)\W*)?")
_STEPS = ("step", "steps", "k", "sample")
_UNITS_S = UNITS_S | {"min": 60, "h": 3600}


def read_path(value: object, folder: Path, states: tuple[str, ...], dt: object) -> Floats | None:
    """Return a state for each step, or None unless `value` names a table with a header."""
    if not (isinstance(value, str) and value.strip().lower().endswith((".csv", ".tsv", ".txt"))):
        return None
    file = folder / value.strip()
    text = read_text(file, MAX_MATRIX_FILE_BYTES)
    lines, words = rows_of(text), list[list[str]]()
    for first in lines:
        if _is_data(first[1]):
            break
        words.append(first[1])
    else:
        return None
    words = words or _header_in_a_comment(text, first, states)
    headers = [cells for cells in words if _is_a_header(cells, len(first[1]))]
    if not headers:
        return None
    header, places = _columns(headers, states, file.name)
    others = [place for place in range(len(header)) if place not in places]
    clock = next((place for place in others if _tells_time(header[place])), None)
    rows = [first, *islice(lines, MAX_REFERENCE_NUMBERS)]
    table = _numbers(rows, places if clock is None else [clock, *places], file.name)
    if clock is None:
        for place in others:
            _refuse_unknown_times(header[place], _column(rows, place), file.name)
        return table
    unit_steps = _unit_in_steps(header[clock], words[-1][clock : clock + 1], dt)
    return _at_each_step(table[:, 0] * unit_steps, table[:, 1:], file.name)


def _is_data(cells: list[str]) -> bool:
    numeric = [parse_number(cell) is not None for cell in cells]
    is_numbered_by_pandas = cells == ["", *map(str, range(len(cells) - 1))]
    return not is_numbered_by_pandas and (numeric[0] or 2 * sum(numeric) > len(cells))


def _header_in_a_comment(text: str, first: Line, states: tuple[str, ...]) -> list[list[str]]:
    """Return the comment above the `first` row if it is a header, as NumPy and ROS write theirs."""
    above = "".join(text.split("\n", first[0])[: first[0] - 1][-1:]).lstrip("#% ")
    delimiter = delimiter_of(text)
    is_delimited = bool(delimiter and delimiter in above)
    cells = trimmed(above.split(delimiter if is_delimited else None))
    is_known = any(_tells_time(cell) or _bare(cell) in map(_bare, states) for cell in cells)
    return [cells] if len(cells) == len(first[1]) and (is_delimited or is_known) else []


def _is_a_header(cells: list[str], width: int) -> bool:
    """Return whether a line names the columns. A title is shorter, and pandas may number them."""
    has_names = any(cell and parse_number(cell) is None for cell in cells)
    is_a_title = len(cells) == 1 and len(_bare(cells[0]).split()) > 2
    return has_names and len(cells) >= width and not is_a_title


def _bare(heading: str) -> str:
    """Return a heading without its case, and without a unit in brackets."""
    return re.sub(r"\s*[(\[].*", "", heading).replace("_", " ").casefold()


def _columns(
    headers: list[list[str]], states: tuple[str, ...], name: str
) -> tuple[list[str], list[int]]:
    """Return the header that names each state, and the states' places in it."""
    numbered = [f"x{i + 1}" for i in range(len(states))]
    for header in headers:
        found = list(map(_bare, header))
        for wanted in (list(map(_bare, states)), numbered):
            if set(wanted) <= set(found):
                return header, [found.index(each) for each in wanted]
    raise InputError(
        f"{name} has the columns {excerpt(', '.join(headers[0]), 200)}, and needs one for each "
        f"state: {excerpt(', '.join(states), 200)}. Rename them, or give plant.names"
    )


def _tells_time(heading: str) -> bool:
    return _bare(heading) in _STEPS or bool(_TIME.fullmatch(heading.casefold()))


def _unit_in_steps(heading: str, below: list[str], dt: object) -> float:
    """Return how many steps a column's 1 stands for. The cell `below` may have its unit."""
    if not (time := _TIME.fullmatch(heading.casefold())):
        return 1.0
    stated = [cell.strip("[]() ") for cell in below if cell != heading]
    unit = time[1] or "".join(stated) or "s"
    if unit not in _UNITS_S:
        raise InputError(f"the unit of {excerpt(heading)} is none of h, min, s, ms, us and ns")
    if not (isinstance(dt, int | float) and dt > 0):
        raise InputError("has a column of times, so it needs plant.dt: the seconds per step")
    return _UNITS_S[unit] / dt


def _column(rows: list[Line], place: int) -> list[str]:
    return [cells[place] if place < len(cells) else "" for _, cells in rows]


def _refuse_unknown_times(heading: str, cells: list[str], name: str) -> None:
    """Refuse a column that only rises, but for the unnamed row numbers of pandas and R."""
    numbers = [number for number in map(parse_number, cells) if number is not None]
    if len(numbers) == len(cells):
        rises = all(a < b for a, b in pairwise(numbers))
    else:  # dates, or times of day
        rises = all(a[:1].isdigit() and a < b for a, b in pairwise(cells))
    numbers_the_rows = not heading and cells[-1] in (str(len(cells) - 1), str(len(cells)))
    if len(cells) > 1 and rises and not numbers_the_rows:
        raise InputError(
            f"{name}: the column {excerpt(heading)} only rises, so it may hold times. If so, name "
            "it time_s, time_ms or step. If not, remove it, and each row is one step"
        )


def _numbers(lines: list[Line], places: list[int], name: str) -> Floats:
    rows = []
    for line, cells in lines:
        chosen = [cells[place] if place < len(cells) else "" for place in places]
        rows.append([parse_number(cell) for cell in chosen])
        for cell, number in zip(chosen, rows[-1], strict=True):
            if number is None or not math.isfinite(number):
                raise InputError(f"{name}, line {line}: {excerpt(cell)} is not a number")
        if len(rows) > MAX_REFERENCE_NUMBERS:
            raise InputError(f"{name} may have at most {MAX_REFERENCE_NUMBERS:,} rows")
    return np.array(rows, np.float64)


def _at_each_step(steps: Floats, states: Floats, name: str) -> Floats:
    """Return the states on straight lines between those at these `steps`. Two at one time jump."""
    steps = steps.round(6)
    if steps[0] < 0 or (np.diff(steps) < 0).any():
        raise InputError(f"the times in {name} must begin at 0 or later, and never fall")
    if (steps[-1] + 1) * states.shape[1] > MAX_REFERENCE_NUMBERS:
        raise InputError(
            f"{name} ends at step {steps[-1]:,.0f}, and the limit is "
            f"{MAX_REFERENCE_NUMBERS // states.shape[1]:,} steps of this plant. Its times count "
            "from the start of the run"
        )
    each = np.arange(math.ceil(steps[-1]) + 1)
    logging.getLogger("treeloop").info("%s: by its times, the path takes %d steps", name, each[-1])
    return np.column_stack([np.interp(each, steps, column) for column in states.T])
