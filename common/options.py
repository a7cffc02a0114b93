"""The command-line options that several commands share, and the way they all fail."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from common.errors import TreeloopError
from common.loading import load, parse_overrides
from common.scenario import Scenario

EXIT_DIVERGED = 3
EXIT_INTERRUPTED = 130

Source = Annotated[
    str, typer.Argument(metavar="[SCENARIO]", help="A built-in, a TOML file or a run's folder.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Repeatable."),
]
Steps = Annotated[int | None, typer.Option(help="Steps in a run. A live loop takes 0 for no end.")]
Seed = Annotated[int | None, typer.Option(help="Fixes the code, the noise and the channel.")]
BrokerUrl = Annotated[
    str, typer.Option("--broker", metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT.")
]
LoopName = Annotated[
    str, typer.Option("--loop", metavar="NAME", help="Topics live under treeloop/NAME/.")
]
BrokerWait = Annotated[
    float, typer.Option("--wait", min=0, help="Seconds to wait for the broker; 0 is for ever.")
]
PeerTimeout = Annotated[
    float, typer.Option(min=0, help="Seconds of silence from a known peer before giving up.")
]
Forever = Annotated[
    bool, typer.Option("--forever", help="Outlive the run: a lost plant starts a new one.")
]


def scenario_from(
    source: str, overrides: list[str] | None, steps: int | None, seed: int | None
) -> Scenario:
    values: dict[str, Any] = parse_overrides(overrides or [])
    values |= {key: value for key, value in (("steps", steps), ("seed", seed)) if value is not None}
    return load(source, values)


def new_app(help_text: str | None = None) -> typer.Typer:
    return typer.Typer(
        help=help_text,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


class _ToStandardError(logging.Handler):
    """Looks `sys.stderr` up each time, because a progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        name = record.name.removeprefix("treeloop").lstrip(".")
        prefix = name or ("warning" if record.levelno >= logging.WARNING else "")
        with contextlib.suppress(OSError):  # a closed terminal or a full disk must not end the run
            print(f"{prefix}: " * bool(prefix) + record.getMessage(), file=sys.stderr, flush=True)


def run_command(app: Callable[[], object]) -> None:
    """Logs to standard error, and turns our failures into one line and an exit code."""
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
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
