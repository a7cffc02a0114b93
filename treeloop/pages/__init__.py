"""The dashboard's and the report's files, and the plotting library from its Python package."""

import importlib.util
import math
from pathlib import Path

from common.arrays import Floats
from common.errors import RunError
from common.planning.blueprint import Blueprint

_UPLOT_FILES = {"uPlot.iife.js": "uplot.iife.min.js", "uPlot.min.css": "uplot.min.css"}


def asset(name: str) -> str:
    """uPlot's files come with its licence on top, which must go wherever they go."""
    if name not in _UPLOT_FILES:
        return (Path(__file__).parent / name).read_text(encoding="utf-8")
    spec = importlib.util.find_spec("youplot")  # only its files are wanted, and none of its code
    if spec is None or spec.origin is None:
        raise RunError("the charts need the package youplot. Install treeloop again")
    path = Path(spec.origin).parent / "vendor" / _UPLOT_FILES[name]
    return f"/*! uPlot\n\n{asset('uPlot.LICENSE')}*/\n{path.read_text(encoding='utf-8')}"


def series(values: Floats) -> list[float | None]:
    """For JSON: five digits, and null for what is unknown."""
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values.tolist()]


def describe(blueprint: Blueprint) -> str:
    """The link and the scheme, on one line."""
    channel, law = blueprint.scenario.channel, blueprint.channel
    link = {"bec": "BEC", "bsc": "BSC"}.get(channel.kind, channel.kind) + f"({law.p:.3g})"
    if channel.class_name or channel.kind == "perfect":
        link = (channel.class_name or "perfect channel").rpartition(":")[2]
    code = f"{blueprint.scenario.code.kind} code, n = {blueprint.n}, k = {blueprint.k}"
    return f"{link} · {code} · {blueprint.estimator}"
