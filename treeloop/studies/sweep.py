"""Monte Carlo over a grid of settings. Each finished chunk is kept, so a sweep can resume."""

import hashlib
import io
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError, blaming
from common.planning.blueprint import Blueprint
from common.scenario.loading import DEFAULT_SCENARIO, to_toml
from common.scenario.validation import plain
from treeloop import __version__
from treeloop.batch import MAX_RUNS, Progress, Tallies, chunks_of, score_chunks, sharing
from treeloop.engine import playable
from treeloop.records.folder import check_free, runs_folder, slug, write_whole, writing
from treeloop.records.scores import FIGURES, Scores
from treeloop.records.summary import FORMAT, Summary, summarize, to_json
from treeloop.records.tables import RUN_HEADER, cell, run_rows, write_csv
from treeloop.scenarios import Overrides, Source, load, merged

MAX_POINTS = 10_000
_SUMMARY_COLUMNS = (
    *("runs", "diverged", "cost", "cost_interval", "cost_median", "cost_median_interval"),
    *("cost_p99", "perfect_link_cost", "cost_ratio", "cost_ratio_interval"),
)


@dataclass(frozen=True, eq=False)
class Sweep:
    points: list[Summary]
    """A summary for each point of the grid, with the varied keys under `settings`."""
    costs: Floats
    """By point, code and run. A run that diverged costs infinity."""
    folder: Path | None

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "points": self.points}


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
) -> Sweep:
    """`runs` runs for each of `codes` codes, at every combination of the values in `vary`.

    All points meet the same noise and the same channel draws. With `out`, files are written there
    and an interrupted sweep resumes; `out=True` names the folder after the study.
    """
    grid = _grid(plain(dict(vary or {})))
    if (
        not all(isinstance(count, Integral) and count > 0 for count in (codes, runs))
        or codes * runs * len(grid) > MAX_RUNS
    ):
        raise InputError(
            f"--codes, --runs: each must be at least 1, with at most {MAX_RUNS:,} runs in all"
        )
    blueprints, shared = [], merged(overrides, steps, seed)
    for settings in grid:
        with blaming(f"at {label(settings)}" if settings else "scenario"):
            blueprints.append(playable(load(scenario, shared | settings)))
    plans = [chunks_of(each, codes * runs, sharing(each, codes, runs), True) for each in blueprints]
    folder = _open_folder(out, blueprints, grid, codes, runs) if out else None
    scores = _finish_all(Tallies(plans, progress), folder, workers, scheduler)
    points = [
        {
            "settings": settings,
            "codes": codes,
            **summarize(blueprint, each, sharing(blueprint, codes, runs)),
        }
        for settings, blueprint, each in zip(grid, blueprints, scores, strict=True)
    ]
    result = Sweep(points, np.array([each["cost"].reshape(codes, runs) for each in scores]), folder)
    if folder:
        _write(result, folder, blueprints, scores, runs)
    return result


def label(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())


def _grid(vary: dict[str, Any]) -> list[dict[str, Any]]:
    vary = {
        key: list(values) if isinstance(values, range) else values for key, values in vary.items()
    }
    for key, values in vary.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"--vary {key}: give a list of at least one value")
    if math.prod(map(len, vary.values())) > MAX_POINTS:
        raise InputError(f"--vary: a sweep is limited to {MAX_POINTS:,} points")
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def _open_folder(
    out: str | Path | bool,
    blueprints: list[Blueprint],
    grid: list[dict[str, Any]],
    codes: int,
    runs: int,
) -> Path:
    study = hashlib.sha256(repr((__version__, FIGURES, grid, codes, runs)).encode())
    for blueprint in blueprints:
        study.update(to_toml(blueprint.scenario).encode())
        for part in blueprint.scenario.parts:
            if (file := Path((part.class_name or "").rpartition(":")[0])).is_file():
                study.update(file.read_bytes())
    identity, name = study.hexdigest(), slug(blueprints[0].scenario.name)
    folder = runs_folder() / f"sweep-{name}-{identity[:10]}" if isinstance(out, bool) else Path(out)
    marker = folder / "chunks" / "study"
    if not marker.exists():
        check_free(folder)
        with writing(folder):
            marker.parent.mkdir(parents=True, exist_ok=True)
        write_whole(marker, identity)
    elif marker.read_text(errors="replace") != identity:
        raise InputError(
            f"--out: {folder} holds another sweep, which is kept. Choose another folder"
        )
    return folder


def _finish_all(
    tallies: Tallies, folder: Path | None, workers: int | None, scheduler: str | None
) -> list[Scores]:
    chunks, missing = tallies.chunks, []
    for index, chunk in enumerate(chunks):
        saved = _saved(folder / "chunks" / f"{index}.npz") if folder else None
        if saved is not None and saved.table.shape == (len(chunk.runs), len(FIGURES)):
            tallies.add(index, saved)
        else:
            missing.append(index)
    tallies.report()
    for position, scores in score_chunks([chunks[index] for index in missing], workers, scheduler):
        tallies.add(missing[position], scores)
        if folder:
            buffer = io.BytesIO()
            np.savez(buffer, table=scores.table, lag_counts=scores.lag_counts)
            write_whole(folder / "chunks" / f"{missing[position]}.npz", buffer.getvalue())
        tallies.report()
    return tallies.scores


def _saved(file: Path) -> Scores | None:
    """None if the chunk is not there yet, or is damaged."""
    try:
        with np.load(file) as saved:
            return Scores(saved["table"], saved["lag_counts"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _write(
    result: Sweep, folder: Path, blueprints: list[Blueprint], scores: list[Scores], runs: int
) -> None:
    from treeloop.studies.plots import plot_sweep

    keys = list(result.points[0]["settings"])
    labels = [[cell(value) for value in point["settings"].values()] for point in result.points]
    rows = (
        settings + row
        for settings, blueprint, each in zip(labels, blueprints, scores, strict=True)
        for row in run_rows(blueprint.scenario, each, sharing(blueprint, len(each) // runs, runs))
    )
    write_csv(folder / "runs.csv", [*keys, *RUN_HEADER], rows)
    write_summaries(folder / "points.csv", keys, labels, result.points)
    write_whole(folder / "summary.json", to_json(result.to_dict()) + "\n")
    with writing(folder):
        (folder / "scenarios").mkdir(exist_ok=True)
    for index, blueprint in enumerate(blueprints):
        write_whole(folder / "scenarios" / f"point-{index}.toml", to_toml(blueprint.scenario))
    plot_sweep(result.points, result.costs, folder)


def write_summaries(
    path: Path, keys: list[str], labels: list[list[object]], summaries: list[Summary], *more: str
) -> None:
    """One line per summary, with each interval in two columns."""

    def cells(summary: Summary) -> dict[str, Any]:
        flat = {}
        for name in (*_SUMMARY_COLUMNS, *more):
            if name.endswith("_interval"):
                stem = name.removesuffix("interval")
                flat[f"{stem}low"], flat[f"{stem}high"] = summary[name] or (None, None)
            else:
                flat[name] = summary[name]
        return flat

    rows = (
        [*label, *cells(summary).values()] for label, summary in zip(labels, summaries, strict=True)
    )
    write_csv(path, [*keys, *cells(summaries[0])], rows)
