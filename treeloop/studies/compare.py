"""The schemes side by side, each at its best within the same n, under the same law and draws."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.sizing.families import TooFewBits
from treeloop.common.scenario.kinds import CODES, ESTIMATORS
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.time_keys import with_wait
from treeloop.records.folder import check_free, claim, write_scenario, write_summary
from treeloop.records.tables import cell, write_csv
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import paired_ratio, summarize
from treeloop.scoring.summary import FORMAT, SchemeSummary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.effort import effort_of, until_decided
from treeloop.simulation.engine import playable
from treeloop.studies.choice.ranking import beats, link_costs, ranked
from treeloop.studies.choice.shortlist import plain_packets, with_rivals
from treeloop.studies.choice.trial import Trial
from treeloop.studies.choice.tuning import best_of_each
from treeloop.studies.choice.variants import for_filters, resolved, variant
from treeloop.studies.summary_table import flat
from treeloop.wording.studies import conclusion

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
_MOST_USUAL_STEPS = 400_000  # of a scheme in all, where its runs must be long: a few seconds
_MOST_SLOW_STEPS = 20_000  # the same where the kernel cannot run it alone
_PILOT_SHARE = 5  # a pilot has a fifth of the runs, since each scheme has up to a dozen rivals
_FEWEST_PILOT_RUNS = 20  # with fewer short ones, luck outweighs the gain of a rival
_MOST_PILOT_STEPS = 40_000  # of one scheme: enough to tell a percent
_log = logging.getLogger("treeloop")


def compare(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    runs: int | None = None,
    steps: int | Literal["auto"] | None = "auto",
    seed: int | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Run each code and estimator at its best on the same draws, and return their summaries.

    Each summary has the scheme's name under `scheme`, and `best` is true for one of them. All keep
    the scenario's n, law and kind of first block. Each gets its own k, quantizer and bins, from
    the planner and from pilot runs with other seeds. Plain packets take part if they fit into n.

    `over_best` and `regulation_over_best` are a scheme's costs over the best one's, and `beaten`
    says that the gap is more than luck. `presumed_loss_chance` is the model's chance that a run
    loses the plant, where the runs are too few to refute it.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        runs: how many runs each scheme gets. By default 200, or fewer if they are long, and then
            as many as it takes to decide the requirements.
        steps: the length of a run. By default it is the scenario's, given or derived.
        seed: short for overriding that key.
        out: a folder to write to. Without it, no file is written.
        workers: the number of processes; by default one for each core.
        progress: called now and then with the number of runs done, and their total.

    >>> summaries = compare("scalar", runs=20, steps=30, workers=1)
    >>> sum(summary["best"] for summary in summaries), summaries[-1]["scheme"]
    (1, 'uncoded')
    """
    given = load(scenario, overrides, steps=None if steps == "auto" else steps, seed=seed)
    return [each.to_dict() for each in compared(given, runs, out, workers, progress)]


def compared(
    given: Scenario,
    runs: int | None,
    out: str | Path | None,
    workers: int | None,
    progress: Progress | None,
) -> list[SchemeSummary]:
    """Do what `compare` does, for runs of the scenario's own length."""
    base = own_scheme(given)
    is_open, runs = runs is None, _usual_runs(base) if runs is None else runs
    batch.check_runs(runs)
    if out is not None:
        check_free(Path(out))
    given = given.model_copy(update={"clock": base.scenario.clock, "steps": base.steps})
    _warn_if_cut_short(base)
    lists = _shortlists(given, base)
    batch.warn_of_the_engine(each[0] for each in lists.values())
    pilot_runs = _pilot_runs(runs, base.steps)
    pilots = pilot_runs * sum(map(len, lists.values()))

    def after(earlier: int, finals: int) -> Progress:
        return lambda done, _: progress and progress(earlier + done, pilots + finals * len(lists))

    def score(some: range) -> list[Scores]:
        studies = [batch.further_runs(each, some) for each in chosen]
        return batch.score_studies(studies, workers, after(pilots, some.stop))

    chosen = best_of_each(list(lists.values()), pilot_runs, workers, after(0, runs))
    scores = until_decided(chosen, runs, score) if is_open else score(range(runs))
    batch.warn_of_slow_runs(scores)
    summaries = _ranked(dict(zip(lists, map(Trial, chosen, scores), strict=True)))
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


def _shortlists(written: Scenario, base: Blueprint) -> dict[str, list[Blueprint]]:
    """Return, by the name of each row, the planner's scheme and then its rivals."""
    given = written.model_copy(update={"controller": base.scenario.controller})
    filtered, for_floats = (for_filters(given, written, code) for code in ("tree", "plain"))
    lists, n = {}, base.n
    for name, code, estimator in SCHEMES:
        try:
            planned = playable(variant(filtered, n, code=code, estimator=estimator))
        except InputError as error:
            _log.warning("%s is left out: %s", name, error)
        else:
            lists[name] = with_rivals(filtered, planned, thorough=True)
    holds = given.controller.estimator if given.controller.traits.holds else None
    if holds and (held := resolved(variant(given, n, code="tree", estimator=holds))):
        lists[holds] = with_rivals(given, held, thorough=True)
    # Beside plain packets that are held, the same with a filter show what is the code's gain.
    rows = {"plain-kalman": None, "plain": holds} if holds else {"plain": None}
    unfiltered = with_wait(given, written.controller.wait_s)
    for name, estimator in rows.items():
        if packets := plain_packets(unfiltered if estimator else for_floats, n, estimator):
            lists[name] = packets
    if not lists:
        raise InputError(f"code.n: no scheme can run this plant on {n} bits. Use more")
    return lists


def _usual_runs(base: Blueprint) -> int:
    steps = _MOST_USUAL_STEPS if effort_of(base) >= policy.KERNEL_STEPS else _MOST_SLOW_STEPS
    return max(policy.FEWEST_RUNS, min(policy.USUAL_RUNS, steps // base.steps))


def _pilot_runs(runs: int, steps: int) -> int:
    return max(1, min(max(_FEWEST_PILOT_RUNS, runs // _PILOT_SHARE), _MOST_PILOT_STEPS // steps))


def _warn_if_cut_short(base: Blueprint) -> None:
    """Say if the runs end before all that the scenario schedules has happened."""
    if (last := base.scenario.last_event) >= base.steps:
        _log.warning(
            "runs of %d steps end before the change at step %d. Raise the steps to include it",
            base.steps,
            last,
        )


def _ranked(trials: dict[str, Trial]) -> list[SchemeSummary]:
    """Return the summary of each named scheme, with the best marked and the others against it.

    A tie goes to the simplest baseline, or else to the first of the tree code's rows.
    """
    trees = [each for each in trials.values() if each.blueprint.code_traits.has_memory]
    preferred = [*(each for each in reversed(trials.values()) if each not in trees), *trees]
    best = preferred[ranked([each.entrant for each in preferred])[0]]

    def against_best(name: str, trial: Trial) -> SchemeSummary:
        scores = trial.scores
        own_costs, best_costs = link_costs([scores, best.scores])
        misses_more = trial.entrant.misses_too_many > best.entrant.misses_too_many
        return SchemeSummary(
            **summarize(trial.blueprint, scores).to_dict(),
            scheme=name,
            code=trial.blueprint.scenario.code.kind,
            best=trial is best,
            over_best=paired_ratio(scores["weighted_cost"], best.scores["weighted_cost"], 1)[0],
            regulation_over_best=paired_ratio(own_costs, best_costs, 1)[0],
            beaten=misses_more or beats(best.scores, scores),
            presumed_loss_chance=trial.entrant.presumed_lost / len(scores),
        )

    return [against_best(name, trial) for name, trial in trials.items()]


def to_dict(summaries: list[SchemeSummary]) -> dict[str, Any]:
    """Return what `treeloop compare --json` prints."""
    schemes = [each.to_dict() for each in summaries]
    return {"format": FORMAT, "conclusion": conclusion(summaries), "schemes": schemes}


def _write(
    folder: Path,
    base: Blueprint,
    chosen: Sequence[Blueprint],
    summaries: list[SchemeSummary],
    scores: Sequence[Scores],
) -> None:
    """Save the comparison: its summary, each scheme's scenario, a table and a plot."""
    from treeloop.studies.plots import plot_comparison

    write_scenario(folder / "scenario.toml", base.scenario)
    write_summary(folder, to_dict(summaries))
    for summary, blueprint in zip(summaries, chosen, strict=True):
        write_scenario(folder / "scenarios" / f"{summary.scheme}.toml", blueprint.scenario)
    rows = [
        {"scheme": each.scheme, "bin_width": cell(each.bin_width)}
        | flat(each, "decode_s_per_step", last="best")
        for each in summaries
    ]
    write_csv(folder / "compare.csv", list(rows[0]), (list(row.values()) for row in rows))
    plot_comparison(base, summaries, scores, folder / "compare.png")
