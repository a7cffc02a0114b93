"""report.html: one file that needs nothing else, for one run or for several side by side."""

import json
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.protocol.messages import Outcome
from treeloop.common.scenario.loading import load
from treeloop.common.scenario.schema import Scenario
from treeloop.pages import asset, describe, glossary, series
from treeloop.pages.envelope import Envelope
from treeloop.records import wording
from treeloop.records.events import Event, events_of, read_failures, runaway, setpoints
from treeloop.records.folder import read_steps, read_summary, write_whole
from treeloop.scoring.columns import columns_of
from treeloop.scoring.gaps import as_reported
from treeloop.scoring.scores import Stages, Tally
from treeloop.scoring.summary import Summary, run_summary
from treeloop.theory import applies_to

_MOST_EVENTS = 2000
_DERIVED = ("cost", "perfect", "penalty", "floor", "norm")


@dataclass(frozen=True)
class Recorded:
    folder: Path
    blueprint: Blueprint
    summary: Summary
    paths: dict[str, Any] | None  # what the plots over time show
    live: bool = False
    whole: bool = True  # False if a crash cut the recording short


RepeatCheck = Callable[[Recorded], bool | None]
"""Whether simulating the run's scenario gives the run again; None if that was not found out."""


def all_events(scenario: Scenario, summary: Summary, folder: Path | None) -> list[Event]:
    events = events_of(scenario, summary["steps"] + 1) + (read_failures(folder) if folder else [])
    if summary.get("runaways"):
        events.append(runaway(summary["runaway_step"]))
    return sorted(events, key=lambda event: event.step)


@np.errstate(all="ignore")
def _so_far(tally: Tally, table: Floats) -> Floats:
    """Return, up to each step: the mean cost, a perfect link's, the penalty and the floor."""
    before, steps = [tally.figures[name] for name in Stages._fields], tally.figures["steps"]
    sums = Stages(*(before + np.column_stack(tally.add(table)).cumsum(axis=0)).T)
    counts, perfect = steps + 1 + np.arange(len(table)), sums.perfect_weighted_cost
    means = [sums.cost / counts, sums.perfect_link_cost / counts]
    return np.column_stack([*means, sums.weighted_cost / perfect, sums.floor_cost / perfect])


def open_run(folder: Path) -> Recorded:
    """Read a run's folder, also one that a crash left with rows but no summary."""
    if (folder / "compare.csv").exists() or (folder / "chunks").exists():
        raise InputError(f"{folder} holds a study, whose plots are its report. Give a run's folder")
    if not (folder / "scenario.toml").is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no scenario.toml")
    blueprint, summary = (
        resolve(load(folder / "scenario.toml"), run_classes=False),
        read_summary(folder),
    )
    if summary is not None and not (folder / "steps.csv").exists():
        return Recorded(folder, blueprint, summary, None)
    columns, tally = columns_of(blueprint), Tally(blueprint, users_classes=False)
    envelope = Envelope(columns.layout.width + len(_DERIVED))
    for table in read_steps(folder / "steps.csv", columns):
        norm = np.linalg.norm(columns.view(table)["x"], axis=1)
        envelope.add(table[:, 0], np.column_stack([table, _so_far(tally, table), norm]))
    whole = summary is not None
    if summary is None:
        cause = "the recording was cut short, and has no summary of its own"
        outcome = Outcome(verdict="stopped", steps=tally.next_step, elapsed_s=0.0, cause=cause)
        summary = run_summary(blueprint, tally.scores(outcome.steps, False, 0.0), outcome)
        summary |= as_reported(summary, tally)
    steps, values = envelope.points()
    rows, targets = columns.view(values), setpoints(blueprint.scenario, steps)
    paths = {
        "step": steps.tolist(),
        "bucketSteps": envelope.bucket_steps,
        **{name: [series(each) for each in rows[name].T] for name in ("x", "xhat", "u")},
        **{name: series(rows[name]) for name in ("lag", "encoder_memory")},
        **dict(zip(_DERIVED, map(series, values.T[-len(_DERIVED) :]), strict=True)),
        "setpoint": None if targets is None else [series(each) for each in targets.T],
    }
    if blueprint.scenario.plant.external:
        paths |= {name: [None] * len(steps) for name in ("perfect", "penalty", "floor")}
    # In memory, a command takes no time at all.
    live = not blueprint.lockstep or bool((rows["latency_s"] != 0).any())
    return Recorded(folder, blueprint, summary, paths, live, whole)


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


def _repeat(run: Recorded, check: RepeatCheck | None) -> tuple[str | None, str]:
    """Return the command that is known to repeat the run, or None, and a note about that."""
    scenario, summary, notes = run.blueprint.scenario, run.summary, []
    if scenario.plant.external:
        return None, "An outside device was the plant, so no command repeats this run."
    if not run.whole:
        return None, "The recording was cut short, so no command is known to repeat this run."
    if not scenario.steps:
        return None, "The run ended before its first step, so there is nothing to repeat."
    # An earlier release, whose summary has no penalty, had other reasons to end a run.
    if run.live or (run.paths and "penalty" not in summary):
        repeats = check(run) if check else None
        if repeats is None:
            return None, (
                "It is not known whether simulating this run's scenario repeats it. "
                "`treeloop report` tries that for two minutes, unless the scenario names classes."
            )
        if not repeats:
            return None, (
                "Simulating this run's scenario was tried, and gives another run. The "
                "scenario does not hold failures of nodes, nor what the monitor did not hear."
            )
        notes.append("This was tried: it gives the same states and inputs.")
    if summary.get("verdict") == "stopped":
        notes.append("It ends where this run was stopped.")
    if scenario.has_classes:
        notes.append("Your classes must be unchanged, and draw no random numbers of their own.")
    file = (Path(run.folder.resolve().name) / "scenario.toml").as_posix()
    runs = f" --runs {summary['runs']}" if summary["runs"] > 1 else ""
    file = shlex.quote(f"./{file}" if file.startswith("-") else file)
    return f"treeloop simulate {file}{runs}", " ".join(notes)


def _page_data(run: Recorded, check: RepeatCheck | None) -> dict[str, Any]:
    """Return all that the report's script shows of one run."""
    summary, blueprint = run.summary, run.blueprint
    counts = np.array(summary["lag_counts"], dtype=np.float64)
    exponent = blueprint.n * blueprint.channel.anytime_exponent(blueprint.k / blueprint.n)
    steady = not (blueprint.scenario.changes or blueprint.scenario.channel.outages)
    theory_holds = steady and applies_to(blueprint.scenario) and 0 < exponent < np.inf
    command, repeat_note = _repeat(run, check)
    events = all_events(blueprint.scenario, summary, run.folder)
    return {
        "name": blueprint.scenario.name,
        "folder": run.folder.resolve().name,
        "scheme": describe(blueprint),
        "labels": blueprint.scenario.plant.state_labels,
        "verdict": wording.headline(summary),
        "tone": wording.tone(summary),
        "events": [event.model_dump() for event in events[:_MOST_EVENTS]],
        "eventCount": len(events),
        "figures": wording.figures(summary),
        "otherCosts": wording.other_costs(summary),
        "cautions": wording.cautions(summary),
        "command": command,
        "repeatNote": repeat_note,
        "lagShares": series(counts / max(1.0, counts.sum())),
        "exponent": exponent if theory_holds else None,
        "every": blueprint.every,
        "dt": blueprint.scenario.plant.dt,
        "delay": -(-blueprint.forward.lateness[0] // blueprint.every),
        "paths": run.paths,
        "costs": _cost_quantiles(run.folder),
    }


def write_report(
    runs: Sequence[str | Path] | str | Path,
    path: str | Path | None = None,
    check: RepeatCheck | None = None,
) -> Path:
    """Write the report, and return its path. Without `check`, a live run gets no repeat command."""
    folders = [Path(runs)] if isinstance(runs, str | Path) else [Path(run) for run in runs]
    if not folders:
        raise InputError("give the folder of at least one run")
    try:
        data = [_page_data(open_run(folder), check) for folder in folders]
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"a summary.json lacks or garbles {error}. Remove it to rebuild it"
        ) from None
    # Inside a script element only "<" can do harm; users' text reaches the page as text nodes.
    embedded, terms = (
        json.dumps(each, separators=(",", ":")).replace("<", "\\u003c")
        for each in (data, glossary())
    )
    styles = asset("uPlot.min.css") + asset("style.css")
    scripts = "\n".join(asset(name) for name in ("uPlot.iife.js", "charts.js", "report.js"))
    head, middle, tail = asset("report.html").split("/* filled in */")
    path = Path(path or (folders[0] / "report.html" if len(folders) == 1 else "comparison.html"))
    constants = f"const RUNS = {embedded};\nconst TERMS = {terms};\n"
    write_whole(path, f"{head}{styles}{middle}{constants}{scripts}{tail}")
    return path
