"""The failures that reach a user as one message and an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager


class TreeloopError(Exception):
    """A failure whose message names its cause."""

    exit_code = 1


class RunError(TreeloopError):
    """Something failed at run time: a broker, a peer, a disk."""


class InputError(TreeloopError, ValueError):
    """A scenario, file or option cannot be used. The message has the key and the remedy."""

    exit_code = 2


class Rejected(Exception):
    """A message is dropped. Whoever delivered it counts and logs the reason."""


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the key in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
