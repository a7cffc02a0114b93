"""Loading a user's class, named in a scenario as `module:Class` or `file.py:Class`.

Only a scenario that a process was started with can name one. No message ever does.
"""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, RunError, TreeloopError, counted
from treeloop.common.files.text import excerpt
from treeloop.common.scenario.schema import Pluggable

_FLOAT = np.dtype(np.float64)


def anchor_class_name(name: str, folder: Path) -> str:
    """Make a file's path absolute, so that other processes find it too."""
    place, _, attribute = name.rpartition(":")
    if not place or "\0" in name or len(name) > 1000:
        return name
    beside = folder / (place if place.endswith(".py") else f"{place}.py")
    if place.endswith(".py") or (len(place) < 200 and beside.is_file()):
        return f"{beside.absolute()}:{attribute}"
    return name


def instantiate(title: str, section: Pluggable, methods: tuple[str, ...]) -> Any:
    """Build the section's class from its `options`, and check that it has the methods."""
    key, name = f"{title}.class", section.class_name or ""
    place, _, attribute = name.rpartition(":")
    if not place:
        raise InputError(f'{key}: write "module:Class" or "file.py:Class", got {name!r}')
    try:
        with redirect_stdout(sys.stderr):
            instance = getattr(_import(place), attribute)(**(section.options or {}))
    except Exception as error:
        raise InputError(f"{key}: cannot build {name}: {type(error).__name__}: {error}") from None
    for method in methods:
        if not callable(getattr(instance, method, None)):
            raise InputError(f"{key}: {attribute} needs a method {method}(). See docs/extending.md")
    return instance


def _import(place: str) -> ModuleType:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    # A private name, so that the user's file displaces no module, and an edited one is read anew.
    name = "_treeloop_part_" + hashlib.sha256(Path(place).read_bytes()).hexdigest()[:16]
    if name not in sys.modules:
        if str(Path(place).parent) not in sys.path:
            sys.path.append(str(Path(place).parent))  # last, so that its neighbours shadow nothing
        spec = importlib.util.spec_from_file_location(name, place)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


class UsersCode:
    """A context that reports a failure inside a user's class as such.

    What the class prints goes to standard error, since standard output may be carrying JSON.
    """

    def __init__(self, title: str) -> None:
        self._title = title

    def __enter__(self) -> None:
        self._stdout, sys.stdout = sys.stdout, sys.stderr

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        sys.stdout = self._stdout
        if isinstance(error, TreeloopError) or not isinstance(error, Exception | SystemExit):
            return
        theirs = traceback.extract_tb(error.__traceback__)[1:2]  # the first frame is our own
        where = "".join(f" in {Path(frame.filename).name}, line {frame.lineno}" for frame in theirs)
        cause = f"{type(error).__name__}: {error}"
        raise RunError(f"{self._title}.class failed{where}: {cause}") from error


def returned_vector(result: object, size: int, method: str) -> Floats:
    """Return what a user's method has returned as a flat array, if it has `size` numbers."""
    if type(result) is np.ndarray and result.shape == (size,) and result.dtype == _FLOAT:
        return result
    if result is None or np.size(result) != size:  # type: ignore[arg-type]
        raise RunError(
            f"{method}() of your class must return {counted(size, 'number')}, got {excerpt(result)}"
        )
    return np.asarray(result, dtype=np.float64).reshape(size)
