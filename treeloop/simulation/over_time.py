"""What a study's report draws: a band of its first runs, the worst run and the perfect link."""

import warnings
from dataclasses import replace

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.errors import TreeloopError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.pages import series
from treeloop.records.study_paths import SignalPaths, StudyPaths
from treeloop.scoring.columns import main_signals
from treeloop.scoring.scores import Scores
from treeloop.scoring.signals.responses import Watch
from treeloop.simulation.batch import further_runs, score_chunk
from treeloop.simulation.without_link import without_link

_BAND_RUNS = 200
_MOST_SIGNALS = 12
_EVEN_POINTS = 1000
_CLOSE_UPS, _CLOSE_UP_POINTS = 4, 400  # the points crowd after each of the first few changes
_PARTS = 200  # of the worst run, each of which keeps its lowest and its highest point


def watch_of(blueprint: Blueprint) -> Watch:
    scenario, last = blueprint.scenario, blueprint.steps - 1
    names = list(scenario.plant.signals)
    places = tuple(names.index(name) for name in main_signals(scenario)[:_MOST_SIGNALS])
    changes = sorted({0, *(each.step for each in scenario.changes)})[:_CLOSE_UPS]
    after = np.geomspace(1, last + 1, _CLOSE_UP_POINTS) - 1
    steps = np.hstack([np.linspace(0, last, _EVEN_POINTS), *(step + after for step in changes)])
    return Watch(_BAND_RUNS, places, tuple(sorted({min(round(step), last) for step in steps})))


def study_paths(blueprint: Blueprint, scores: Scores, worst: int, in_kernel: bool) -> StudyPaths:
    """Return the paths of runs that were made under `watch_of`. The `worst` is run again."""
    watch = watch_of(blueprint)
    own = _whole_path(blueprint, worst, watch, in_kernel)
    try:
        perfect = _whole_path(without_link(blueprint), worst, watch, in_kernel)
    except TreeloopError:  # a user's class that fails only there
        perfect = np.full_like(own, np.nan)
    steps = np.union1d(watch.steps, _peaks(own))
    with warnings.catch_warnings(action="ignore"):  # of steps that no run has reached
        band = np.nanquantile(list(scores.paths.values()), [0.05, 0.5, 0.95], axis=0)
    names, signals = list(blueprint.scenario.plant.signals), {}
    for row, place in enumerate(watch.signals):
        curves = [np.interp(steps, watch.steps, each) for each in band[:, row]]
        curves += [own[row, steps], perfect[row, steps]]
        by_name = zip(SignalPaths.model_fields, map(series, curves), strict=True)
        signals[names[place]] = SignalPaths(**dict(by_name))
    return StudyPaths(runs=len(scores.paths), step=steps.tolist(), signals=signals)


def _whole_path(blueprint: Blueprint, run: int, watch: Watch, in_kernel: bool) -> Floats:
    whole = Watch(run + 1, watch.signals, tuple(range(blueprint.steps)))
    (chunk,) = further_runs(blueprint, range(run, run + 1), in_kernel)
    return score_chunk(replace(chunk, watch=whole)).paths[run]


def _peaks(path: Floats) -> Integers:
    """Return the steps of each signal's extremes in each part, and its last before a fall."""
    reached = int((~np.isnan(path)).any(axis=0).sum())
    found = [max(reached - 1, 0)]
    for part in filter(len, np.array_split(np.arange(reached), _PARTS)):
        found += [*part[path[:, part].argmin(axis=1)], *part[path[:, part].argmax(axis=1)]]
    return np.array(found)
