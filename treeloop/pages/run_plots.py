"""The figure of `Result.plot`."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from treeloop.common.arrays import Floats
from treeloop.common.scenario.labels import Label
from treeloop.common.scenario.schema import Scenario
from treeloop.pages.signal_plots import limits_of
from treeloop.records.events import Event, Kind, setpoints
from treeloop.scoring.columns import to_show
from treeloop.scoring.summary import Summary
from treeloop.wording.verdict import headline

_BLUE, _AMBER, _GREY, _PINK = "#0072b2", "#e69f00", "#5b6676", "#c2185b"
_MARKS: dict[Kind, str] = {
    "outage": "#d55e00",
    "command outage": "#5b3a9b",
    "ACKs cut": "#56b4e9",
    "push": "#009e73",
    "change": "#7f7f7f",
    "failure": "#cc79a7",
    "runaway": "#1c2430",
}
_MOST_MARKS = 200


def _figure(summary: Summary, panels: int, height: float) -> tuple[Figure, list[Axes]]:
    figure, grid = plt.subplots(
        panels, sharex=True, squeeze=False, figsize=(9, height), layout="constrained"
    )
    title = f"{summary.name}: {headline(summary)}"
    # Wrapping measures the text as a formula wherever it has two dollar signs.
    figure.suptitle(title.replace("$", r"\$"), wrap=True, fontsize=11)
    return figure, list(grid[:, 0])


def over_time(
    scenario: Scenario, summary: Summary, columns: dict[str, Floats], events: Sequence[Event]
) -> Figure:
    """Return a figure of each state, each input and the lag, with the events marked."""
    columns = to_show(scenario.plant, columns)
    labels, steps = scenario.plant.states, columns["step"]
    count, dt = len(labels) + columns["u"].shape[1] + 1, scenario.plant.dt
    figure, panels = _figure(summary, count, 1.6 + 1.3 * count)
    targets = setpoints(scenario, steps)
    for i, (axes, label) in enumerate(zip(panels, labels, strict=False)):
        axes.plot(steps, columns["xhat"][:, i], color=_AMBER, linewidth=1, label="estimate")
        axes.plot(steps, columns["x"][:, i], color=_BLUE, linewidth=1, label="true")
        if targets is not None:
            axes.step(steps, targets[:, i], "--", where="post", color=_GREY, label="set point")
        axes.set_ylabel(_in_two_lines(label), parse_math=False)
    for i, (axes, label) in enumerate(
        zip(panels[len(labels) : -1], scenario.plant.inputs, strict=True)
    ):
        axes.step(steps, columns["u"][:, i], where="post", color=_BLUE, linewidth=1)
        axes.set_ylabel(f"input {_in_two_lines(label)}", parse_math=False)
    column, title = (
        ("news_age", "age of the\nmeasurement") if summary.sends_floats else ("lag", "decoding lag")
    )
    panels[-1].step(steps, columns[column], where="post", color=_BLUE, linewidth=1)
    panels[-1].set(xlabel="step", ylabel=title)
    lines = [*limits_of(scenario, "state"), *limits_of(scenario, "input")]
    for axes, limits in zip(panels, lines, strict=False):
        for each in filter(itemgetter("required"), limits):
            until = min(each["until"], summary.steps)
            axes.hlines(each["value"], each["from"], until, _PINK, label="required")
    to_seconds_and_back = (lambda step: np.asarray(step) * dt, lambda s: np.asarray(s) / dt)
    panels[0].secondary_xaxis("top", functions=to_seconds_and_back).set_xlabel("time (s)")
    for axes in panels:
        _mark(axes, events[:_MOST_MARKS], summary.steps)
    handles, names = panels[0].get_legend_handles_labels()
    keys = dict(zip(names, handles, strict=True))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=7, frameon=False)
    figure.align_ylabels()
    return figure


def _in_two_lines(label: Label) -> str:
    return str(label).replace(" (", "\n(")


def _mark(axes: Axes, events: Sequence[Event], end: int) -> None:
    for event in events:
        colour, until = _MARKS[event.kind], min(event.step + event.steps, end)
        if event.steps:
            axes.axvspan(event.step, until, color=colour, alpha=0.2, lw=0, label=event.kind)
        else:
            axes.axvline(event.step, color=colour, linestyle=":", label=event.kind)


def over_runs(summary: Summary, costs: Floats) -> Figure:
    """Return a figure of the costs' distribution. Diverged runs are the share it never reaches."""
    figure, (axes,) = _figure(summary, 1, 4.5)
    finite = np.sort(costs[np.isfinite(costs)])
    shares = np.arange(1, len(finite) + 1) / len(costs)
    axes.step(finite, shares, where="post", color=_BLUE, label="this link")
    if summary.perfect_link_cost and not summary.sends_floats:
        axes.axvline(
            summary.perfect_link_cost, color=_GREY, linestyle="--", label="perfect link, mean"
        )
    if len(finite) and 0 < 20 * finite[0] < finite[-1]:
        axes.set_xscale("log")
    axes.set(xlabel="cost", ylabel="share of runs at or below", ylim=(0, 1.02))
    axes.legend(frameon=False)
    return figure
