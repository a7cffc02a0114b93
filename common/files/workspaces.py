"""The numeric arrays in a .mat, .npz or .npy file. A struct's fields get dotted names."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError

Workspace = dict[str, NDArray[Any]]

_LARGEST_VARIABLE_BYTES = 8 * 2**20
_MOST_VARIABLES = 2000
_DEEPEST_STRUCT = 8
_MAT_HEADER_BYTES = 128
_COMPRESSED = (b"\x0f\0\0\0", b"\0\0\0\x0f")  # the element's type, in either byte order


def read_workspace(name: str, data: bytes) -> Workspace:
    suffix = name[name.rfind(".") :].lower()
    try:
        return _from_mat(data) if suffix == ".mat" else _from_numpy(data)
    except NotImplementedError:
        raise InputError(f"{name} is in MATLAB's v7.3 format. Save it with -v7") from None
    except Exception as error:  # the loaders have no common error for a damaged file
        raise InputError(f"{name} is not a readable {suffix} file ({error})") from None


def _from_mat(data: bytes) -> Workspace:
    """Return the arrays of a .mat file, passing over objects and very large variables."""
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version, varmats_from_mat

    if matfile_version(io.BytesIO(data))[0] != 1:
        files = [io.BytesIO(data)]
    else:
        # One at a time, so that an object or a long signal does not keep us from the matrices.
        variables = varmats_from_mat(io.BytesIO(data))[:_MOST_VARIABLES]
        files = [file for _, file in variables if _is_small(file.getvalue())]
    arrays: Workspace = {}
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
    if hasattr(value, "toarray"):
        if np.prod(value.shape, dtype=float) < 1e6:
            yield name, value.toarray()
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1 and name.count(".") < _DEEPEST_STRUCT:
        for field in value.dtype.names if name != "None" else ():  # SciPy's name for an object
            if hasattr(inner := value[field].item(), "dtype"):
                yield from _numeric(f"{name}.{field}", inner)


def _from_numpy(data: bytes) -> Workspace:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return {"array": np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)}
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        names = [item.filename for item in archive.zip.infolist() if item.file_size < 2**20]
        return {name.removesuffix(".npy"): archive[name] for name in names}
