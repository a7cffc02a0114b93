"""Tells whoever shows a study's progress how far the compiling of the kernel has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watcher: ContextVar[Callable[[float], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_compiling(watcher: Callable[[float], object]) -> Iterator[None]:
    """Have `watcher` called with the share that is done, if the kernel is compiled in here."""
    before = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(before)


def report_compiling(share: float) -> None:
    if watcher := _watcher.get():
        watcher(share)
