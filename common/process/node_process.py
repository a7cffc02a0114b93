"""Running one node as a process of its own."""

import gc

from treeloop.common.planning import briefing
from treeloop.common.planning.blueprint import resolve
from treeloop.common.process.broker_access import parse_broker
from treeloop.common.process.lifetime import end_with_parent, on_signals
from treeloop.common.process.options import NodeOptions
from treeloop.common.process.shell import Shell, run_async
from treeloop.common.protocol.node import Node
from treeloop.common.scenario.schema import Scenario

_GAINS_WORKED_OUT_AHEAD = 1000  # most filters have settled by then, and it takes under 0.1 s


def run_node(
    node_type: type[Node],
    given: Scenario,
    joining: NodeOptions,
    wait_for_monitor: bool,
    child: bool,
) -> Node:
    """Run a node until it ends, and return it. A `child` ends with its launcher."""
    blueprint = resolve(given)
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
    return node
