"""Monte Carlo over a grid of settings. Each finished chunk is kept, so a sweep can resume."""

import json
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count, islice, product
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
from treeloop.records.tables import cell, pandas, read_runs, rows_of, run_columns, write_csv
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import penalties_of, summarize
from treeloop.scoring.summary import FORMAT, PointSummary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress, further_runs
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.effort import until_decided, usual_runs
from treeloop.simulation.engine import playable
from treeloop.studies.choice.ranking import Entrant, ranked
from treeloop.studies.summary_table import flat
from treeloop.studies.sweep_folder import Study, open_folder, point_file, save_chunk, saved_chunk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 10_000
_CODES, _RUNS = 20, 10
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
        rows = [flat(point, last="rank") for point in self.summaries]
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
    codes: int | None = None,
    runs: int | None = None,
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
        codes: how many random codes are drawn at each point; by default 20.
        runs: how many runs each code gets; by default 10. Without either number, a scenario with
            requirements gets one run for each of as many codes as it takes to decide them.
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
    is_open = codes is None and runs is None
    codes, runs = (_CODES if codes is None else codes), (_RUNS if runs is None else runs)
    are_counts = all(isinstance(each, Integral) and each > 0 for each in (codes, runs))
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
    is_open = is_open and any(each.require for each in scenarios)
    if is_open:
        codes, runs = min(map(usual_runs, blueprints)), 1
    study = Study(grid, None if is_open else codes, runs, [each.scenario for each in blueprints])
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
    finish = partial(_finish_all, count(), folder, workers, scheduler, progress)
    if is_open:
        scores = until_decided(
            blueprints, codes, lambda some: finish([further_runs(b, some) for b in blueprints])
        )
    else:
        scores = finish([batch.study_of(each, codes, runs) for each in blueprints])
    batch.warn_of_slow_runs(scores)
    points = _summaries(grid, blueprints, scores, runs)
    costs = np.array([each["cost"].reshape(-1, runs) for each in scores])
    penalties = np.array([penalties_of(each).reshape(-1, runs) for each in scores])
    if folder:
        _write(points, folder, blueprints, scores, runs)
    return Sweep(points, costs, folder, penalties)


def _summaries(
    grid: list[dict[str, Any]], blueprints: list[Blueprint], scores: list[Scores], runs: int
) -> list[PointSummary]:
    codes = len(scores[0]) // runs
    entrants = [Entrant(b.scenario, each) for b, each in zip(blueprints, scores, strict=True)]
    ranks = np.argsort(ranked(entrants, tie=1.0)) + 1
    return [
        PointSummary(
            **summarize(point, each, batch.sharing(point, codes, runs)).to_dict(),
            settings=json.loads(json.dumps(settings), parse_constant=str),  # JSON has no infinity
            codes=codes,
            rank=rank,
        )
        for settings, point, each, rank in zip(
            grid, blueprints, scores, ranks.tolist(), strict=True
        )
    ]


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
    file_numbers: Iterator[int],
    folder: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
    plans: list[list[Chunk]],
) -> list[Scores]:
    """Return each point's scores, running and saving the chunks that the folder lacks."""
    tallies, missing = batch.Tallies(plans, progress), []
    chunks = [(point, chunk) for point, plan in enumerate(plans) for chunk in plan]
    files = list(islice(file_numbers, len(chunks)))
    for index, placed in enumerate(chunks):
        saved = saved_chunk(folder, files[index], *placed) if folder else None
        if saved is None:
            missing.append(index)
        else:
            tallies.add(index, saved)
    tallies.report()
    for position, scores in batch.score_chunks([chunks[i][1] for i in missing], workers, scheduler):
        tallies.add(index := missing[position], scores)
        if folder:
            save_chunk(folder, files[index], *chunks[index], scores)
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
    tables = [
        run_columns(point.scenario, each, batch.sharing(point, len(each) // runs, runs))
        for point, each in zip(blueprints, scores, strict=True)
    ]
    header = list(dict.fromkeys(name for table in tables for name in table))
    pairs = zip(labels, tables, strict=True)
    rows = ([*named, *row] for named, table in pairs for row in rows_of(table, header))
    write_csv(folder / "runs.csv", [*keys, *header], rows)
    cells = (
        [*named, *flat(point, last="rank").values()]
        for named, point in zip(labels, points, strict=True)
    )
    write_csv(folder / "points.csv", [*keys, *flat(points[0], last="rank")], cells)
    write_summary(folder, {"format": FORMAT, "points": [point.to_dict() for point in points]})
    for index, blueprint in enumerate(blueprints):
        write_scenario(point_file(folder, index), blueprint.scenario)
    plot_sweep(points, [penalties_of(each) for each in scores], folder)
