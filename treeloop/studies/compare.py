"""The schemes side by side, each at its best within the same n, under the same law and draws."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from common.errors import InputError
from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.planning.pilot import ModelErrors
from common.planning.resolution import after_pilot
from common.planning.sizing.families import TooFewBits
from common.scenario.kinds import CODES, ESTIMATORS
from common.scenario.loading import DEFAULT_SCENARIO
from common.scenario.schema import Scenario
from common.scenario.time_keys import with_wait
from common.streams import derive_seed
from treeloop.records.folder import check_free, claim, write_scenario, write_summary
from treeloop.records.tables import cell
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.scores import Scores
from treeloop.scoring.summary import FORMAT, Summary, paired_ratio, summarize
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import playable
from treeloop.studies.summary_table import write_summaries
from treeloop.studies.tuning import beats, tuned
from treeloop.studies.variants import resolved, variant
from treeloop.studies.wording import conclusion

# A name, the code and the estimator: the tree code with each estimator, and then each baseline,
# from the most elaborate to the simplest. The baselines get our best estimator. Without parity,
# k can exceed what that estimator takes, so the planner is left to choose.
SCHEMES = [
    (name, "tree", name) for name, kind in reversed(ESTIMATORS.items()) if not kind.holds
] + [
    (name, name, "source-aided" if code.least_parity else None)
    for name, code in reversed(CODES.items())
    if not code.has_memory and not code.sends_floats
]
_FLOAT_BITS = (32, 16)  # that plain packets are tried with: 64 would gain nothing
_PILOT_SHARE = 5  # a pilot has a fifth of the runs, since each scheme has up to a dozen rivals
_FEWEST_PILOT_RUNS = 20  # with fewer, the standard error of a gain is itself too uncertain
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
    """Run each code and estimator at its best on the same draws, and return their summaries.

    Each summary has the scheme's name under `scheme`, and `best` is true for one of them. All keep
    the scenario's n, law and kind of first block. Each gets its own k, quantizer and bins, from
    the planner and from pilot runs with other seeds. Plain packets take part if they fit into n.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        runs: how many runs each scheme gets.
        steps: the length of a run. None keeps the scenario's.
        seed: short for overriding that key.
        out: a folder to write to. Without it, no file is written.
        workers: the number of processes; by default one for each core.
        progress: called now and then with the number of runs done, and their total.

    >>> summaries = compare("scalar", runs=20, steps=30, workers=1)
    >>> sum(summary["best"] for summary in summaries), summaries[-1]["scheme"]
    (1, 'uncoded')
    """
    given = load(scenario, overrides, steps=steps, seed=seed)
    base = own_scheme(given)
    if out is not None:
        check_free(Path(out))
    given = given.model_copy(update={"clock": base.scenario.clock})
    given = _with_one_filter(given, base)
    batch.chunks_of(base, runs, 1, fast=False)  # refuses a bad count before any work
    _warn_if_cut_short(given)
    planned = _planned(given, base.n)
    batch.warn_of_the_engine(planned.values())
    runner = _Runner(runs * len(planned), workers, progress)
    pilot_runs = max(_FEWEST_PILOT_RUNS, runs // _PILOT_SHARE)
    chosen = tuned(given, list(planned.values()), lambda each: runner.pilot(each, pilot_runs))
    scores = runner.final(chosen, runs)
    batch.warn_of_slow_runs(scores)
    summaries = [
        {"scheme": name, "code": blueprint.scenario.code.kind, **summarize(blueprint, each)}
        for name, blueprint, each in zip(planned, chosen, scores, strict=True)
    ]
    _rank(summaries, scores)
    if out is not None:
        _write(claim(Path(out), given.name), base, chosen, summaries, scores)
    return summaries


def own_scheme(given: Scenario) -> Blueprint:
    """Return the scenario's own blueprint, which fixes n. With too few bits, try it uncoded."""
    try:
        return playable(given)
    except TooFewBits as error:
        try:
            return playable(variant(given, given.code.n, code="uncoded" if given.code.n else None))
        except InputError:
            raise error from None


def _planned(given: Scenario, n: int) -> dict[str, Blueprint]:
    planned = {}
    for name, code, estimator in SCHEMES:
        try:
            planned[name] = playable(variant(given, n, code=code, estimator=estimator))
        except InputError as error:
            _log.warning("%s is left out: %s", name, error)
    holds = given.controller.estimator if given.controller.traits.holds else None
    if holds and (held := resolved(variant(given, n, code="tree", estimator=holds))):
        planned[holds] = held
    # Beside plain packets that are held, the same with a filter show what is the code's gain.
    rows = {"plain-kalman": None, "plain": holds} if holds else {"plain": None}
    for name, estimator in rows.items():
        if packets := _plain(given, n, estimator):
            planned[name] = packets
    if not planned:
        raise InputError(f"code.n: no scheme can run this plant on {n} bits. Use more")
    return planned


def _warn_if_cut_short(given: Scenario) -> None:
    """Say if the runs, which are short by default, end before the scenario's last change."""
    last = max((change.step for change in given.changes), default=-1)
    if last >= given.steps:
        _log.warning(
            "runs of %d steps end before the change at step %d. Raise the steps to include it",
            given.steps,
            last,
        )


def _with_one_filter(given: Scenario, base: Blueprint) -> Scenario:
    """Return the scenario with one wait and one pilot's errors for every scheme."""
    piloted, given = base.scenario, with_wait(given, base.scenario.controller.wait_s)
    if piloted.controller.model_error is None:
        piloted = after_pilot(variant(given, None, code="tree"))
    return ModelErrors.of(piloted).given_to(given)


def _plain(given: Scenario, n: int, estimator: str | None) -> Blueprint | None:
    """Return the scenario's own plain packets, or else the widest floats that fit into n."""
    scenario = variant(given, n, code="plain", estimator=estimator)
    if given.code.traits.sends_floats:
        return resolved(scenario)
    fitting = (
        resolved(load(scenario, {"code.float_bits": bits, "code.n": n})) for bits in _FLOAT_BITS
    )
    return next(filter(None, fitting), None)


class _Runner:
    """Counts the runs of all stages as one. The total grows as rivals come up."""

    def __init__(self, final_runs: int, workers: int | None, progress: Progress | None) -> None:
        self._done, self._total = 0, final_runs
        self._workers, self._progress = workers, progress

    def pilot(self, blueprints: Sequence[Blueprint], runs: int) -> list[Scores]:
        self._total += runs * len(blueprints)
        reseeded = [
            playable(each.scenario.model_copy(update={"seed": derive_seed(each.seed, "pilot")}))
            for each in blueprints
        ]
        return self.final(reseeded, runs)

    def final(self, blueprints: Sequence[Blueprint], runs: int) -> list[Scores]:
        def report(done: int, _: int) -> None:
            if self._progress:
                self._progress(self._done + done, self._total)

        studies = [batch.study_of(each, codes=runs, runs=1) for each in blueprints]
        scores = batch.score_studies(studies, self._workers, report)
        self._done += runs * len(blueprints)
        return scores


def _rank(summaries: list[Summary], scores: Sequence[Scores]) -> None:
    """Mark the scheme that loses the fewest plants and then costs least, and compare the others.

    A tie goes to the simplest baseline, or else to the first of the tree code's rows.
    """

    def merit(place: int) -> tuple[float, ...]:
        summary = summaries[place]
        costs = (summary[key] for key in ("weighted_cost", "penalty_median", "cost_median"))
        return summary["diverged"], *(math.inf if cost is None else cost for cost in costs)

    def ties(place: int) -> bool:
        slack = policy.TIE if beats(scores[cheapest], scores[place]) else policy.TIE_BY_LUCK
        return merit(place) <= (least[0], slack * least[1], *least[2:])

    cheapest = min(places := range(len(summaries)), key=merit)
    least = merit(cheapest)
    tied = list(filter(ties, places))
    best = tied[0] if CODES[summaries[tied[-1]]["code"]].has_memory else tied[-1]
    for place, (summary, each) in enumerate(zip(summaries, scores, strict=True)):
        ratio = paired_ratio(each["weighted_cost"], scores[best]["weighted_cost"], 1)[0]
        summary |= {"best": place == best, "over_best": ratio, "beaten": beats(scores[best], each)}


def to_dict(summaries: list[Summary]) -> Summary:
    """Return what `treeloop compare --json` prints."""
    return {"format": FORMAT, "conclusion": conclusion(summaries), "schemes": summaries}


def _write(
    folder: Path,
    base: Blueprint,
    chosen: Sequence[Blueprint],
    summaries: list[Summary],
    scores: Sequence[Scores],
) -> None:
    """Save the comparison: its summary, each scheme's scenario, a table and a plot."""
    from treeloop.studies.plots import plot_comparison

    write_scenario(folder / "scenario.toml", base.scenario)
    write_summary(folder, to_dict(summaries))
    for summary, blueprint in zip(summaries, chosen, strict=True):
        write_scenario(folder / "scenarios" / f"{summary['scheme']}.toml", blueprint.scenario)
    labels = [[summary["scheme"], cell(summary["bin_width"])] for summary in summaries]
    keys = ["scheme", "bin_width"]
    write_summaries(folder / "compare.csv", keys, labels, summaries, "decode_s_per_step")
    plot_comparison(base, summaries, scores, folder / "compare.png")
