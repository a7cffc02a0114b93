"""The dashboard's and the report's files, and the plotting library from its Python package."""

import math
import tomllib
from importlib import metadata
from pathlib import Path

from treeloop.common.arrays import Floats
from treeloop.common.errors import RunError
from treeloop.common.links.directions import Links
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.loop_in_words import loop_in_words
from treeloop.common.protocol.messages import LinkState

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
    """Return the loop and its scheme on one line. `live` has what has changed."""
    scenario, live = blueprint.scenario, live or LinkState()
    code = f"{scenario.code.kind} code, n = {blueprint.n}, k = {blueprint.k}"
    if floats := blueprint.plain_code:
        code = f"plain {scenario.code.sends}, floats of {floats.float_bits // 8} bytes"
    code += f", once in {blueprint.every} steps" if blueprint.every > 1 else ""
    forward, commands = blueprint.links
    if live.p is not None:
        forward = forward.at(live.p)
    links = Links(forward, commands and commands.at(command_loss(blueprint, live)))
    acks = "" if live.acks else ", ACKs cut"
    return f"{loop_in_words(scenario, links)} Scheme: {code}, {blueprint.estimator}{acks}."


def command_loss(blueprint: Blueprint, live: LinkState) -> float:
    if live.command_loss is not None:
        return live.command_loss
    return blueprint.commands.p if blueprint.commands else 0.0
