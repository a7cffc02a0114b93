"""The numeric arrays in a .mat, .npz or .npy file. A struct's fields get dotted names."""

import io
import pickle
import subprocess
import zipfile
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from treeloop.common.errors import InputError, RunError
from treeloop.common.helper_process import python_module

Workspace = dict[str, NDArray[Any]]

_LONGEST_READ_S = 60


def read_workspace(name: str, data: bytes) -> Workspace:
    suffix = name[name.rfind(".") :].lower()
    if suffix == ".mat":
        if isinstance(found := _from_mat(data), str):
            raise InputError(f"{name} {found}")
        return found
    try:
        return _from_numpy(data)
    except Exception as error:  # the loaders have no common error for a damaged file
        raise InputError(f"{name} is not a readable {suffix} file ({error})") from None


@lru_cache(maxsize=4)  # a scenario asks once for each matrix, and a sweep for each point
def _from_mat(data: bytes) -> Workspace | str:
    """Return the file's arrays, or what to say of it instead."""
    command, environment = python_module("treeloop.common.files.matlab")
    try:
        done = subprocess.run(
            command, input=data, env=environment, capture_output=True, timeout=_LONGEST_READ_S
        )
    except subprocess.TimeoutExpired:
        return f"is not a readable .mat file: it was not read within {_LONGEST_READ_S} s"
    except OSError as error:
        raise RunError(f"cannot start Python to read a .mat file: {error}") from None
    if done.returncode == 1:  # an exception, and no crash
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"cannot start the reader of .mat files: {cause}")
    if done.returncode:
        return "is not a readable .mat file: it is damaged, and crashed SciPy's reader"
    found: Workspace | str = pickle.loads(done.stdout)
    return found


def _from_numpy(data: bytes) -> Workspace:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return {"array": np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)}
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        names = [item.filename for item in archive.zip.infolist() if item.file_size < 2**20]
        return {name.removesuffix(".npy"): archive[name] for name in names}
