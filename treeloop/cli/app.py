"""The subcommands. Each imports its heavy parts itself, to start quickly."""

from typing import Annotated

import typer

from common.process.options import new_app, with_groups
from treeloop import __version__
from treeloop.cli import live, offline, studies

app = new_app("Control an unstable plant over a bad link, through an anytime-reliable tree code.")

for _command in (
    *(
        live.run,
        offline.simulate,
        studies.design,
        studies.compare,
        studies.sweep,
        studies.reproduce,
    ),
    *(offline.scenarios, offline.report, live.monitor, live.change, live.broker),
):
    app.command()(with_groups(_command))


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        print(f"treeloop {__version__}" if version else context.get_help())
        raise typer.Exit
