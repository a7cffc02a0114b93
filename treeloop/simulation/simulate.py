"""`simulate`: the live loop's own machines, in memory."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import override
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.delays import delay_warnings
from treeloop.common.planning.sizing.zooming import DEVIATIONS
from treeloop.pages.report import write_report
from treeloop.records.folder import check_free, claim, write_scenario, write_summary
from treeloop.records.recording import Recording
from treeloop.records.study_paths import write_paths
from treeloop.records.tables import rows_of, run_columns, write_csv
from treeloop.results import Result
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.columns import columns_of
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import summarize
from treeloop.scoring.summary import Summary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.effort import until_decided, usual_runs
from treeloop.simulation.engine import play, playable
from treeloop.simulation.over_time import study_paths, watch_of

_KERNEL_FROM_STEPS = 5000  # a smaller study is over before the kernel has loaded


def simulate(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    runs: int | Literal["auto"] = 1,
    out: str | Path | None = None,
    workers: int | None = None,
    whole_trace: bool = False,
) -> Result:
    """Run the loop in memory, and return its `Result`. A plant that diverges is no error.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        steps, seed: short for overriding these two keys.
        runs: how many times to run it. Each run draws new noise and a new code. "auto" makes 200,
            or fewer long ones, and then as many as it takes to decide the requirements.
        out: a folder to save the run in. Without it, no file is written.
        workers: the number of processes; by default one for each core.
        whole_trace: run as many steps as the scenario's measured log lasts.

    >>> result = simulate("three-state", {"channel.p": 0.2}, steps=50)
    >>> result.x.shape, result.summary["diverged"]
    ((50, 3), 0)
    """
    given = load(scenario, overrides, steps=steps, seed=seed)
    blueprint = playable(given, whole_trace)
    place = None if out is None else Path(out)
    if place:
        check_free(place)
    warn_of_narrow_bins(blueprint)
    for warning in delay_warnings(given, blueprint):
        logging.getLogger("treeloop").warning(warning)
    if runs != 1:
        scores = simulate_many(blueprint, runs, workers, is_recorded=bool(place))
        folder = place and claim(place, blueprint.scenario.name)
        summary = record_many(blueprint, scores, folder)
        sharing = batch.sharing(blueprint, len(scores), 1)
        by_run = partial(run_columns, blueprint.scenario, scores, sharing)
        return Result(blueprint.scenario, summary, scores["cost"], {}, folder, by_run)
    folder, columns = place and claim(place, blueprint.scenario.name), columns_of(blueprint)
    tables: list[Floats] = [columns.blank(0)]
    recording = Recording(blueprint, folder, lambda block: tables.append(block.table))
    summary, scores = recording.close(play(blueprint, recording.add))
    if folder:
        write_report([folder])
    return Result(
        blueprint.scenario, summary, scores["cost"], columns.view(np.vstack(tables)), folder
    )


def warn_of_narrow_bins(blueprint: Blueprint) -> None:
    """Warn if the given bins are too narrow, as after raising the noise of a saved scenario."""
    scheme = blueprint.as_planned() if blueprint.tracker and not blueprint.unambiguous else None
    if scheme:
        # Spans of four deviations are meant to be overrun now and then.
        spans = scheme.quantizer.spans / (2 * DEVIATIONS * scheme.quantizer.deviations[0])
        if spans.min() > 0.9 and (spans.min() < 1.5 or not blueprint.model.bounded):
            return
        harm = "it will be overrun, and have to zoom out"
    elif blueprint.code_traits.has_memory and not blueprint.unambiguous:
        harm = "a bin can be mistaken for good"
    else:
        return
    logging.getLogger("treeloop").warning(
        "quantizer.bin_width is narrower than the noise bounds need, so %s. `%s` derives it again",
        harm,
        override("quantizer", None),
    )


def simulate_many(
    blueprint: Blueprint,
    runs: int | Literal["auto"],
    workers: int | None = None,
    progress: Progress | None = None,
    is_recorded: bool = False,
) -> Scores:
    """Return the scores of a study, which has its `paths` if it `is_recorded`."""
    first = usual_runs(blueprint) if runs == "auto" else runs
    batch.check_runs(first)
    watch = watch_of(blueprint) if is_recorded else None
    fast = runs == "auto" or _is_for_the_kernel(blueprint, first)

    def score(some: range) -> list[Scores]:
        chunks = batch.further_runs(blueprint, some, fast)
        watched = [replace(chunk, watch=watch) for chunk in chunks]
        return batch.score_studies([watched], workers, progress)

    batch.warn_of_the_engine([blueprint] if fast else [])
    studies = until_decided([blueprint], first, score) if runs == "auto" else score(range(first))
    batch.warn_of_slow_runs(studies)
    return studies[0]


def _is_for_the_kernel(blueprint: Blueprint, runs: int) -> bool:
    return runs * blueprint.steps >= _KERNEL_FROM_STEPS


def record_many(blueprint: Blueprint, scores: Scores, folder: Path | None) -> Summary:
    scenario, runs_per_code = blueprint.scenario, batch.sharing(blueprint, len(scores), 1)
    summary = summarize(blueprint, scores, runs_per_code)
    if folder:
        columns = run_columns(scenario, scores, runs_per_code)
        write_scenario(folder / "scenario.toml", scenario)
        write_csv(folder / "runs.csv", list(columns), rows_of(columns, list(columns)))
        write_summary(folder, summary.to_dict())
        assert summary.worst_run is not None
        in_kernel = _is_for_the_kernel(blueprint, len(scores))
        write_paths(folder, study_paths(blueprint, scores, summary.worst_run.run, in_kernel))
        write_report([folder])
    return summary
