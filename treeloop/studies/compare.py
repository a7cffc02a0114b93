"""The schemes side by side: the same n and k, the same noise, the same channel draws."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.planning.blueprint import Blueprint
from common.scenario.loading import DEFAULT_SCENARIO, to_toml
from common.streams import derive_seed
from treeloop.batch import Progress, chunks_of, score_studies, sharing
from treeloop.engine import playable
from treeloop.records.folder import check_free, claim, write_whole
from treeloop.records.scores import Scores
from treeloop.records.summary import FORMAT, Summary, quantile, summarize, to_json
from treeloop.records.tables import cell
from treeloop.scenarios import Overrides, Source, load
from treeloop.studies.sweep import write_summaries

# A name, the code, and the estimator. The baselines get our best estimator too.
SCHEMES = (
    ("source-aided", "tree", "source-aided"),
    ("kalman", "tree", "kalman"),
    ("ellipsoid", "tree", "ellipsoid"),
    ("hypercuboid", "tree", "hypercuboid"),
    ("block", "block", "source-aided"),
    ("repetition", "repetition", "source-aided"),
    ("uncoded", "uncoded", "source-aided"),
)
# Multiples of the derived bin width. Wider bins make a lost step less ambiguous.
_WIDTHS = {"tree": (1.0, 1.4, 2.0), "other": (0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 16.0)}
_PILOT_SHARE = 5
_log = logging.getLogger("treeloop")


def compare(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    runs: int = 200,
    steps: int | None = 100,
    seed: int | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Summary]:
    """A summary for each scheme, with its name under `scheme`.

    The source-aided schemes first try several bin widths on pilot runs with other seeds, and keep
    the one with the fewest divergences and then the lowest mean cost.
    """
    base = playable(load(scenario, overrides, steps=steps, seed=seed))
    if out is not None:
        check_free(Path(out))
    candidates = {name: _candidates(base, name, *scheme) for name, *scheme in SCHEMES}
    contests = {name: options for name, options in candidates.items() if len(options) > 1}
    pilot_runs, pilot_seed = max(20, runs // _PILOT_SHARE), derive_seed(base.seed, "pilot")
    pilots = [
        chunks_of(playable(load(option.scenario, seed=pilot_seed)), pilot_runs, 1, fast=False)
        for options in contests.values()
        for option in options
    ]
    chosen = {name: options[0] for name, options in candidates.items() if options}
    chunks_of(base, runs, 1, fast=False)  # refuses a bad count before any work
    tuning, final = len(pilots) * pilot_runs, len(chosen) * runs
    report = progress or (lambda done, total: None)
    tried = iter(score_studies(pilots, workers, lambda done, _: report(done, tuning + final)))
    for name, options in contests.items():
        merits = [_merit(next(tried)) for _ in options]
        chosen[name] = options[merits.index(min(merits))]
    per_code = sharing(base, runs, 1)
    studies = [chunks_of(blueprint, runs, per_code, fast=False) for blueprint in chosen.values()]
    scores = score_studies(studies, workers, lambda done, _: report(tuning + done, tuning + final))
    summaries = [
        {"scheme": name, "code": blueprint.scenario.code.kind, **summarize(blueprint, each)}
        for (name, blueprint), each in zip(chosen.items(), scores, strict=True)
    ]
    if out is not None:
        _write(claim(Path(out), base.scenario.name), base, summaries, scores)
    return summaries


def _candidates(base: Blueprint, name: str, code: str, estimator: str) -> list[Blueprint]:
    settings: dict[str, Any] = {"code.kind": code, "controller.estimator": estimator}
    settings |= {"quantizer.bin_width": None, "feedback.max_memory": None}
    if code != base.scenario.code.kind:
        settings["code.first_block"] = None
    try:
        derived = playable(load(base.scenario, settings))
        if estimator != "source-aided":
            return [derived]
        widths = np.array(derived.scenario.quantizer.bin_width)
        factors = _WIDTHS.get(code, _WIDTHS["other"])
        return [
            playable(load(derived.scenario, {"quantizer.bin_width": widths * f})) for f in factors
        ]
    except InputError as error:
        _log.warning("%s is left out: %s", name, error)
        return []


def _merit(scores: Scores) -> tuple[float, float]:
    costs = scores["cost"]
    diverged = float(scores["diverged"].sum())
    return diverged, quantile(costs, 0.5) if diverged else float(costs.mean())


def _write(
    folder: Path, base: Blueprint, summaries: list[Summary], scores: Sequence[Scores]
) -> None:
    from treeloop.studies.plots import plot_comparison

    write_whole(folder / "scenario.toml", to_toml(base.scenario))
    write_whole(folder / "summary.json", to_json({"format": FORMAT, "schemes": summaries}) + "\n")
    labels = [[summary["scheme"], cell(summary["bin_width"])] for summary in summaries]
    write_summaries(
        folder / "compare.csv", ["scheme", "bin_width"], labels, summaries, "decode_s_per_step"
    )
    plot_comparison(base, summaries, scores, folder / "compare.png")
