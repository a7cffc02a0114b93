"""report.html: one file that needs nothing else, for one run or for several side by side."""

import json
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.scenario.schema import Scenario
from treeloop.pages import asset, describe, glossary, series
from treeloop.pages.envelope import Envelope
from treeloop.pages.signal_plots import limits_of, over_time
from treeloop.records.events import Event, events_of, read_failures, runaway, setpoints
from treeloop.records.folder import write_whole
from treeloop.records.stored_run import StoredRun, open_run
from treeloop.records.study_paths import read_paths
from treeloop.records.tables import read_runs
from treeloop.scoring.columns import main_signals, to_show
from treeloop.scoring.scores import Stages, Tally
from treeloop.scoring.summary import Summary
from treeloop.theory import applies_to
from treeloop.wording.cautions import cautions
from treeloop.wording.figures import figures, other_costs
from treeloop.wording.requirements import requirement_rows
from treeloop.wording.signals import signal_header, signal_rows
from treeloop.wording.verdict import headline, tone

_MOST_EVENTS = 2000
_DERIVED = ("cost", "perfect", "penalty", "floor", "norm")


RepeatCheck = Callable[[StoredRun], bool | None]
"""Whether simulating the run's scenario gives the run again; None if that was not found out."""


def all_events(scenario: Scenario, summary: Summary, folder: Path | None) -> list[Event]:
    events = events_of(scenario, summary.steps + 1) + (read_failures(folder) if folder else [])
    if summary.runaway_step is not None:
        events.append(runaway(summary.runaway_step))
    return sorted(events, key=lambda event: event.step)


@np.errstate(all="ignore")
def _so_far(tally: Tally, table: Floats) -> Floats:
    """Return, up to each step: the mean cost, a perfect link's, the penalty and the floor."""
    before, steps = [tally.figures[name] for name in Stages._fields], tally.figures["steps"]
    sums = Stages(*(before + np.column_stack(tally.add(table)).cumsum(axis=0)).T)
    counts, perfect = steps + 1 + np.arange(len(table)), sums.perfect_weighted_cost
    means = [sums.cost / counts, sums.perfect_link_cost / counts]
    return np.column_stack([*means, sums.weighted_cost / perfect, sums.floor_cost / perfect])


def _paths(run: StoredRun) -> tuple[dict[str, Any], bool]:
    """Return what the plots over time show, and whether the run was live."""
    tally = run.blueprint and Tally(run.blueprint, users_classes=False)
    plant = run.scenario.plant
    envelope = Envelope(run.columns.layout.width + len(_DERIVED))
    for table in run.steps():
        norm = np.linalg.norm(to_show(plant, run.columns.view(table))["x"], axis=1)
        so_far = _so_far(tally, table) if tally else np.full((len(table), 4), np.nan)
        envelope.add(table[:, 0], np.column_stack([table, so_far, norm]))
    steps, values = envelope.points()
    rows, targets = to_show(plant, run.columns.view(values)), setpoints(run.scenario, steps)
    paths = {
        "step": steps.tolist(),
        "bucketSteps": envelope.bucket_steps,
        **{name: list(map(series, rows[name].T)) for name in ("x", "xhat", "y", "u")},
        **{name: series(rows[name]) for name in ("lag", "encoder_memory", "news_age")},
        **dict(zip(_DERIVED, map(series, values.T[-len(_DERIVED) :]), strict=True)),
        "setpoint": None if targets is None else [series(each) for each in targets.T],
    }
    if run.scenario.plant.external:
        paths |= {name: [None] * len(steps) for name in ("perfect", "penalty", "floor")}
    took_time = bool((rows["latency_s"] != 0).any())  # in memory, a command takes none at all
    return paths, took_time or run.scenario.clock.mode != "lockstep"


def _cost_quantiles(folder: Path) -> dict[str, Any] | None:
    if not (folder / "runs.csv").exists():
        return None
    costs = np.sort(read_runs(folder, "cost"))
    ranks = np.unique(np.linspace(0, len(costs) - 1, min(len(costs), 500)).astype(int))
    ranks = ranks[np.isfinite(costs[ranks]) & (costs[ranks] > 0)]
    return {"cost": series(costs[ranks]), "share": series((ranks + 1) / len(costs))}


def _repeat(run: StoredRun, is_live: bool, check: RepeatCheck | None) -> tuple[str | None, str]:
    """Return the command that is known to repeat the run, or None, and a note about that."""
    scenario, summary, notes = run.scenario, run.summary, []
    if scenario.plant.external:
        return None, "An outside device was the plant, so no command repeats this run."
    if run.own_summary is None:
        return None, "The recording was cut short, so no command is known to repeat this run."
    if not scenario.steps:
        return None, "The run ended before its first step, so there is nothing to repeat."
    if run.blueprint is None:
        return None, "This treeloop refuses the scenario, and `treeloop simulate` says why."
    if run.is_migrated and summary.runs > 1:
        notes.append("Another version of treeloop made these runs, so the figures may differ.")
    elif run.is_migrated or is_live:
        repeats = check(run) if check else None
        if repeats is None:
            return None, (
                "It is not known whether simulating this run's scenario repeats it. "
                "`treeloop report` tries that for two minutes, unless the scenario names classes."
            )
        if not repeats:
            cause = (
                "The scenario does not hold failures of nodes, nor what the monitor did not hear."
            )
            if run.is_migrated:
                cause = "Another version of treeloop made this one."
            return None, f"Simulating this run's scenario was tried, and gives another run. {cause}"
        notes.append("This was tried: it gives the same states and inputs.")
    if summary.verdict == "stopped":
        notes.append("It ends where this run was stopped.")
    if scenario.has_classes:
        notes.append("Your classes must be unchanged, and draw no random numbers of their own.")
    file = (Path(run.folder.resolve().name) / "scenario.toml").as_posix()
    runs = f" --runs {summary.runs}" if summary.runs > 1 else ""
    file = shlex.quote(f"./{file}" if file.startswith("-") else file)
    return f"treeloop simulate {file}{runs}", " ".join(notes)


def _scheme(run: StoredRun) -> dict[str, Any]:
    """Return the scheme's description, and what theory says of its lag."""
    blueprint, scenario = run.blueprint, run.scenario
    if blueprint is None:
        code = f"{scenario.code.kind} code, n = {run.summary.n}, k = {run.summary.k}"
        return {"scheme": f"{scenario.channel.kind} · {code}", "exponent": None, "delay": 0}
    exponent = blueprint.n * blueprint.channel.anytime_exponent(blueprint.k / blueprint.n)
    steady = not (scenario.changes or scenario.channel.outages)
    theory_holds = steady and applies_to(blueprint.scenario) and 0 < exponent < np.inf
    return {
        "scheme": describe(blueprint),
        "exponent": exponent if theory_holds else None,
        "delay": -(-blueprint.forward.lateness[0] // blueprint.every),
    }


def _own_outputs(scenario: Scenario) -> list[tuple[int, str]]:
    """Return the place and the label of each output that no state's plot stands for."""
    plant, main = scenario.plant, main_signals(scenario)
    required = {each.signal for each in scenario.require}
    outputs = [label for kind, label in plant.signals.values() if kind == "output"]
    return [
        (place, str(label))
        for place, label in enumerate(() if plant.den else outputs)
        if label.name in (main if plant.output_names else required)
    ]


def _page_data(run: StoredRun, check: RepeatCheck | None) -> dict[str, Any]:
    """Return all that the report's script shows of one run."""
    summary, scenario = run.summary, run.scenario
    counts = np.array(summary.lag_counts, dtype=np.float64)
    paths, is_live = _paths(run) if (run.folder / "steps.csv").exists() else (None, False)
    command, repeat_note = _repeat(run, is_live, check)
    events, study = all_events(scenario, summary, run.folder), read_paths(run.folder)
    return {
        "name": scenario.name,
        "folder": run.folder.resolve().name,
        **_scheme(run),
        "labels": list(map(str, scenario.plant.states)),
        "inputLabels": list(map(str, scenario.plant.inputs)),
        "verdict": headline(summary),
        "tone": tone(summary),
        "events": [event.model_dump() for event in events[:_MOST_EVENTS]],
        "eventCount": len(events),
        "requirements": requirement_rows(summary),
        "signalHeader": signal_header(summary),
        "signalRows": signal_rows(summary),
        "sendsFloats": summary.sends_floats,
        "limits": {kind: limits_of(scenario, kind) for kind in ("state", "output", "input")},
        "outputs": _own_outputs(scenario),
        "overTime": study and over_time(scenario, summary, study),
        "figures": figures(summary),
        "otherCosts": other_costs(summary),
        "cautions": cautions(summary),
        "command": command,
        "worstSeed": str(summary.worst_run.seed) if study and summary.worst_run else None,
        "repeatNote": repeat_note,
        "lagShares": series(counts / max(1.0, counts.sum())),
        "every": summary.every,
        "dt": scenario.plant.dt,
        "paths": paths,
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
    data = [_page_data(open_run(folder), check) for folder in folders]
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
