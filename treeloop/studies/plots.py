"""The plots of sweeps and comparisons, and the look that all figures share."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.loop_in_words import loop_in_words
from treeloop.records.folder import writing
from treeloop.scoring.scores import Scores
from treeloop.scoring.summary import PointSummary, SchemeSummary, Summary
from treeloop.wording.cautions import heavy_tail_caution
from treeloop.wording.numbers import rounded

_TITLE_COLUMNS = 130
COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7",
    "#56B4E9", "#7F7F7F", "#5B3A9B", "#8C564B", "#999933",
)  # fmt: skip
_MOST_CURVES = 12
_SWEEP_PANEL_WIDTH = 4.2
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.2"}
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
    """Yield panels side by side, and save them on the way out. It opens no window."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(width * panels, 4.0), layout="constrained")
        yield list(canvas.subplots(1, panels, squeeze=False, **options)[0])
        with writing(path):
            canvas.savefig(path, dpi=130)


@contextmanager
def shown_figure(panels: int, width: float) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure of pyplot's, which a notebook or `plt.show()` displays, and its panels."""
    from matplotlib import pyplot as plt

    with matplotlib.rc_context(_STYLE):
        canvas = plt.figure(figsize=(width * panels, 4.0), layout="constrained")
        yield canvas, list(canvas.subplots(1, panels, squeeze=False)[0])


def log_axis(axes: Axes, which: str) -> None:
    """Make an axis logarithmic, with plain numbers. Call it after the limits are known."""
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
    """Draw empirical distribution functions. Infinite costs keep a curve from reaching one."""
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
    """Return a figure's value at each point, and the lengths of its error bars."""
    values = np.array([getattr(point, key) for point in points], dtype=np.float64)
    ends = np.array(
        [getattr(point, f"{key}_interval") or (None, None) for point in points], dtype=np.float64
    )
    return values, np.nan_to_num(np.abs(ends.T - values))


def sweep_figure(points: list[PointSummary]) -> Figure:
    with shown_figure(3, _SWEEP_PANEL_WIDTH) as (canvas, panels):
        _draw_sweep(points, *panels)
    return canvas


def _draw_sweep(points: list[PointSummary], means: Axes, medians: Axes, lost: Axes) -> None:
    """Draw the points against the first varied key, in a colour for each choice of the others."""
    key, *others = list(points[0].settings) or [""]
    groups: dict[str, list[PointSummary]] = {}
    for point in points:
        name = ", ".join(f"{other} = {point.settings[other]}" for other in others)
        groups.setdefault(name[:60], []).append(point)
    for (name, group), colour in zip(list(groups.items())[:_MOST_CURVES], cycle(COLOURS)):
        values = [point.settings.get(key, "") for point in group]
        numeric = all(type(value) in (int, float) for value in values)
        x = np.array(values if numeric else [str(value)[:20] for value in values])
        style: dict[str, Any] = {"color": colour, "linestyle": "-" if numeric else "none"}
        heavy = np.array([bool(heavy_tail_caution(point)) for point in group])
        penalties, errors = _spread(group, "penalty")
        means.errorbar(x, penalties, errors, capsize=3, marker="o", **style)
        means.plot(x[heavy], penalties[heavy], "o", color=colour, mfc="white", zorder=3)
        floors = np.array([point.floor for point in group], dtype=np.float64)
        means.plot(x, floors, "_--" if numeric else "_", color=colour, lw=1, markersize=10)
        medians.errorbar(
            x, *_spread(group, "penalty_median"), capsize=3, marker="o", label=name, **style
        )
        if key != "code.n":
            _mark_sizes(medians, x, group, colour)
        for count, marks in (("diverged", "X-"), ("runaways", "^:")):
            shares = np.array([getattr(point, count) for point in group], float) / group[0].runs
            lost.plot(x, shares, marks if numeric else marks[0], color=colour, clip_on=False)
        for axes in (means, medians, lost) if all(type(value) is int for value in values) else ():
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label_sweep(points, key, means, medians, lost)
    if others:
        medians.legend()


def _mark_sizes(medians: Axes, x: Floats, group: list[PointSummary], colour: str) -> None:
    """Write n at each point of a curve where it is not that of the point before."""
    if len({point.n for point in group}) == 1:
        return
    for i, point in enumerate(group):
        if i == 0 or point.n != group[i - 1].n:
            # A point that has no median is marked at the top.
            median = point.penalty_median
            place, units = (median, "data") if median else (0.92, ("data", "axes fraction"))
            medians.annotate(
                f"n = {point.n}",
                (x[i], place),
                (0, 9),
                xycoords=units,
                textcoords="offset points",
                ha="center",
                fontsize=8,
                color=colour,
            )


def _title(points: list[PointSummary]) -> str:
    """Return the sweep's name, and a caution if its points differ in an n that it does not vary."""
    sizes = sorted({point.n for point in points})
    if len(sizes) == 1 or all(point.settings.get("code.n") for point in points):
        return points[0].name
    return (
        f"{points[0].name}: n changes from point to point, between {sizes[0]} and {sizes[-1]} "
        "bits.\nGive code.n to compare at equal bandwidth"
    )


def _label_sweep(
    points: list[PointSummary], key: str, means: Axes, medians: Axes, lost: Axes
) -> None:
    """Set the limits, labels and legends of a sweep's three panels."""
    for axes, figure_, title in ((means, "penalty", "mean"), (medians, "penalty_median", "median")):
        axes.axhline(1.0, color="black", lw=1)
        drawn = (getattr(point, each) for point in points for each in (figure_, "floor"))
        known = list(filter(None, drawn))
        axes.set(ylim=(0.95 * min([1.0, *known]), 1.3 * min(max([1.0, *known]), 1e6)))
        axes.set(xlabel=key, ylabel=f"{title} penalty, with its 95% interval", xlim=lost.get_xlim())
        log_axis(axes, "y")
    if any(map(heavy_tail_caution, points)):
        means.plot([], [], "o", color="black", mfc="white", label="heavy tail: likely too low")
    means.plot([], [], "k--", lw=1, label="floor")
    means.plot([], [], "k-", lw=1, label="perfect link")
    diverged = any(point.diverged for point in points)
    means.legend(title="no mean where a run diverged" if diverged else "")
    lost.plot([], [], "k^:", label="ran away")
    lost.plot([], [], "kX-", label="diverged")
    worst = max(max(point.runaways or 0, point.diverged) / point.runs for point in points)
    lost.set(xlabel=key, ylabel="share of runs", ylim=(0, min(1.0, max(0.01, 1.3 * worst))))
    lost.legend()
    means.figure.suptitle(_title(points), fontsize=11)


def plot_sweep(points: list[PointSummary], penalties: Sequence[Floats], folder: Path) -> None:
    """Save a sweep's penalties against the varied key, and their distributions."""
    with figure(folder / "cost.png", 3, _SWEEP_PANEL_WIDTH) as panels:
        _draw_sweep(points, *panels)
    with figure(folder / "distribution.png", width=9) as (axes,):
        picked = np.unique(np.linspace(0, len(points) - 1, len(COLOURS)).round().astype(int))
        names = [
            ", ".join(f"{k} = {v}" for k, v in points[i].settings.items())[:60] for i in picked
        ]
        curves = {name or "all": penalties[i] for name, i in zip(names, picked, strict=True)}
        plot_distributions(axes, curves)
        axes.set(xlabel="penalty of a run", ylabel="share of runs at or below it")
        axes.figure.suptitle(_title(points), fontsize=11)


def plot_comparison(
    base: Blueprint, summaries: list[SchemeSummary], scores: Sequence[Scores], path: Path
) -> None:
    """Save each scheme's mean penalty as a bar, beside the tails of their distributions."""
    best = next(place for place, summary in enumerate(summaries) if summary.best)
    with figure(path, 2, width=5.8) as (bars, tails):
        _draw_penalties(bars, summaries, summaries[best].floor or 1.0)
        _draw_tails(tails, scores, scores[best])
        runs = f"{len(scores[0]):,} runs of {base.steps:,} steps"
        loop = textwrap.fill(loop_in_words(base.scenario, base.links), _TITLE_COLUMNS)
        bars.figure.suptitle(f"{base.scenario.name}: n = {base.n}, {runs}\n{loop}", fontsize=11)


def _draw_penalties(bars: Axes, summaries: list[SchemeSummary], floor: float) -> None:
    """Draw a bar for each scheme, cut off at four times the best so that the best can be read."""
    means, errors = _spread(summaries, "penalty")
    least = float(np.nanmin(means, initial=np.inf)) if np.isfinite(means).any() else floor
    top = 1.45 * max(floor, min(np.nanmax(means, initial=least), 4 * least))
    for row, summary in enumerate(summaries):
        mean = min(np.nan_to_num(means[row], nan=np.inf), top)
        error = errors[:, row : row + 1] if mean < top else 0.0
        bars.barh(row, mean, 0.62, color=f"C{row}", xerr=error, error_kw={"lw": 1})
        text = rounded(summary.penalty) + ("*" if heavy_tail_caution(summary) else "")
        if summary.diverged:
            text = f"{summary.diverged:,} of {summary.runs:,} runs diverged"
        elif summary.runaways:
            text += f" ({summary.runaways:,} ran away)"
        bars.text(0.02 * top, row, text, va="center", fontsize=9, bbox=_LABEL_BOX)
    bars.axvline(floor, color="black", linestyle="--", lw=1)
    heavy = "; * heavy tail" if any(map(heavy_tail_caution, summaries)) else ""
    bars.set(xlim=(0, top), xlabel=f"mean penalty, 95% (dashed: floor, {rounded(floor)}{heavy})")
    labels = [f"{_scheme_label(each)}, k = {each.k}" for each in summaries]
    bars.set_yticks(range(len(labels)), labels)
    bars.invert_yaxis()
    bars.grid(axis="y", visible=False)


def _scheme_label(summary: SchemeSummary) -> str:
    """Return a scheme's name, after its code's unless it starts with that."""
    code, name = summary.code, summary.scheme
    return name if name.startswith(code) else f"{code}, {name}"


def _draw_tails(tails: Axes, scores: Sequence[Scores], best: Scores) -> None:
    ratios, runs = np.geomspace(0.8, 30, 400), len(best)

    def worse(costs: Floats) -> Floats:
        shares = (costs > ratios[:, None] * best["perfect_weighted_cost"]).mean(axis=1)
        return np.array(np.maximum(shares, 0.1 / runs))

    for each in scores:
        tails.plot(ratios, worse(each["weighted_cost"]))
    tails.plot(ratios, worse(best["floor_cost"] * (1 - 1e-9)), "k--", lw=1, label="floor")
    tails.set(xlim=(0.8, 30), ylim=(0.7 / runs, 1.2))
    tails.set(xlabel="penalty of a run", ylabel="share of runs with a higher one")
    log_axis(tails, "x")
    log_axis(tails, "y")
    tails.legend(loc="upper right")
