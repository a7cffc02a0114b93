"""Work on a Dask cluster, all of whose processes must have our version of treeloop."""

import contextlib
import logging
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar

from common.errors import InputError, RunError

Task = TypeVar("Task")
Answer = TypeVar("Answer")
_SCHEDULER_WAIT_S = 10
_VERSION = "treeloop:__version__"  # by name, so that one can ask where treeloop is missing


def map_on_cluster(
    work: Callable[[Task], Answer], tasks: Sequence[Task], address: str
) -> Iterator[tuple[int, Answer]]:
    """Yield each task's index and answer, in the order in which they finish."""
    try:
        from distributed import KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler: needs Dask. Install treeloop[dask]") from None
    with _without_tracebacks(), _connect(address) as client:
        try:
            _check_installed(client, address)
            checked = partial(_answer, work, pkgutil.resolve_name(_VERSION))
            futures = client.map(checked, range(len(tasks)), tasks, pure=False)
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()
        except (KilledWorker, ImportError) as error:
            raise RunError(
                f"a Dask worker of {address} failed ({type(error).__name__}). It may lack "
                "treeloop, or memory; see its log"
            ) from None
        except (CancelledError, OSError):
            raise RunError(f"lost the Dask scheduler at {address}") from None


def _answer(
    work: Callable[[Task], Answer], wanted: str, index: int, task: Task
) -> tuple[int, Answer]:
    """Do a task on a worker, after checking its version, since it may have joined late."""
    _require(wanted, pkgutil.resolve_name(_VERSION), "worker that joined late")
    return index, work(task)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_SCHEDULER_WAIT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: write tcp://HOST:PORT ({error})") from None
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
    """Check the version on the workers, and on the scheduler, which unpickles the tasks."""
    ask, wanted = (pkgutil.resolve_name, _VERSION), pkgutil.resolve_name(_VERSION)
    try:
        found = client.run_on_scheduler(*ask)
    except (ImportError, AttributeError):
        found = None
    _require(wanted, found, f"scheduler {address}")
    if not client.nthreads():
        # A worker without treeloop dies of its first task, and the tasks would wait for ever.
        logging.getLogger("treeloop").warning("waiting for a Dask worker to join %s", address)
        client.wait_for_workers(1)
    for worker, found in client.run(*ask, on_error="return").items():
        _require(wanted, found, f"worker {worker}")


def _require(wanted: str, found: object, place: str) -> None:
    if found != wanted:
        fault = f"has treeloop {found}" if isinstance(found, str) else "cannot import treeloop"
        raise RunError(
            f"the Dask {place} {fault}. Install treeloop {wanted} for the scheduler and for "
            "each worker"
        )
