"""Matrices as people have them: arrays, MATLAB strings, numbers, and files."""

import logging
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.cells import NO_VALUE, parse_number
from treeloop.common.files.tables import rows_of
from treeloop.common.files.text import decode_text, excerpt, read_bytes
from treeloop.common.files.workspaces import Workspace, read_workspace
from treeloop.common.limits import MAX_MATRIX_FILE_BYTES

Matrix = tuple[tuple[float, ...], ...]
Flat = Literal["row", "column", "diagonal"]

_FILE = re.compile(r"(.+\.(?:mat|npz|npy|csv|tsv|txt))(?::([\w.]+))?", re.IGNORECASE)
_log = logging.getLogger("treeloop")
_LARGEST_ENTRY = 1e50


class Neighbours(NamedTuple):
    """The real arrays that a file holds beside a matrix, by their names in lower case."""

    file: str
    arrays: dict[str, Floats]
    in_a_struct: bool = False
    time_unit: str = "seconds"


def read_array(value: object, names: tuple[str, ...], folder: Path, most_rows: int) -> Floats:
    """Return a finite array of up to two dimensions, from numbers, a MATLAB string or a file.

    `names` are tried in turn in a file of several arrays.
    """
    if isinstance(value, str) and (file := _FILE.fullmatch(value.strip())):
        value = _from_file(folder / file[1], file[2], names, most_rows)
    elif isinstance(value, str):
        value = _from_matlab(value)
    if isinstance(value, list | tuple):
        _check_nesting(value)
    try:
        array = np.asarray(value)
    except (ValueError, OverflowError):
        raise InputError("the rows differ in length. Give each row every entry") from None
    if array.dtype.kind not in "iuf":
        raise InputError(
            f"expected real numbers, got {excerpt(value)}. Write [[1, 2], [3, 4]], "
            '"[1 2; 3 4]" or the name of a .mat, .npz or .csv file'
        )
    if array.ndim > 2 or array.size == 0:
        raise InputError(f"expected a matrix, got an array of shape {array.shape}")
    if max(array.shape, default=1) > most_rows:
        raise InputError(f"a matrix may have at most {most_rows:,} rows and columns")
    if not (np.abs(array) < _LARGEST_ENTRY).all():
        raise InputError("holds NaN, infinity or a number beyond 1e50. Use finite numbers")
    return array.astype(np.float64)


def as_matrix(array: Floats, flat: Flat) -> Matrix:
    """Return the array as nested tuples. `flat` says how a flat list is meant."""
    if array.ndim < 2:
        line = np.atleast_1d(array)
        array = {"row": line[None, :], "column": line[:, None], "diagonal": np.diag(line)}[flat]
    return tuple(tuple(row) for row in array.tolist())


def shape_of(matrix: Matrix) -> str:
    """Return a matrix's size for a message, as in 2×3."""
    return f"{len(matrix)}×{len(matrix[0])}"


def _check_nesting(rows: list[Any] | tuple[Any, ...]) -> None:
    for row in rows:
        for entry in row if isinstance(row, list | tuple) else [row]:
            if isinstance(entry, bool | str | list | tuple):
                raise InputError(f"expected a number, got {excerpt(entry)}")


def _from_matlab(text: str) -> object:
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text)).strip().rstrip(";").strip()
    transposed = body.endswith("'")
    body = re.sub(r"\]\s*,?\s*\[", ";", body.rstrip("'").rstrip(".")).strip("[] \t\n")
    cells = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body)]
    rows = [[_entry(cell, "") for cell in row] for row in cells if row]
    if transposed and len({len(row) for row in rows}) == 1:
        return [list(column) for column in zip(*rows, strict=True)]
    return rows[0] if len(rows) == 1 else rows


def _entry(cell: str, place: str) -> float:
    number = parse_number(cell)
    if number is None:
        raise InputError(
            f"{place}{excerpt(cell)} is not a number. Write plain numbers, as in "
            '"[1 2; 3 4]", or name a .mat, .npz or .csv file'
        )
    return number


def _from_file(path: Path, variable: str | None, names: tuple[str, ...], most_rows: int) -> object:
    data = read_bytes(path, MAX_MATRIX_FILE_BYTES)
    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npz", ".npy"):
        return _from_table(decode_text(data), path.name, most_rows)
    arrays = read_workspace(path.name, data)
    only = set(arrays) - set("ABCDFGHKQR") if len(arrays) == 1 else set()
    for name in _candidates(arrays, variable, (*names, *only)):
        array = arrays[name]
        # MATLAB has no flat lists, so its single rows stand in for them.
        return array[0] if suffix == ".mat" and array.shape[:1] == (1,) else array
    held = excerpt(", ".join(arrays) or "none", 200)[1:-1]
    raise InputError(
        f"{path.name} has no matrix {variable or names[0]}; it holds {held}. "
        f'Name one as "{path.name}:NAME". A MATLAB object such as ss cannot be read: save its '
        "matrices, as from ssdata"
    )


def _candidates(arrays: Workspace, variable: str | None, names: tuple[str, ...]) -> list[str]:
    """Return the names of the arrays that may be meant, the likeliest first.

    These are the `variable` that the user named, or else the key's own `names`: at the top of the
    file, or in its only struct.
    """
    if variable:
        wanted = [variable, *(f"{variable}.{name}" for name in (*names, names[0].lower()))]
    else:
        fields = [name for name in arrays if name.rpartition(".")[2] in names]
        wanted = [*names, *fields] if len(fields) == 1 else list(names)
    return [name for name in wanted if name in arrays]


def neighbours(value: object, names: tuple[str, ...], folder: Path) -> Neighbours:
    """Return what lies beside a matrix, if a .mat or .npz file holds it."""
    file = _FILE.fullmatch(value.strip()) if isinstance(value, str) else None
    if not file or Path(file[1]).suffix.lower() not in (".mat", ".npz"):
        return Neighbours("", {})
    path = folder / file[1]
    arrays = read_workspace(path.name, read_bytes(path, MAX_MATRIX_FILE_BYTES))
    struct = "".join(_candidates(arrays, file[2], names)[:1]).rpartition(".")[0]
    beside, time_unit = {}, "seconds"
    for name in sorted(arrays, reverse=True):  # so that D prevails over d
        parent, _, field = name.rpartition(".")
        if parent == struct and arrays[name].dtype.kind in "iuf":
            beside[field.lower()] = arrays[name].astype(np.float64)
        elif parent == struct and field.lower() == "timeunit":
            time_unit = "".join(map(str, arrays[name].ravel())) or time_unit
    return Neighbours(path.name, beside, bool(struct), time_unit)


def _from_table(text: str, name: str, most_rows: int) -> object:
    rows: list[list[float]] = []
    named_rows = False
    for line, cells in rows_of(text):
        numeric = [parse_number(cell) is not None for cell in cells]
        counted = [[str(first + i) for i in range(len(cells) - 1)] for first in (0, 1)]
        if not rows and not cells[0] and (cells[1:] in counted or not any(numeric)):
            named_rows = True  # a header over an index column, as pandas and R write them
        elif rows or all(numeric[1:] or numeric) or re.match(r"[-+.\d]", cells[0]):
            is_name = len(cells) > 1 and cells[0].isidentifier() and not NO_VALUE.match(cells[0])
            values = cells[1:] if named_rows or is_name else cells
            rows.append([_entry(cell, f"{name}, line {line}: ") for cell in values])
        if len(rows) > most_rows:
            break
    # "0,5" alone on each line could be one number or two, so say what it was taken for.
    _log.info("%s: read as %d×%d", name, len(rows), max(map(len, rows), default=0))
    return rows[0] if len(rows) == 1 else rows
