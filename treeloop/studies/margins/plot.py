"""The region in which the loop holds, over the delay and the loss."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from treeloop.common.scenario.kinds import LINKS
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.summary import Summary
from treeloop.studies.margins.search import Margin
from treeloop.studies.plots import COLOURS, figure, shown_figure

_WIDTH = 6.4


class Region(NamedTuple):
    """What the plot shows."""

    scenario: Scenario
    summary: Summary
    evidence: Mapping[str, Margin | str]
    edge: Sequence[tuple[float, float]]

    def figure(self) -> Figure:
        with shown_figure(1, _WIDTH) as (canvas, (axes,)):
            _draw(axes, self)
        return canvas

    def save(self, path: Path) -> None:
        with figure(path, width=_WIDTH) as (axes,):
            _draw(axes, self)


def _draw(axes: Axes, region: Region) -> None:
    scenario, summary, evidence, edge = region
    of_delay, of_loss = evidence["delay_s"], evidence["loss"]
    assert isinstance(of_delay, Margin)
    assert isinstance(of_loss, Margin)
    today_s = sum(link.median_s for link in summary.delay.links) if summary.delay else 0.0
    further, loss = np.array(edge).T
    scale, unit = (1000, "ms") if today_s + further.max() < 1 else (1, "s")
    today, delay, percent = today_s * scale, (today_s + further) * scale, 100 * loss
    blue, _, green, *_ = COLOURS
    axes.fill_betweenx(percent, today, delay, color=green, alpha=0.2, lw=0, label="holds")
    axes.plot(delay, percent, "o-", color=green, markersize=4, clip_on=False, label="largest delay")
    axes.plot(
        today, 100 * of_loss.today, "*", color=blue, label="today's link", ms=14, clip_on=False
    )
    if of_delay.fails_at is None or of_loss.fails_at is None:
        axes.plot([], [], " ", label="it may hold beyond what was tried")
    axes.set_xlim(0, 1.25 * delay.max() or 1)
    axes.set_ylim(0, min(100, 1.25 * max(percent.max(), 100 * of_loss.today)) or 1)
    on_top = ", on top of the log's" if summary.traces else ""
    lost = "loss each way" if scenario.command else "measurements lost"
    if LINKS[scenario.channel.kind].damages_bits:
        lost = "bits damaged"
    axes.set(xlabel=f"median round trip ({unit})", ylabel=f"{lost}{on_top} (%)")
    axes.set_title(f"{summary.name}: where the loop holds")
    axes.legend()
