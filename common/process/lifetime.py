"""The ways in which a process is told to end."""

import asyncio
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """Call `stop` in the running loop on Ctrl-C, a hang-up or SIGTERM."""
    loop = asyncio.get_running_loop()
    names = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
    ]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        names.remove(signal.SIGHUP)  # under nohup
    before = [signal.signal(name, lambda *_: loop.call_soon_threadsafe(stop)) for name in names]
    try:
        yield
    finally:
        for name, handler in zip(names, before, strict=True):
            signal.signal(name, handler)


def end_with_parent(stop: Callable[[], object]) -> None:
    """Call `stop` when standard input closes, as it does however the launcher ends."""
    loop = asyncio.get_running_loop()

    def watch() -> None:
        while os.read(0, 1024):
            pass
        with contextlib.suppress(RuntimeError):  # the loop has ended already
            loop.call_soon_threadsafe(stop)

    threading.Thread(target=watch, daemon=True).start()
