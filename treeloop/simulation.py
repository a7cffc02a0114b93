"""`simulate`: the live loop's own machines, in memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from common.arrays import Floats
from common.blueprint import Blueprint
from common.loading import DEFAULT_SCENARIO, to_toml
from treeloop.engine import play, playable
from treeloop.records.folder import check_free, claim, write_whole
from treeloop.records.ledger import Block, columns_of
from treeloop.records.recording import Recording
from treeloop.records.report import write_report
from treeloop.records.scores import Scores
from treeloop.records.summary import Summary, summarize, to_json
from treeloop.records.tables import RUN_HEADER, run_rows, write_csv
from treeloop.results import Result
from treeloop.scenarios import Overrides, Source, load
from treeloop.studies.batch import Progress, chunks_of, score_studies


def simulate(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    runs: int = 1,
    out: str | Path | None = None,
    workers: int | None = None,
) -> Result:
    """Run the loop in lockstep. Each of several `runs` draws new noise and a new code.

    Files are written only if `out` names a folder. A plant that diverges is a result, not an error.
    """
    blueprint = playable(load(scenario, overrides, steps=steps, seed=seed))
    folder = None
    if out is not None:
        check_free(Path(out))
        folder = claim(Path(out), blueprint.scenario.name)
    if runs != 1:
        summary, scores = simulate_many(blueprint, runs, folder, workers)
        return Result(blueprint.scenario, summary, scores["cost"], {}, folder)
    columns = columns_of(blueprint)
    tables: list[Floats] = [columns.blank(0)]
    summary, scores = simulate_one(blueprint, folder, lambda block: tables.append(block.table))
    return Result(
        blueprint.scenario, summary, scores["cost"], columns.view(np.vstack(tables)), folder
    )


def simulate_one(
    blueprint: Blueprint, folder: Path | None, on_block: Callable[[Block], object] | None = None
) -> tuple[Summary, Scores]:
    recording = Recording(blueprint, folder, on_block)
    return recording.close(play(blueprint, recording.add))


def simulate_many(
    blueprint: Blueprint,
    runs: int,
    folder: Path | None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> tuple[Summary, Scores]:
    scenario = blueprint.scenario
    runs_per_code = 1 if scenario.code.seed is None else runs
    chunks = chunks_of(blueprint, runs, runs_per_code, fast=False)
    if folder:
        write_whole(folder / "scenario.toml", to_toml(scenario))
    (scores,) = score_studies([chunks], workers, progress)
    summary = summarize(blueprint, scores, runs_per_code)
    if folder:
        write_csv(folder / "runs.csv", RUN_HEADER, run_rows(scenario, scores, runs_per_code))
        write_whole(folder / "summary.json", to_json(summary) + "\n")
        write_report([folder])
    return summary, scores
