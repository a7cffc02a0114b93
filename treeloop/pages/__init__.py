"""The dashboard's and the report's files, and the plotting library from its Python package."""

import math
import tomllib
from importlib import metadata
from pathlib import Path

from treeloop.common.arrays import Floats
from treeloop.common.errors import RunError, counted
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.delays import duration
from treeloop.common.protocol.messages import LinkState
from treeloop.common.scenario.schema import ChannelSettings, CommandSettings

_UPLOT_FILES = ("uPlot.iife.js", "uPlot.min.css")


def asset(name: str) -> str:
    """Return a page's file. uPlot's have its licence on top, which must go wherever they go."""
    if name not in _UPLOT_FILES:
        return (Path(__file__).parent / name).read_text(encoding="utf-8")
    try:  # only its files are wanted, and none of its code
        path = metadata.distribution("uplot-python").locate_file(f"uplot/static/{name}")
        text = Path(str(path)).read_text(encoding="utf-8")
    except (metadata.PackageNotFoundError, OSError):
        raise RunError("the charts need the package uplot-python. Install treeloop again") from None
    return f"/*! uPlot\n\n{asset('uPlot.LICENSE')}*/\n{text}"


def glossary() -> dict[str, dict[str, str]]:
    """Return the manual's glossary: under each heading, the meaning of each term."""
    return tomllib.loads(asset("glossary.toml"))


def series(values: Floats) -> list[float | None]:
    """Return values for JSON: five digits, and null for what is unknown."""
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values.tolist()]


def describe(blueprint: Blueprint, live: LinkState | None = None) -> str:
    """Return the two links and the scheme on one line. `live` has what has changed."""
    scenario, live = blueprint.scenario, live or LinkState()
    code = f"{scenario.code.kind} code, n = {blueprint.n}, k = {blueprint.k}"
    if floats := blueprint.plain_code:
        code = f"plain {scenario.code.sends}, {floats.float_bits}-bit floats, n = {blueprint.n}"
    code += f", once in {blueprint.every} steps" if blueprint.every > 1 else ""
    links = _forward(blueprint, live), _backward(blueprint, live), "" if live.acks else "ACKs cut"
    return " · ".join(filter(None, [*links, code, blueprint.estimator, _law(blueprint)]))


def _law(blueprint: Blueprint) -> str:
    """Return the law's name, or nothing for plain state feedback."""
    controller = blueprint.scenario.controller
    if controller.class_name:
        return controller.class_name.rpartition(":")[2]
    return "integral action" if controller.integral else "".join(controller.laws)


def _forward(blueprint: Blueprint, live: LinkState) -> str:
    channel = blueprint.scenario.channel
    p = blueprint.channel.p if live.p is None else live.p
    link = f"{blueprint.forward.label or channel.kind}({p:.3g})"
    if channel.class_name or (channel.kind == "perfect" and not p):
        link = (channel.class_name or "perfect channel").rpartition(":")[2]
    return link + _lateness(channel) + (", headers lost too" if blueprint.loses_headers else "")


def _backward(blueprint: Blueprint, live: LinkState) -> str:
    command = blueprint.scenario.command
    if command is None:
        return ""
    loss = command_loss(blueprint, live)
    text = f"commands: {100 * loss:.3g}% lost" + (" in a trace" if command.losses else "")
    return text + (f" in bursts of {command.burst:g}" if command.burst else "") + _lateness(command)


def command_loss(blueprint: Blueprint, live: LinkState) -> float:
    if live.command_loss is not None:
        return live.command_loss
    return blueprint.commands.p if blueprint.commands else 0.0


def _lateness(link: ChannelSettings | CommandSettings) -> str:
    most = link.delay + link.jitter
    least = f"{link.delay} to " if link.jitter else ""
    late = f", {least}{counted(most, 'step')} late" if most else ""
    if most_s := (link.delay_s or 0.0) + (link.jitter_s or 0.0):
        least = f"{duration(link.delay_s or 0.0)} to " if link.jitter_s else ""
        late += f", {least}{duration(most_s)} late"
    return f"{late}, delays as logged" if link.delays else late
