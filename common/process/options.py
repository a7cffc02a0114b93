"""The command-line options that several commands share, and the way they all fail.

Like the commands themselves, it loads NumPy and MQTT only for the work, and not for `--help`.
"""

import contextlib
import inspect
import logging
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from treeloop.common.defaults import (
    BROKER_WAIT_S,
    DEFAULT_BROKER,
    DEFAULT_LOOP,
    DEFAULT_SCENARIO,
    PEER_TIMEOUT_S,
)
from treeloop.common.errors import TreeloopError, on_the_command_line
from treeloop.common.wrapping import fitted

if TYPE_CHECKING:
    from treeloop.common.scenario.schema import Scenario

EXIT_FAILED = 3  # the plant was lost, or a requirement was not kept
EXIT_INTERRUPTED = 130

Steps = Annotated[int | None, typer.Option(help="Steps in a run. A live loop takes 0 for no end.")]
Seed = Annotated[int | None, typer.Option(help="Fixes the code, the noise and the channel.")]
BrokerUrl = Annotated[
    str, typer.Option("--broker", metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT.")
]
LoopName = Annotated[
    str, typer.Option("--loop", metavar="NAME", help="Topics live under treeloop/NAME/.")
]


@dataclass(frozen=True)
class ScenarioOptions:
    """The scenario's name and the options that override its keys."""

    source: Annotated[
        str, typer.Argument(metavar="[SCENARIO]", help="A built-in, a TOML file or a run's folder.")
    ] = DEFAULT_SCENARIO
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Repeatable."),
    ] = None
    seed: Seed = None

    def overrides(self, steps: int | None = None) -> dict[str, Any]:
        from treeloop.common.scenario.loading import merged, parse_overrides

        return merged(parse_overrides(self.assignments or []), steps, self.seed)

    def load(self, steps: int | None = None) -> "Scenario":
        from treeloop.common.scenario.loading import load

        return load(self.source, self.overrides(steps))


@dataclass(frozen=True)
class LoopOptions:
    loop: LoopName = DEFAULT_LOOP
    wait: Annotated[
        float, typer.Option("--wait", min=0, help="Seconds to wait for the broker; 0 is for ever.")
    ] = BROKER_WAIT_S
    forever: Annotated[
        bool, typer.Option("--forever", help="Outlive the run: a lost plant starts a new one.")
    ] = False


@dataclass(frozen=True)
class NodeOptions(LoopOptions):
    """The options of a process that joins a loop, on a broker that others started."""

    broker: BrokerUrl = DEFAULT_BROKER
    peer_timeout: Annotated[
        float, typer.Option(min=0, help="Seconds of silence from a known peer before giving up.")
    ] = PEER_TIMEOUT_S
    health_file: Annotated[
        Path | None, typer.Option(help="A file to touch for as long as the broker is connected.")
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass among a command's parameters, as its options."""
    own = inspect.signature(command).parameters
    groups = {
        name: inspect.signature(parameter.annotation).parameters
        for name, parameter in own.items()
        if is_dataclass(parameter.annotation) and isinstance(parameter.annotation, type)
    }

    def flat(**values: Any) -> None:
        built = {
            name: own[name].annotation(**{field: values.pop(field) for field in fields})
            for name, fields in groups.items()
        }
        command(**built, **values)

    shown = [each for name in own for each in groups.get(name, {name: own[name]}).values()]
    shown = [each.replace(kind=each.KEYWORD_ONLY) for each in shown]  # so that any can be required
    flat.__name__, flat.__doc__ = command.__name__, command.__doc__
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    flat.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    return flat


def examples(*lines: str) -> str:
    """Return the end of a command's help. The backspace keeps Click from joining the lines."""
    return "\n  ".join(["\b\nExamples:" if len(lines) > 1 else "\b\nExample:", *lines])


def new_app(help_text: str | None = None) -> typer.Typer:
    return typer.Typer(
        help=help_text,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _to_standard_error(text: str) -> None:
    print(fitted(text, sys.stderr), file=sys.stderr, flush=True)


class _ToStandardError(logging.Handler):
    """Looks `sys.stderr` up each time, because a progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        name = record.name.removeprefix("treeloop").lstrip(".")
        prefix = name or ("warning" if record.levelno >= logging.WARNING else "")
        text = f"{prefix}: {record.getMessage()}" if prefix else record.getMessage()
        with contextlib.suppress(OSError):  # a closed terminal or a full disk must not end the run
            _to_standard_error(text)


@on_the_command_line()
def run_command(app: Callable[[], object]) -> None:
    """Run a command, log to standard error, and turn our failures into a line and an exit code."""
    logger = logging.getLogger("treeloop")
    logger.setLevel(logging.WARNING if os.environ.get("TREELOOP_QUIET") else logging.INFO)
    logger.handlers = [_ToStandardError()]
    logger.propagate = False
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every console has δ and β
    try:
        app()
    except TreeloopError as error:
        _to_standard_error(f"error: {error}")
        sys.exit(error.exit_code)
    except OSError as error:
        _to_standard_error(f"error: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
