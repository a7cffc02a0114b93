"""The command line of one node."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Annotated

import typer

from treeloop.common.process import options


def node_command(role: str, help_text: str) -> Callable[[], None]:
    """Return the `main` of a role, whose node is loaded only when it is to run."""
    app = options.new_app()

    example = f"treeloop-{role} demo --broker mqtt://127.0.0.1:1883"

    @app.command(help=help_text, epilog=options.examples(example))
    @options.with_groups
    def command(
        scenario: options.ScenarioOptions,
        joining: options.NodeOptions,
        steps: options.Steps = None,
        wait_for_monitor: Annotated[
            bool, typer.Option("--wait-for-monitor", help="Start no run before a monitor is there.")
        ] = False,
        child: Annotated[bool, typer.Option("--child", hidden=True)] = False,
    ) -> None:
        from treeloop.common.process.node_process import run_node

        node_type = resolve_name(f"treeloop.{role}.node:{role.capitalize()}Node")
        node = run_node(node_type, scenario.load(steps), joining, wait_for_monitor, child)
        if role == "observer" and node.outcome and node.outcome.verdict == "diverged":
            raise typer.Exit(options.EXIT_FAILED)

    return lambda: options.run_command(app)
