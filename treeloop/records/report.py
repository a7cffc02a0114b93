"""report.html: one file that needs nothing else, for one run or for several side by side."""

import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.planning.blueprint import Blueprint, resolve
from common.protocol.messages import Outcome
from common.scenario.loading import load
from treeloop.pages import asset, describe, series
from treeloop.records import wording
from treeloop.records.envelope import Envelope
from treeloop.records.folder import read_steps, read_summary, write_whole
from treeloop.records.ledger import columns_of
from treeloop.records.scores import Tally
from treeloop.records.summary import Summary, run_summary
from treeloop.theory import applies_to


@dataclass(frozen=True)
class Recorded:
    folder: Path
    blueprint: Blueprint
    summary: Summary
    paths: dict[str, Any] | None  # what the plots over time show


def open_run(folder: Path) -> Recorded:
    """Also opens what a crash left: rows without a summary."""
    if (folder / "compare.csv").exists() or (folder / "chunks").exists():
        raise InputError(f"{folder} holds a study, whose plots are its report. Give a run's folder")
    if not (folder / "scenario.toml").is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no scenario.toml")
    blueprint, summary = resolve(load(folder / "scenario.toml")), read_summary(folder)
    if summary is not None and not (folder / "steps.csv").exists():
        return Recorded(folder, blueprint, summary, None)
    columns, tally = columns_of(blueprint), Tally(blueprint, users_classes=False)
    envelope = Envelope(columns.layout.width + 3)
    for table in read_steps(folder / "steps.csv", columns):
        before = [tally.figures[name] for name in ("cost", "perfect_link_cost", "steps")]
        costs = np.column_stack(tally.add(table)[:2])
        running = (before[:2] + costs.cumsum(axis=0)) / (before[2] + 1 + np.arange(len(table)))[
            :, None
        ]
        norm = np.linalg.norm(columns.view(table)["x"], axis=1)
        envelope.add(table[:, 0], np.column_stack([table, running, norm]))
    if summary is None:
        cause = "the recording was cut short, and has no summary of its own"
        outcome = Outcome(verdict="stopped", steps=tally.next_step, elapsed_s=0.0, cause=cause)
        summary = run_summary(blueprint, tally.scores(outcome.steps, False, 0.0), outcome)
    steps, values = envelope.points()
    rows = columns.view(values)
    paths = {
        "step": steps.tolist(),
        "bucketSteps": envelope.bucket_steps,
        **{name: [series(each) for each in rows[name].T] for name in ("x", "xhat", "u")},
        **{name: series(rows[name]) for name in ("lag", "encoder_memory")},
        **{name: series(values[:, i - 3]) for i, name in enumerate(("cost", "perfect", "norm"))},
    }
    if blueprint.scenario.plant.external:
        paths["perfect"] = [None] * len(steps)
    return Recorded(folder, blueprint, summary, paths)


def _cost_quantiles(folder: Path) -> dict[str, Any] | None:
    try:
        with (folder / "runs.csv").open(encoding="utf-8-sig") as file:
            column = file.readline().strip().split(",").index("cost")
            costs = np.sort(np.loadtxt(file, delimiter=",", usecols=column, ndmin=1))
    except (OSError, ValueError):
        return None
    ranks = np.unique(np.linspace(0, len(costs) - 1, 500).astype(int))
    ranks = ranks[np.isfinite(costs[ranks]) & (costs[ranks] > 0)]
    return {"cost": series(costs[ranks]), "share": series((ranks + 1) / len(costs))}


def _page_data(run: Recorded) -> dict[str, Any]:
    summary, blueprint = run.summary, run.blueprint
    counts = np.array(summary["lag_counts"], dtype=np.float64)
    exponent = blueprint.n * blueprint.channel.anytime_exponent(blueprint.k / blueprint.n)
    steady = not (blueprint.scenario.changes or blueprint.scenario.channel.outages)
    theory_holds = steady and applies_to(blueprint.scenario) and 0 < exponent < np.inf
    scenario_file = shlex.quote((Path(run.folder.resolve().name) / "scenario.toml").as_posix())
    verb = "run" if blueprint.scenario.plant.external else "simulate"
    runs = f" --runs {summary['runs']}" if summary["runs"] > 1 else ""
    return {
        "name": blueprint.scenario.name,
        "folder": run.folder.resolve().name,
        "scheme": describe(blueprint),
        "verdict": wording.verdict(summary),
        "tone": "bad"
        if summary["diverged"]
        else "warn"
        if summary.get("verdict") == "stopped"
        else "good",
        "figures": wording.figures(summary),
        "cautions": wording.cautions(summary),
        "command": f"treeloop {verb} {'./' * scenario_file.startswith('-')}{scenario_file}{runs}",
        "lagShares": series(counts / max(1.0, counts.sum())),
        "exponent": exponent if theory_holds else None,
        "delay": blueprint.scenario.channel.delay,
        "paths": run.paths,
        "costs": _cost_quantiles(run.folder),
    }


def write_report(runs: Sequence[str | Path] | str | Path, path: str | Path | None = None) -> Path:
    """Rebuild one run's report in its folder, or compare several runs in `path`."""
    folders = [Path(runs)] if isinstance(runs, str | Path) else [Path(run) for run in runs]
    if not folders:
        raise InputError("give the folder of at least one run")
    try:
        data = [_page_data(open_run(folder)) for folder in folders]
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"a summary.json lacks or garbles {error}. Remove it to rebuild it"
        ) from None
    # Inside a script element only "<" can do harm; users' text reaches the page as text nodes.
    embedded = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    styles = asset("uPlot.min.css") + asset("style.css")
    scripts = "\n".join(asset(name) for name in ("uPlot.iife.js", "charts.js", "report.js"))
    head, middle, tail = asset("report.html").split("/* filled in */")
    path = Path(path or (folders[0] / "report.html" if len(folders) == 1 else "comparison.html"))
    write_whole(path, f"{head}{styles}{middle}const RUNS = {embedded};\n{scripts}{tail}")
    return path
