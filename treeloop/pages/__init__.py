"""The dashboard's and the report's files, and the plotting library from its Python package."""

import importlib.util
import math
from pathlib import Path

from common.arrays import Floats
from common.planning.blueprint import Blueprint


def asset(name: str) -> str:
    folder = Path(__file__).parent
    if name.startswith("uPlot"):
        # Only its files are wanted; importing the package would import IPython.
        spec = importlib.util.find_spec("uplot")
        assert spec is not None and spec.origin is not None
        folder = Path(spec.origin).parent / "static"
    return (folder / name).read_text(encoding="utf-8")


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
