"""What the plots of the user's signals show beside the runs: the limits and the wanted value."""

import math
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.limits import MAX_STEP
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.shapes import input_range
from treeloop.pages import series
from treeloop.records.events import setpoints
from treeloop.records.study_paths import StudyPaths
from treeloop.scoring.summary import Summary

_CLOSE_UP = 2.0  # times the usual settling
_WORTH_A_CLOSE_UP = 1 / 3  # of the run, at most


def limits_of(scenario: Scenario, kind: str) -> list[list[dict[str, Any]]]:
    """Return the limits of each state, output or input. A transfer function's output is a state."""
    plant = scenario.plant
    kind = "output" if plant.den and kind == "state" else kind
    return [limits(scenario, name) for name, (each, _) in plant.signals.items() if each == kind]


def limits(scenario: Scenario, name: str) -> list[dict[str, Any]]:
    """Return a signal's lines. A plot always has room for those that are required."""
    plant, dt = scenario.plant, scenario.plant.dt
    required = [each for each in scenario.require if each.signal == name]
    lines = [
        {"value": end, "from": each.steps(dt).start, "until": each.steps(dt).stop, "required": True}
        for each in required
        for end in filter(math.isfinite, each.range or ())
    ]
    kind, place = _place(scenario, name)
    ends: list[float] = []
    if kind == "input" and (ranges := input_range(plant)) is not None:
        ends = ranges[:, place].tolist()
    if kind == "state" and plant.state_limit:
        size = plant.state_limit[min(place, len(plant.state_limit) - 1)]
        ends = [-size, size]
    return lines + [{"value": end, "from": 0, "until": MAX_STEP, "required": False} for end in ends]


def _place(scenario: Scenario, name: str) -> tuple[str, int]:
    signals = scenario.plant.signals
    kind = signals[name][0]
    place = [other for other, (each, _) in signals.items() if each == kind].index(name)
    return "state" if scenario.plant.den and kind == "output" else kind, place


def _wanted(scenario: Scenario, name: str, steps: Floats) -> list[float | None] | None:
    (kind, place), states = _place(scenario, name), setpoints(scenario, steps)
    if states is None or kind == "input" or (kind == "output" and scenario.plant.D):
        return None
    return series(states[:, place] if kind == "state" else states @ scenario.plant.C[place])


def over_time(scenario: Scenario, summary: Summary, paths: StudyPaths) -> dict[str, Any]:
    """Return a study's plots, for the report's script."""
    known, steps = scenario.plant.signals, np.array(paths.step, np.float64)
    plots = [
        {
            **curves.model_dump(),
            "label": str(known[name][1]),
            "isInput": known[name][0] == "input",
            "wanted": _wanted(scenario, name, steps),
            "limits": limits(scenario, name),
            "closeUp": _close_up(scenario, summary, name),
        }
        for name, curves in paths.signals.items()
        if name in known
    ]
    return {"runs": paths.runs, "ofRuns": summary.runs, "step": paths.step, "plots": plots}


def _close_up(scenario: Scenario, summary: Summary, name: str) -> tuple[int, int] | None:
    """Return the steps around the first step of the set point, if they are a small part of all."""
    signal = (summary.signals or {}).get(name)
    if not (signal and signal.kind != "input" and signal.settling_s and signal.settling_s.median):
        return None
    changes = np.array(sorted(each.step for each in scenario.changes if each.setpoint), np.float64)
    before, after = (
        _wanted(scenario, name, steps.clip(0)) or () for steps in (changes - 1, changes)
    )
    moving = (step for step, old, new in zip(changes, before, after, strict=False) if old != new)
    first = int(next(moving, 0))
    length = math.ceil(_CLOSE_UP * signal.settling_s.median / scenario.plant.dt)
    if length > _WORTH_A_CLOSE_UP * summary.steps:
        return None
    return max(0, first - length // 10), first + length
