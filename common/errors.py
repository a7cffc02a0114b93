"""The failures that reach a user as one message and an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager

_commands_running = 0


@contextmanager
def on_the_command_line() -> Iterator[None]:
    global _commands_running
    _commands_running += 1
    try:
        yield
    finally:
        _commands_running -= 1


def option(name: str, value: str = "") -> str:
    """Return an option as the caller writes it: as a flag of a command, or else as an argument.

    >>> option("whole-trace"), option("loop", "NAME")
    ('whole_trace', 'loop=NAME')
    """
    if _commands_running:
        return f"--{name} {value}".rstrip()
    return f"{name.replace('-', '_')}={value}".rstrip("=")


def override(key: str, value: object) -> str:
    """Return how the caller overrides a key. None has it derived.

    >>> override("command.loss", 0)
    'overrides={"command.loss": 0}'
    """
    if _commands_running:
        return f"--set {key}={'auto' if value is None else value}"
    return f'overrides={{"{key}": {value!r}}}'


class TreeloopError(Exception):
    """A failure whose message names its cause. Catch it for both `InputError` and `RunError`.

    >>> issubclass(InputError, TreeloopError) and issubclass(RunError, TreeloopError)
    True
    """

    exit_code = 1


class RunError(TreeloopError):
    """Something failed at run time: a broker, a peer, a disk, or a user's class.

    >>> import treeloop
    >>> treeloop.save("scalar", "no such folder/mine.toml")
    Traceback (most recent call last):
    treeloop.common.errors.RunError: cannot write no such folder/mine.toml: ...
    """


class InputError(TreeloopError, ValueError):
    """A scenario, file or option cannot be used. The message has the key and the remedy.

    >>> import treeloop
    >>> treeloop.load("scalar", {"channel.p": 2})
    Traceback (most recent call last):
    treeloop.common.errors.InputError: channel.p: should be less than or equal to 1, got 2
    """

    exit_code = 2


class Rejected(Exception):
    """A message is dropped. Whoever delivered it counts and logs the reason."""


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the key in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error.args[0]}") from None


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, for a message.

    >>> counted(1, "step"), counted(1200, "step")
    ('1 step', '1,200 steps')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
