"""The kernel's machine code: from the disk, or else compiled by two helper processes at once.

Each helper is this module, run with the key of the sources and the functions to compile.
"""

import functools
import gc
import hashlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import IO, Any, NamedTuple

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm

from treeloop.common.helper_process import python_module
from treeloop.common.release import sources
from treeloop.simulation.compile_progress import report_compiling

from . import loop
from .compiling import cache, pipeline

Code = dict[str, bytes]  # by function

# What each helper compiles. The two take about as long, and have few parts in common.
_SHARES = (("play_runs", "play_ideal"), ("estimate",))
# For the progress: a function's last stage takes as long as so many of its parts.
_PARTS_IN_A_LAST_STAGE = 12
_POLL_S = 0.2
_log = logging.getLogger("treeloop")


class Kernel(NamedTuple):
    """The functions of `loop.py` that are compiled as a whole."""

    play_runs: pipeline.Loaded
    estimate: pipeline.Loaded
    play_ideal: pipeline.Loaded


def _key() -> str:
    """Return a hash of all that the machine code depends on.

    That is the kernel's files, those whose constants are compiled into it, the compiler, and the
    processor. NUMBA_CPU_NAME=generic makes code for any processor of the family.
    """
    files = sources("treeloop.simulation.kernel", "**/*.py")
    files += sources("treeloop.scoring", "audit.py")
    files += sources("treeloop.controller", "*/*.py")
    files += sources("treeloop.common", "coding/zoom.py")
    files += sources("treeloop.common", "limits.py")
    config: Any = numba.config
    processor = [llvm.get_process_triple(), config.CPU_NAME or llvm.get_host_cpu_name()]
    processor.append(config.CPU_FEATURES)
    if config.CPU_FEATURES is None:
        with suppress(RuntimeError):  # LLVM cannot tell them on every system
            processor.append(llvm.get_host_cpu_features().flatten())
    versions = [sys.version, *(each.__version__ for each in (numba, llvmlite, np))]
    compiler = repr([versions, processor, config.BOUNDSCHECK]).encode()
    return hashlib.sha256(compiler + b"".join(file.read_bytes() for file in files)).hexdigest()


_KEY = _key()  # of the files as this process has imported them
_lock = threading.RLock()  # a Dask worker runs chunks in threads
_code: bytes | None = None


def obtain() -> bytes:
    """Return the machine code, which another process can `adopt`. Compile it if need be."""
    global _code
    with _lock:
        _code = _code or cache.read(_KEY)
        if _code is None:
            _code = pickle.dumps((_KEY, _compile()))
            try:
                cache.write(_KEY, _code)
            except OSError as error:
                _log.warning(
                    "the compiled kernel cannot be saved (%s), so the next study will compile it "
                    "again. Set NUMBA_CACHE_DIR to a folder that can be written",
                    error,
                )
        return _code


def adopt(code: bytes) -> None:
    """Take the code that another process has obtained, if it was made from the same files."""
    global _code
    if _code is None and pickle.loads(code)[0] == _KEY:
        _code = code


def kernel() -> Kernel:
    """Return the kernel, loaded into this process."""
    with _lock:
        return _loaded()


@functools.cache
def _loaded() -> Kernel:
    code: Code = pickle.loads(obtain())[1]
    return Kernel(*(pipeline.Loaded(getattr(loop, name), code[name]) for name in Kernel._fields))


def _compile() -> Code:
    names, done = Kernel._fields, set[str]()

    def report() -> None:
        so_far = len(done & pipeline.PARTS) + _PARTS_IN_A_LAST_STAGE * len(done & set(names))
        report_compiling(so_far / (len(pipeline.PARTS) + _PARTS_IN_A_LAST_STAGE * len(names)))

    def note(name: str) -> None:
        done.add(name)
        report()

    code = _from_helpers(done.add, report)
    # A helper can fail to start, or be killed. Any fault of the kernel's own shows here.
    return code | _compiled((name for name in names if name not in code), note)


def _compiled(names: Iterable[str], on_part: Callable[[str], object]) -> Code:
    return {name: pipeline.compiled(getattr(loop, name), on_part) for name in names}


def _from_helpers(on_part: Callable[[str], object], meanwhile: Callable[[], None]) -> Code:
    """Return what the helpers compile. Call `meanwhile` several times a second."""
    with ThreadPoolExecutor(len(_SHARES)) as readers, ExitStack() as helpers:
        answers = []
        for share in _SHARES:
            command, environment = python_module(__name__, _KEY, *share)
            with suppress(OSError):
                helper = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                )
                helpers.callback(helper.wait)
                helpers.callback(helper.kill)
                assert helper.stdout is not None
                answers.append(readers.submit(_listen, helper.stdout, on_part))
        while wait(answers, _POLL_S).not_done:
            meanwhile()
        return {name: code for answer in answers for name, code in answer.result().items()}


def _listen(stream: IO[bytes], on_part: Callable[[str], object]) -> Code:
    """Read what a helper sends: the name of each part, and at last the code, unless it dies."""
    with stream, suppress(Exception):  # a broken pickle can raise anything
        while isinstance(message := pickle.load(stream), str):
            on_part(message)
        return dict(message)
    return {}


def _help(key: str, *names: str) -> None:
    def send(message: str | Code) -> None:
        sys.stdout.buffer.write(pickle.dumps(message))
        sys.stdout.buffer.flush()

    if key == _KEY:  # or else the files have changed since our parent imported them
        gc.disable()  # it would look through the compiler's millions of objects again and again
        send(_compiled(names, send))
    os._exit(0)  # freeing the compiler's objects one by one would take a second


if __name__ == "__main__":
    _help(*sys.argv[1:])
