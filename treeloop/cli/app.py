"""The subcommands. Each imports its heavy parts itself, to start quickly."""

from collections.abc import Callable
from typing import Annotated

import typer

from treeloop import __version__
from treeloop.cli import design, live, margins, offline, studies
from treeloop.common.process.options import examples, new_app, with_groups

app = new_app("Control an unstable plant over a bad link, through an anytime-reliable tree code.")

# Each with a line that fits the list of commands, and with its examples.
_COMMANDS: tuple[tuple[Callable[..., None], str, tuple[str, ...]], ...] = (
    (live.run, "Run the loop live, with a dashboard.", ("demo", "cart-stick --steps 0 --forever")),
    (
        offline.simulate,
        "Run the same loop in memory, as fast as it goes.",
        ("demo --set channel.p=0.4", "mine.toml --runs 200"),
    ),
    (design.design, "Say whether a plant survives a link, and how.", ("three-state",)),
    (margins.margins, "Say how much worse the link may get.", ("mine.toml",)),
    (studies.compare, "Compare the schemes on the same draws.", ("three-state --runs 100",)),
    (
        studies.sweep,
        "Study the cost over any scenario keys.",
        ("three-state --vary channel.p=0.1,0.2,0.3",),
    ),
    (studies.reproduce, "Make the paper's figures.", ("--out figures",)),
    (offline.scenarios, "List the built-ins, or print one.", ("template > mine.toml",)),
    (offline.constants, "Print the sampled plant, the noise and the gains.", ("demo",)),
    (offline.export, "Write the plant's side as C, for a chip.", ("mine.toml --out firmware",)),
    (offline.key, "Print a new key for a real link.", ("",)),
    (
        offline.report,
        "Rebuild a run's report, or compare several runs.",
        ("runs/first runs/second --out both.html",),
    ),
    (
        live.monitor,
        "Record a running loop and serve the dashboard.",
        ("demo --broker mqtt://127.0.0.1:1883",),
    ),
    (
        live.change,
        "Change a running loop, as the dashboard does.",
        ("--broker mqtt://127.0.0.1:1883 --p 0.4 --outage 4", "--push 0,0,0.1,0"),
    ),
    (live.broker, "Run the embedded broker alone, on loopback.", ("--port 1883",)),
)
for _command, _line, _arguments in _COMMANDS:
    _epilog = examples(*(f"treeloop {_command.__name__} {each}".rstrip() for each in _arguments))
    app.command(short_help=_line, epilog=_epilog)(with_groups(_command))


@app.callback(
    invoke_without_command=True,
    epilog=examples("treeloop run demo", "treeloop scenarios template > mine.toml"),
)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        print(f"treeloop {__version__}" if version else context.get_help())
        raise typer.Exit
