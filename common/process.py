"""Running one node as a process of its own."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from common import options
from common.blueprint import resolve
from common.broker_access import DEFAULT_BROKER, DEFAULT_LOOP, parse_broker
from common.lifetime import end_with_parent, on_signals
from common.link import BROKER_WAIT_S
from common.loading import DEFAULT_SCENARIO
from common.node import PEER_TIMEOUT_S, Node
from common.shell import Shell, run_async

HealthFile = Annotated[
    Path | None, typer.Option(help="A file to touch for as long as the broker is connected.")
]


def node_command(node_type: type[Node], help_text: str) -> Callable[[], None]:
    """The command line of one node."""
    app = options.new_app()

    @app.command(help=help_text)
    def command(
        source: options.Source = DEFAULT_SCENARIO,
        broker: options.BrokerUrl = DEFAULT_BROKER,
        loop: options.LoopName = DEFAULT_LOOP,
        overrides: options.Overrides = None,
        steps: options.Steps = None,
        seed: options.Seed = None,
        wait: options.BrokerWait = BROKER_WAIT_S,
        peer_timeout: options.PeerTimeout = PEER_TIMEOUT_S,
        forever: options.Forever = False,
        wait_for_monitor: Annotated[
            bool, typer.Option("--wait-for-monitor", help="Start no run before a monitor is there.")
        ] = False,
        health_file: HealthFile = None,
        child: Annotated[bool, typer.Option("--child", hidden=True)] = False,
    ) -> None:
        blueprint = resolve(options.scenario_from(source, overrides, steps, seed))
        access = parse_broker(broker)
        node = node_type(
            blueprint, forever=forever, peer_timeout_s=peer_timeout, needs_monitor=wait_for_monitor
        )
        # A full collection over NumPy's and SciPy's objects would cost several deadlines.
        gc.freeze()

        async def serve() -> None:
            shell = Shell(node, access, loop, wait, health_file)
            if child:
                end_with_parent(shell.stop)
            with on_signals(shell.stop):
                await shell.serve()

        run_async(serve())
        if node.role == "observer" and node.outcome and node.outcome.verdict == "diverged":
            raise typer.Exit(options.EXIT_DIVERGED)

    return lambda: options.run_command(app)
