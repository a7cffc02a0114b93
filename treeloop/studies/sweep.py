"""Monte Carlo over a grid of settings. Each finished chunk is kept, so a sweep can resume."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import InputError, blaming, option
from treeloop.common.limits import MAX_RUNS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.scenario.loading import merged
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.validation import plain
from treeloop.records.folder import read_summaries, write_scenario, write_summary
from treeloop.records.tables import RUN_HEADER, cell, pandas, read_runs, run_rows, write_csv
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import penalties_of, summarize
from treeloop.scoring.summary import FORMAT, PointSummary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import playable
from treeloop.studies.summary_table import flat
from treeloop.studies.sweep_folder import Study, open_folder, point_file, save_chunk, saved_chunk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 10_000
_WORDS = ("heavy_tail", "outcome")  # the columns in which a blank is no missing number


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        costs: the cost of each run, by point, code and run. One that diverged costs infinity.
        folder: where it was saved, or None.
        penalties: each run's weighted cost over a perfect link's under the same noise, in the same
            order.

    >>> study = sweep("scalar", {"channel.p": [0.1, 0.2]}, codes=3, runs=2, steps=20, workers=1)
    >>> study.costs.shape, study.points[1]["settings"]
    ((2, 3, 2), {'channel.p': 0.2})
    """

    summaries: list[PointSummary]
    costs: Floats
    folder: Path | None
    penalties: Floats

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """A summary for each point of the grid, with the varied keys under `settings`."""
        return [point.to_dict() for point in self.summaries]

    def __repr__(self) -> str:
        first = self.summaries[0]
        return (
            f"Sweep(name={first.name!r}, vary={list(first.settings)}, "
            f"points={len(self.summaries)}, runs={first.runs})"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `treeloop sweep --json` prints."""
        return {"format": FORMAT, "points": self.points}

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row per point, and the columns of points.csv."""
        rows = [flat(point) for point in self.summaries]
        for row in rows:
            row |= {key: np.nan for key in row if row[key] is None and key not in _WORDS}
        pairs = zip(self.summaries, rows, strict=True)
        return pandas().DataFrame([point.settings | row for point, row in pairs])

    def plot(self) -> "Figure":
        """Return a figure of the penalty, the floor and the lost plants against the first key."""
        from treeloop.studies.plots import sweep_figure

        return sweep_figure(self.summaries)


def sweep(
    scenario: Source = DEFAULT_SCENARIO,
    vary: Mapping[str, Sequence[Any]] | None = None,
    overrides: Overrides = None,
    *,
    codes: int = 20,
    runs: int = 10,
    steps: int | None = None,
    seed: int | None = None,
    out: str | Path | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_start: Callable[[Scenario, Blueprint], object] | None = None,
) -> Sweep:
    """Simulate many runs at each point of a grid of settings, and return a `Sweep`.

    All points meet the same noise and the same draws of the channel.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        vary: a list of values for each dotted key. Every combination is a point.
        overrides: values by dotted key that all points share.
        codes: how many random codes are drawn at each point.
        runs: how many runs each code gets.
        steps, seed: short for overriding these two keys.
        out: a folder to write to, from which an interrupted sweep resumes. True names one
            after the study. Without it, no file is written.
        workers: the number of processes; by default one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: called now and then with the number of runs done, and their total.
        on_start: called once all points are known to be sound, with the first of them as it was
            given and as it was worked out.

    >>> study = sweep("scalar", {"channel.p": [0.1, 0.3]}, codes=5, runs=2, steps=50, workers=1)
    >>> [point["runs"] for point in study.points]
    [10, 10]
    """
    grid = _grid(plain(dict(vary or {})))
    are_counts = all(isinstance(count, Integral) and count > 0 for count in (codes, runs))
    if not are_counts or codes * runs * len(grid) > MAX_RUNS:
        raise InputError(
            f"{option('codes')}, {option('runs')}: each must be at least 1, with at most "
            f"{MAX_RUNS:,} runs in all"
        )
    scenarios, blueprints, shared = [], [], merged(overrides, steps, seed)
    for settings in grid:
        with blaming(f"at {label(settings)}" if settings else "scenario"):
            scenarios.append(load(scenario, shared | settings))
            blueprints.append(playable(scenarios[-1]))
    study = Study(grid, codes, runs, [each.scenario for each in blueprints])
    folder, is_finished = open_folder(out, study) if out else (None, False)
    if folder and is_finished:
        logging.getLogger("treeloop").warning(
            "another version of treeloop has finished this sweep in %s, and these are its "
            "figures. To run it anew, choose another folder",
            folder,
        )
        return read_sweep(folder)
    if on_start:
        on_start(scenarios[0], blueprints[0])
    batch.warn_of_the_engine(blueprints)
    plans = [batch.study_of(each, codes, runs) for each in blueprints]
    scores = _finish_all(plans, folder, workers, scheduler, progress)
    batch.warn_of_slow_runs(scores)
    points = [
        PointSummary(
            **summarize(point, each, plan[0].runs_per_code).to_dict(),
            settings=settings,
            codes=codes,
        )
        for settings, point, each, plan in zip(grid, blueprints, scores, plans, strict=True)
    ]
    costs = np.array([each["cost"].reshape(codes, runs) for each in scores])
    penalties = np.array([penalties_of(each).reshape(codes, runs) for each in scores])
    if folder:
        _write(points, folder, blueprints, scores, runs)
    return Sweep(points, costs, folder, penalties)


def read_sweep(folder: Path) -> Sweep:
    """Return the finished sweep that a folder holds."""
    points, _ = read_summaries(folder, PointSummary, "points")
    costs, own, perfect = (
        read_runs(folder, name) for name in ("cost", "weighted_cost", "perfect_weighted_cost")
    )
    if not points or len(costs) != len(points) * points[0].runs:
        raise InputError(f"{folder / 'runs.csv'} is damaged: it has not the summary's runs")
    shape = len(points), points[0].codes, -1
    with np.errstate(all="ignore"):
        return Sweep(points, costs.reshape(shape), folder, (own / perfect).reshape(shape))


def label(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())


def _grid(vary: dict[str, Any]) -> list[dict[str, Any]]:
    vary = {
        key: list(values) if isinstance(values, range) else values for key, values in vary.items()
    }
    for key, values in vary.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{option('vary')} {key}: give a list of at least one value")
    if math.prod(map(len, vary.values())) > MAX_POINTS:
        raise InputError(f"{option('vary')}: a sweep is limited to {MAX_POINTS:,} points")
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def _finish_all(
    plans: list[list[batch.Chunk]],
    folder: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> list[Scores]:
    """Return each point's scores, running and saving the chunks that the folder lacks."""
    tallies, missing = batch.Tallies(plans, progress), []
    chunks = [(point, chunk) for point, plan in enumerate(plans) for chunk in plan]
    for index, placed in enumerate(chunks):
        saved = saved_chunk(folder, index, *placed) if folder else None
        if saved is None:
            missing.append(index)
        else:
            tallies.add(index, saved)
    tallies.report()
    for position, scores in batch.score_chunks([chunks[i][1] for i in missing], workers, scheduler):
        tallies.add(index := missing[position], scores)
        if folder:
            save_chunk(folder, index, *chunks[index], scores)
        tallies.report()
    return tallies.scores


def _write(
    points: list[PointSummary],
    folder: Path,
    blueprints: list[Blueprint],
    scores: list[Scores],
    runs: int,
) -> None:
    """Save the finished sweep: its tables, its summary, each point's scenario and the plots."""
    from treeloop.studies.plots import plot_sweep

    keys = list(points[0].settings)
    labels = [[cell(value) for value in point.settings.values()] for point in points]
    rows = (
        settings + row
        for settings, point, each in zip(labels, blueprints, scores, strict=True)
        for row in run_rows(point.scenario, each, batch.sharing(point, len(each) // runs, runs))
    )
    write_csv(folder / "runs.csv", [*keys, *RUN_HEADER], rows)
    cells = ([*named, *flat(point).values()] for named, point in zip(labels, points, strict=True))
    write_csv(folder / "points.csv", [*keys, *flat(points[0])], cells)
    write_summary(folder, {"format": FORMAT, "points": [point.to_dict() for point in points]})
    for index, blueprint in enumerate(blueprints):
        write_scenario(point_file(folder, index), blueprint.scenario)
    plot_sweep(points, [penalties_of(each) for each in scores], folder)
