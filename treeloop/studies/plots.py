"""The plots of sweeps and comparisons, and the look that all figures share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from treeloop.pages import describe
from treeloop.records.folder import writing
from treeloop.records.scores import Scores
from treeloop.records.summary import Summary

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#7F7F7F", "#5B3A9B")
_MOST_CURVES = 12
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.parse_math": False,  # a "$" in a user's name is a dollar sign
}


@contextmanager
def figure(path: Path, panels: int = 1, width: float = 5.4, **options: Any) -> Iterator[list[Axes]]:
    """Panels side by side, saved on the way out. No pyplot, so no window and no global state."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(width * panels, 4.0), layout="constrained")
        yield list(canvas.subplots(1, panels, squeeze=False, **options)[0])
        with writing(path):
            canvas.savefig(path, dpi=130)


def log_axis(axes: Axes, which: str) -> None:
    """Logarithmic, with plain numbers. Call it after the limits are known."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high < 1.8 * low:
        axis.set_major_locator(MaxNLocator(5))
    elif high < 300 * low:
        axis.set_major_locator(
            LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5))
        )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def plot_distributions(axes: Axes, curves: dict[str, Floats]) -> None:
    """Empirical distribution functions. Infinite costs keep a curve from reaching one."""
    shown = {name: np.sort(costs) for name, costs in curves.items()}
    usable = [costs[np.isfinite(costs) & (costs > 0)] for costs in shown.values()]
    if not any(map(len, usable)):
        return
    low = min(costs[0] for costs in usable if len(costs))
    high = min(1e3 * low, max(np.quantile(costs, 0.98) for costs in usable if len(costs)) * 1.5)
    points = np.geomspace(0.9 * low, high, 600)
    for name, costs in shown.items():
        axes.plot(points, np.searchsorted(costs, points, side="right") / len(costs), label=name)
    axes.set(xlim=(points[0], points[-1]), ylim=(0, 1.02))
    log_axis(axes, "x")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _spread(points: Sequence[Summary], key: str) -> tuple[Floats, Floats]:
    """Values, and the lengths of their error bars."""
    values = np.array([point[key] for point in points], dtype=np.float64)
    ends = np.array(
        [point[f"{key}_interval"] or (None, None) for point in points], dtype=np.float64
    )
    return values, np.nan_to_num(np.abs(ends.T - values))


def plot_sweep(points: list[Summary], costs: Floats, folder: Path) -> None:
    """Against the first varied key, with a curve for each combination of the others."""
    key, *others = list(points[0]["settings"]) or [""]
    groups: dict[str, list[Summary]] = {}
    for point in points:
        groups.setdefault(", ".join(f"{k} = {point['settings'][k]}" for k in others), []).append(
            point
        )
    with figure(folder / "cost.png", 2) as (cost, lost):
        for name, group in list(groups.items())[:_MOST_CURVES]:
            values = [point["settings"].get(key, "") for point in group]
            numeric = all(type(value) in (int, float) for value in values)
            x = values if numeric else [str(value)[:20] for value in values]
            style: dict[str, Any] = {"marker": "o", "linestyle": "-" if numeric else "none"}
            cost.errorbar(
                x, *_spread(group, "cost_median"), capsize=3, label=name or "median", **style
            )
            lost.plot(
                x, [point["diverged"] / point["runs"] for point in group], clip_on=False, **style
            )
            for axes in (cost, lost) if all(type(value) is int for value in values) else ():
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            cost.plot(x, [point["perfect_link_cost"] for point in group], "k_--", lw=1)
        cost.plot([], [], "k--", lw=1, label="perfect link")
        cost.set(xlabel=key, ylabel="median cost, with its 95% interval", title=points[0]["name"])
        lost.set(xlabel=key, ylabel="share of runs that diverged", ylim=(0, 1))
        if all(point["perfect_link_cost"] for point in points):
            log_axis(cost, "y")
        cost.legend()
    with figure(folder / "distribution.png", width=9) as (axes,):
        picked = np.unique(np.linspace(0, len(points) - 1, len(COLOURS)).round().astype(int))
        names = [
            ", ".join(f"{k} = {v}" for k, v in points[i]["settings"].items())[:60] for i in picked
        ]
        plot_distributions(
            axes, {name or "all": costs[i].ravel() for name, i in zip(names, picked, strict=True)}
        )
        axes.set(
            xlabel="cost of a run", ylabel="share of runs at or below it", title=points[0]["name"]
        )


def plot_comparison(
    base: Blueprint, summaries: list[Summary], scores: Sequence[Scores], path: Path
) -> None:
    names = [f"{summary['code']}, {summary['estimator']}" for summary in summaries]
    perfect = summaries[0]["perfect_link_cost"] or 1.0
    with figure(path, 2, width=5.6) as (bars, tails):
        medians, errors = _spread(summaries, "cost_median")
        top = 1.6 * min(np.nanmax(medians, initial=perfect), 100 * perfect)
        for row, summary in enumerate(summaries):
            median, colour = min(np.nan_to_num(medians[row], nan=np.inf), top), COLOURS[row]
            bars.barh(
                row, median, 0.62, color=colour, xerr=errors[:, row : row + 1] * (median < top)
            )
            text = f"{medians[row]:.3g}" if np.isfinite(medians[row]) else "∞"
            if summary["diverged"]:
                text += f" ({summary['diverged'] / summary['runs']:.1%} diverged)"
            inside = median > 0.7 * top
            place = 0.02 * top if inside else median + errors[1, row] + 0.02 * top
            bars.text(
                place, row, text, va="center", fontsize=9, color="white" if inside else "black"
            )
        bars.axvline(perfect, color="black", linestyle="--", lw=1)
        bars.set(
            xlim=(0, top), xlabel=f"median cost, 95% interval (dashed: perfect link, {perfect:.3g})"
        )
        bars.set_yticks(range(len(names)), names)
        bars.invert_yaxis()
        bars.grid(axis="y", visible=False)
        ratios = np.geomspace(0.8, 30, 400)
        for name, each in zip(names, scores, strict=True):
            worse = (each["cost"] > ratios[:, None] * each["perfect_link_cost"]).mean(axis=1)
            tails.plot(ratios, np.maximum(worse, 0.1 / len(each)), label=name)
        tails.set(
            xlim=(0.8, 30), ylim=(0.7 / len(scores[0]), 1.2), ylabel="share of runs that cost more"
        )
        tails.set(xlabel="cost, as a multiple of the perfect link's on the same noise")
        log_axis(tails, "x")
        log_axis(tails, "y")
        link = describe(base).partition(" · ")[0]
        runs = f"{len(scores[0]):,} runs of {base.scenario.steps:,} steps"
        bars.figure.suptitle(
            f"{base.scenario.name}: {link}, n = {base.n}, k = {base.k}, {runs}", fontsize=11
        )
