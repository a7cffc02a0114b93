"""Running one node as a process of its own."""

import gc
from collections.abc import Callable
from typing import Annotated

import typer

from common.planning import briefing
from common.planning.blueprint import resolve
from common.process import options
from common.process.broker_access import parse_broker
from common.process.lifetime import end_with_parent, on_signals
from common.process.shell import Shell, run_async
from common.protocol.node import Node

_GAINS_WORKED_OUT_AHEAD = 1000  # most filters have settled by then, and it takes under 0.1 s


def node_command(node_type: type[Node], help_text: str) -> Callable[[], None]:
    """Return the `main` of one node's command line."""
    app = options.new_app()

    example = f"treeloop-{node_type.role} demo --broker mqtt://127.0.0.1:1883"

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
        blueprint = resolve(given := scenario.load(steps))
        access = parse_broker(joining.broker)
        node = node_type(
            blueprint,
            forever=joining.forever,
            peer_timeout_s=joining.peer_timeout,
            needs_monitor=wait_for_monitor,
        )
        if not child:
            for line in briefing.assumptions(given, blueprint):
                node.log.info("%s", line)
            for line in briefing.warnings(given, blueprint):
                node.log.warning("%s", line)
        if blueprint.tracker and not blueprint.lockstep:  # or each would hold up its step
            blueprint.tracker.update(_GAINS_WORKED_OUT_AHEAD)
        # A full collection over NumPy's and SciPy's objects would cost several deadlines.
        gc.freeze()

        async def serve() -> None:
            shell = Shell(node, access, joining.loop, joining.wait, joining.health_file)
            if child:
                end_with_parent(shell.stop)
            with on_signals(shell.stop):
                await shell.serve()

        run_async(serve())
        if node.role == "observer" and node.outcome and node.outcome.verdict == "diverged":
            raise typer.Exit(options.EXIT_DIVERGED)

    return lambda: options.run_command(app)
