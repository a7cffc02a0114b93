"""Reads a .mat file from standard input, and writes its numeric arrays as a pickle.

It is a process of its own, because one damaged byte can crash SciPy's compiled reader.
"""

import io
import pickle
import sys
import warnings
import zlib
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque, matfile_version, varmats_from_mat

_LARGEST_VARIABLE_BYTES = 8 * 2**20
_MOST_VARIABLES = 2000
_DEEPEST_STRUCT = 8
_MAT_HEADER_BYTES = 128
_COMPRESSED = (b"\x0f\0\0\0", b"\0\0\0\x0f")  # the element's type, in either byte order


def _arrays(data: bytes) -> dict[str, NDArray[Any]]:
    """Return the arrays of a .mat file, passing over objects and very large variables."""
    if matfile_version(io.BytesIO(data))[0] != 1:
        files = [io.BytesIO(data)]
    else:
        # One at a time, so that an object or a long signal does not keep us from the matrices.
        variables = varmats_from_mat(io.BytesIO(data))[:_MOST_VARIABLES]
        files = [file for _, file in variables if _is_small(file.getvalue())]
    arrays: dict[str, NDArray[Any]] = {}
    for file in files:
        try:
            with warnings.catch_warnings(action="ignore"):
                loaded = loadmat(file)
        except (TypeError, ValueError):
            if len(files) == 1:
                raise
            continue
        for name, value in loaded.items():
            if not name.startswith("__"):
                arrays.update(_numeric(name, value))
    return arrays


def _is_small(variable: bytes) -> bool:
    body = variable[_MAT_HEADER_BYTES:]
    if body.startswith(_COMPRESSED):
        body = zlib.decompressobj().decompress(body[8:], _LARGEST_VARIABLE_BYTES)
    return len(body) < _LARGEST_VARIABLE_BYTES


def _numeric(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, MatlabOpaque):  # an object: its numbers only say where MATLAB keeps it
        return
    if hasattr(value, "toarray"):
        if np.prod(value.shape, dtype=float) < 1e6:
            if hasattr(value, "check_format"):  # a bad index would be written to unchecked
                value.check_format(full_check=True)
            yield name, value.toarray()
    elif value.dtype.kind in "biufc" or name.lower().endswith(".timeunit"):
        yield name, value
    elif value.dtype.names and value.size == 1 and name.count(".") < _DEEPEST_STRUCT:
        for field in value.dtype.names:
            if hasattr(inner := value[field].item(), "dtype"):
                yield from _numeric(f"{name}.{field}", inner)


def _answer(data: bytes) -> dict[str, NDArray[Any]] | str:
    """Return the arrays, or what to say of the file instead."""
    try:
        return _arrays(data)
    except NotImplementedError:
        return "is in MATLAB's v7.3 format. Save it with -v7"
    except Exception as error:  # the reader has no common error for a damaged file
        cause = "".join(takewhile(str.isprintable, str(error)))  # it may quote the file's bytes
        return f"is not a readable .mat file ({cause})"


if __name__ == "__main__":
    pickle.dump(_answer(sys.stdin.buffer.read()), sys.stdout.buffer)
