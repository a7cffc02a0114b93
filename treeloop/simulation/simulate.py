"""`simulate`: the live loop's own machines, in memory."""

import logging
from numbers import Integral
from pathlib import Path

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
from treeloop.records.tables import RUN_HEADER, run_rows, write_csv
from treeloop.results import Result
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.columns import columns_of
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import summarize
from treeloop.scoring.summary import Summary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import play, playable

_KERNEL_FROM_STEPS = 5000  # a smaller study is over before the kernel has loaded


def simulate(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    runs: int = 1,
    out: str | Path | None = None,
    workers: int | None = None,
    whole_trace: bool = False,
) -> Result:
    """Run the loop in memory, and return its `Result`. A plant that diverges is no error.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        steps, seed: short for overriding these two keys.
        runs: how many times to run it. Each run draws new noise and a new code.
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
        scores = simulate_many(blueprint, runs, workers)
        folder = place and claim(place, blueprint.scenario.name)
        summary = record_many(blueprint, scores, folder)
        return Result(blueprint.scenario, summary, scores["cost"], {}, folder)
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
    blueprint: Blueprint, runs: int, workers: int | None = None, progress: Progress | None = None
) -> Scores:
    fast = isinstance(runs, Integral) and runs * blueprint.steps >= _KERNEL_FROM_STEPS
    chunks = batch.chunks_of(blueprint, runs, batch.sharing(blueprint, runs, 1), fast)
    batch.warn_of_the_engine([blueprint] if fast else [])
    studies = batch.score_studies([chunks], workers, progress)
    batch.warn_of_slow_runs(studies)
    return studies[0]


def record_many(blueprint: Blueprint, scores: Scores, folder: Path | None) -> Summary:
    scenario, runs_per_code = blueprint.scenario, batch.sharing(blueprint, len(scores), 1)
    summary = summarize(blueprint, scores, runs_per_code)
    if folder:
        write_scenario(folder / "scenario.toml", scenario)
        write_csv(folder / "runs.csv", RUN_HEADER, run_rows(scenario, scores, runs_per_code))
        write_summary(folder, summary.to_dict())
        write_report([folder])
    return summary
