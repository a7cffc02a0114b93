"""Work on a Dask cluster, all of whose processes must have our release of treeloop."""

import contextlib
import logging
import pickle
import pkgutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from treeloop.common.errors import InputError, RunError, option

Task = TypeVar("Task")
Answer = TypeVar("Answer")
_SCHEDULER_WAIT_S = 10
_POLL_S, _POLLS_PER_LOOK_AT_THE_WORKERS = 0.02, 100
_log = logging.getLogger("treeloop")


def _for_any_worker() -> tuple[Callable[[], str | None], Callable[..., tuple[str | None, Any]]]:
    """Return the two functions that we send to the cluster.

    Dask sends a nested function whole, and any other by its name. A worker of another release may
    not know that name, and dies of a task that it cannot unpickle.
    """

    def release_here() -> str | None:
        found = None
        with contextlib.suppress(ImportError, AttributeError):
            found = pkgutil.resolve_name("treeloop:__version__")
            found = pkgutil.resolve_name("treeloop.common.release:release")()
        return found

    def answer(wanted: str, pickled: bytes) -> tuple[str | None, Any]:
        """Return the worker's release, and the task's answer if that is the one wanted."""
        if (found := release_here()) != wanted:
            return found, None
        work, index, task = pickle.loads(pickled)
        return found, (index, work(task))

    return release_here, answer


_release_here, _answer = _for_any_worker()


def map_on_cluster(
    work: Callable[[Task], Answer], tasks: Sequence[Task], address: str
) -> Iterator[tuple[int, Answer]]:
    """Yield each task's index and answer, in the order in which they finish."""
    try:
        from distributed import KilledWorker
    except ImportError:
        raise InputError(f"{option('scheduler')}: needs Dask. Install treeloop[dask]") from None
    with _without_tracebacks(), _connect(address) as client:
        try:
            _check_installed(client, address)
            pickled = [pickle.dumps((work, *numbered)) for numbered in enumerate(tasks)]
            futures = client.map(_answer, [_release_here()] * len(tasks), pickled, pure=False)
            for future in _as_completed(client, futures, address):
                found, answer = future.result()
                _require(found, "worker that joined late")
                yield answer
                future.release()
        except (KilledWorker, ImportError) as error:
            raise RunError(
                f"a Dask worker of {address} failed ({type(error).__name__}). It may lack "
                "memory, or a package; see its log"
            ) from None
        except (CancelledError, OSError):
            raise RunError(f"lost the Dask scheduler at {address}") from None


def _as_completed(client: Any, futures: list[Any], address: str) -> Iterator[Any]:
    """Yield the futures as they finish, and say so whenever no worker is left for the rest."""
    from distributed import as_completed

    waiting, polls, had_workers = as_completed(futures, loop=client.loop), 0, True
    while not waiting.is_empty():
        if waiting.has_ready():
            yield next(waiting)
            continue
        time.sleep(_POLL_S)
        if (polls := polls + 1) % _POLLS_PER_LOOK_AT_THE_WORKERS == 0:
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                _log.warning("every Dask worker has left %s; waiting for one to join", address)
            had_workers = has_workers


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_SCHEDULER_WAIT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{option('scheduler')}: write tcp://HOST:PORT ({error})") from None
    except OSError:
        raise RunError(
            f"no Dask scheduler answered at {address} in {_SCHEDULER_WAIT_S} s"
        ) from None


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Drop the traceback that Dask logs when it loses the scheduler. We report that ourselves."""

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    log = logging.getLogger("distributed.client")
    log.addFilter(plain)
    try:
        yield
    finally:
        log.removeFilter(plain)


def _check_installed(client: Any, address: str) -> None:
    """Check the release on the scheduler and on the workers, before any work is handed out."""
    _require(client.run_on_scheduler(_release_here), f"scheduler {address}")
    if not client.nthreads():
        _log.warning("waiting for a Dask worker to join %s", address)
        client.wait_for_workers(1)
    for worker, found in client.run(_release_here, on_error="return").items():
        _require(found, f"worker {worker}")


def _require(found: object, place: str) -> None:
    if found != (wanted := _release_here()):
        fault = f"has treeloop {found}" if isinstance(found, str) else "cannot import treeloop"
        raise RunError(
            f"the Dask {place} {fault}, and this process has {wanted}. Install the same release, "
            "from the same sources, for the scheduler and for each worker"
        )
