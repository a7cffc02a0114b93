"""The commands that speak MQTT."""

import gc
import logging
import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from treeloop.cli.output_options import OutputOptions
from treeloop.common.defaults import DEFAULT_BROKER, DEFAULT_LOOP
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.process import options

if TYPE_CHECKING:
    from treeloop.common.protocol.messages import Action
    from treeloop.runtime.dashboard import Address
    from treeloop.runtime.monitor import MonitorNode

_log = logging.getLogger("treeloop")


@dataclass(frozen=True)
class DashboardOptions:
    """Whether and where the dashboard is served."""

    dashboard: Annotated[
        bool, typer.Option("--dashboard/--no-dashboard", help="Serve the page.")
    ] = True
    host: Annotated[str, typer.Option(help="The address that the dashboard binds.")] = "127.0.0.1"
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The dashboard's port; by default 8765 or a free one."),
    ] = None
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another name by which browsers may reach it."),
    ] = None

    def address(self) -> "Address | None":
        from treeloop.runtime.dashboard import Address

        return Address(self.host, self.port, self.allow_host or ()) if self.dashboard else None


def _stand_back() -> None:
    """Lower this process's priority: the monitor should lose the processor to the three nodes."""
    if hasattr(os, "nice"):
        os.nice(10)
    gc.freeze()


def _exit_as(monitor: "MonitorNode", interrupted: bool) -> None:
    if interrupted:
        raise typer.Exit(options.EXIT_INTERRUPTED)
    if monitor.summary and monitor.summary.has_failed:
        raise typer.Exit(options.EXIT_FAILED)


def run(
    scenario: options.ScenarioOptions,
    output: OutputOptions,
    looping: options.LoopOptions,
    page: DashboardOptions,
    steps: options.Steps = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this broker, not the embedded one.")
    ] = None,
) -> None:
    """Run the loop live: a broker, three processes, a dashboard."""
    from treeloop.cli import terminal
    from treeloop.common.planning.blueprint import resolve
    from treeloop.common.process.lifetime import on_signals
    from treeloop.common.process.shell import run_async
    from treeloop.records.folder import check_free
    from treeloop.runtime.launcher import Launcher
    from treeloop.runtime.monitor import MonitorNode
    from treeloop.scoring.growth import has_an_unstable_pole
    from treeloop.scoring.obstacles import obstacle
    from treeloop.wording.verdict import largest_pole

    blueprint = resolve(given := scenario.load(steps))
    check_free(output.out)
    terminal.print_briefing(given, blueprint, output.as_json)
    node = MonitorNode(blueprint, output.out, forever=looping.forever)
    launcher = Launcher(node, broker, looping.loop, page.address(), looping.wait)
    if has_an_unstable_pole(blueprint):
        _log.warning("the loop is unstable: %s", largest_pole(blueprint.radius))
    elif why := obstacle(blueprint.scenario, blueprint.packet_model, blueprint.links.best()):
        _log.warning("stability is impossible: %s. See `treeloop design`", why)
    folders = []
    node.on_close.append(lambda _, recording: folders.append(recording.folder))

    async def supervise() -> None:
        with on_signals(launcher.stopping.set):
            async with launcher.running():
                _stand_back()
                if launcher.dashboard_url:
                    _log.info("Dashboard: %s", launcher.dashboard_url)
                _log.info("Broker:    %s (loop %s)", launcher.access.url, looping.loop)
                await launcher.supervise()

    try:
        with terminal.progress() as update:
            node.on_block.append(terminal.show_steps(blueprint, update))
            run_async(supervise())
    finally:
        for earlier in folders[:-1]:
            _log.info("An earlier run is saved in %s", earlier)
        if node.summary:
            terminal.print_summary(node.summary, folders[-1], output.as_json)
    _exit_as(node, launcher.stopping.is_set())


def monitor(
    scenario: options.ScenarioOptions,
    output: OutputOptions,
    joining: options.NodeOptions,
    page: DashboardOptions,
    steps: options.Steps = None,
) -> None:
    """Record a running loop and serve the dashboard."""
    from treeloop.cli import terminal
    from treeloop.common.planning.blueprint import resolve
    from treeloop.common.process.broker_access import parse_broker
    from treeloop.common.process.lifetime import on_signals
    from treeloop.common.process.shell import Shell, run_async
    from treeloop.records.folder import check_free
    from treeloop.runtime.dashboard import Dashboard
    from treeloop.runtime.monitor import MonitorNode

    blueprint = resolve(given := scenario.load(steps))
    access = parse_broker(joining.broker)
    check_free(output.out)
    terminal.print_briefing(given, blueprint, output.as_json)
    node = MonitorNode(
        blueprint, output.out, forever=joining.forever, peer_timeout_s=joining.peer_timeout
    )
    node.on_close.append(
        lambda summary, kept: terminal.print_summary(summary, kept.folder, output.as_json)
    )

    async def serve() -> None:
        shell = Shell(node, access, joining.loop, joining.wait, joining.health_file)
        address = page.address()
        server = address and Dashboard(node, shell, address)
        try:
            if server:
                url = await server.start()
                _log.info("Dashboard: %s", os.environ.get("TREELOOP_DASHBOARD_URL") or url)
            _stand_back()
            with on_signals(shell.stop):
                await shell.serve()
        finally:
            if server:
                await server.stop()

    with terminal.progress() as update:
        node.on_block.append(terminal.show_steps(blueprint, update))
        run_async(serve())
    _exit_as(node, interrupted=False)


def change(
    broker: options.BrokerUrl = DEFAULT_BROKER,
    loop: options.LoopName = DEFAULT_LOOP,
    p: Annotated[float | None, typer.Option("--p", help="The new loss rate.")] = None,
    outage: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Cut the link for this many steps.")
    ] = None,
    acks: Annotated[
        Literal["on", "off"] | None, typer.Option(help="Restore or cut the ACKs.")
    ] = None,
    command_loss: Annotated[
        float | None, typer.Option(metavar="P", help="The new loss rate of the commands.")
    ] = None,
    command_outage: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Cut the commands for this many steps.")
    ] = None,
    setpoint: Annotated[
        str | None, typer.Option(metavar="X1,X2,…", help="The state to hold: an equilibrium.")
    ] = None,
    push: Annotated[
        str | None,
        typer.Option(metavar="X1,X2,…", help="A jump of each state. One number moves them all."),
    ] = None,
    load: Annotated[
        str | None, typer.Option(metavar="U1,U2,…", help="What is added to each input from now on.")
    ] = None,
    pause: Annotated[bool, typer.Option("--pause", help="Hold the clock.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Let it go on.")] = False,
    restart: Annotated[bool, typer.Option("--restart", help="Begin a new run.")] = False,
    step: Annotated[
        int | None, typer.Option(min=0, help="The step at which to change; by default the next.")
    ] = None,
) -> None:
    """Change a running loop, as the dashboard does."""
    from treeloop.cli import terminal
    from treeloop.common.process.broker_access import parse_broker
    from treeloop.common.process.shell import run_async
    from treeloop.runtime.remote import send_changes

    # What a loop may refuse comes first, so that a refusal seldom leaves the rest half done.
    wanted: dict[Action, float | tuple[float, ...] | None] = {
        "setpoint": _numbers("--setpoint", setpoint),
        "push": _numbers("--push", push),
        "load": _numbers("--load", load, "input"),
        "command_loss": command_loss,
        "command_outage": command_outage,
        "pause": pause or None,
        "p": p,
        "outage": outage,
        "acks": acks and acks == "on",
        "resume": resume or None,
        "restart": restart or None,
    }
    changes = [(action, value) for action, value in wanted.items() if value is not None]
    if pause and resume:
        raise InputError("give --pause or --resume, not both")
    if step is not None and (resume or restart):
        raise InputError("--step: --resume and --restart can only act at once")
    if not changes:
        raise InputError(
            "nothing to change. Give --p, --outage, --acks, --command-loss, --command-outage, "
            "--setpoint, --push, --load, --pause, --resume or --restart"
        )
    taken = run_async(send_changes(parse_broker(broker), loop, changes, step))
    terminal.say(f"Accepted at step {taken:,}" + ("" if step is None else f", for step {step:,}"))


def _numbers(flag: str, text: str | None, each: str = "state") -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        return tuple(map(float, re.split(r"\s*,\s*|\s+", text.strip("[]() "))))
    except ValueError:
        raise InputError(
            f"{flag}: write a number for each {each}, as in 0.3,0,0, and not {excerpt(text)}"
        ) from None


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 1883,
) -> None:
    """Run the embedded broker alone, on loopback."""
    from treeloop.common.process.shell import run_async
    from treeloop.runtime.broker import serve

    run_async(serve(port))
