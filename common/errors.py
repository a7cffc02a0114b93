"""The failures that reach a user as one message and an exit code."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_ARGUMENTS = "broker|by|codes|loop|out|runs|scheduler|search|seed|steps|vary|whole-trace|workers"
_START, _END = r"(?<![^\s(`])", r"(?=[\s,:;)`]|\.(?!\S)|$)"
_commands_running = 0


@contextmanager
def on_the_command_line() -> Iterator[None]:
    global _commands_running
    _commands_running += 1
    try:
        yield
    finally:
        _commands_running -= 1


def for_the_caller(text: str) -> str:
    """Return a message with its flags turned into arguments, unless a command is running.

    >>> for_the_caller("--whole-trace: try --by cost, or --set command.loss=0")
    'whole_trace: try by="cost", or overrides={"command.loss": 0}'
    """
    if _commands_running:
        return text
    text = re.sub(rf"{_START}--set ([\w.]+)=([\w.]*\w)", _as_override, text)
    text = re.sub(rf"{_START}--by (cost|distance)\b", r'by="\1"', text)
    text = re.sub(rf"{_START}--({_ARGUMENTS}) ([A-Z]+|\d+){_END}", r"--\1 =\2", text)
    return re.sub(
        rf"{_START}--({_ARGUMENTS}){_END}( (?==))?", lambda flag: flag[1].replace("-", "_"), text
    )


def _as_override(found: re.Match[str]) -> str:
    key, value = found.groups()
    words = {"auto": "None", "true": "True", "false": "False"}
    value = words.get(value, value if value[0].isdigit() else f'"{value}"')
    return f'overrides={{"{key}": {value}}}'


class TreeloopError(Exception):
    """A failure whose message names its cause. Catch it for both `InputError` and `RunError`.

    >>> issubclass(InputError, TreeloopError) and issubclass(RunError, TreeloopError)
    True
    """

    exit_code = 1

    def __str__(self) -> str:
        return for_the_caller(super().__str__())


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
