"""The schemes that `design` weighs against the scenario's own, and the one that wins."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.resolution import after_pilot
from treeloop.common.scenario.schema import Scenario
from treeloop.simulation.batch import Progress
from treeloop.studies.choice import shortlist
from treeloop.studies.choice.ranking import Entrant, ranked
from treeloop.studies.choice.trial import Trial, for_trial, tried, whole_steps
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.evaluator import Evaluation, SchemeEvaluator


def proposed(
    given: Scenario, own: Blueprint | None, rows: Iterable[Evaluation] = ()
) -> list[Blueprint]:
    """Return the short list, within the scenario's n if it gives one.

    The scenario's own scheme and the planner's tree code come first. `rows` are the own scheme at
    other k, of which the model's favourite takes part.
    """
    n = given.code.n
    tree = resolved(variant(given, n, code="tree"))
    quick = (row for row in rows if shortlist.keeps_up(row.blueprint))
    favourite = min(quick, key=lambda row: row.rank, default=None)
    schemes = [own, tree, favourite.blueprint if favourite else None]
    plain = shortlist.plain_packets(given, n, None)
    if tree:
        schemes += shortlist.with_rivals(given, tree)
    # Where floats travel in one piece, no longer code can do better than they.
    if tree and not n and not any(each.forward.packets == 1 for each in plain):
        schemes.append(shortlist.with_more_bits(given, tree))
    if _uncoded_can_win(tree) and (uncoded := resolved(variant(given, n, code="uncoded"))):
        schemes += shortlist.with_rivals(given, uncoded)
    return shortlist.distinct([*schemes, *plain])


def _uncoded_can_win(tree: Blueprint | None) -> bool:
    """Return False for a plant that is slow to plan for, where hardly a step arrives whole."""
    if tree is None or tree.model.states <= policy.SMALL_PLANT_STATES:
        return True
    unharmed = (1 - tree.channel.p) ** math.ceil(tree.k / tree.channel.packet_bits)
    return bool(unharmed >= policy.UNCODED_NEEDS_SHARE)


class Entry(NamedTuple):
    judged: Evaluation
    trial: Trial | None  # None if it could not be simulated


def contest(
    schemes: Sequence[Blueprint],
    evaluator: SchemeEvaluator,
    runs: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Entry]:
    """Simulate a short list, and return its schemes with the one to recommend first.

    A tie goes to floats, which need no code at all; then to a guarantee; then to the scheme that
    was proposed first. Further bits must pay for themselves, as they must for the planner.
    """
    if not schemes:
        return []
    ready = for_trial(schemes, longest_run(schemes))
    found = tried(ready, ready[:2], runs, workers, _is_settled, progress)
    kept = [(each, trial) for each, trial in zip(schemes, found, strict=True) if trial]
    pairs = [(evaluator.assess(each).after(trial), trial) for each, trial in kept]
    pairs.sort(key=lambda pair: (not pair[0].blueprint.plain_code, not pair[0].guaranteed))
    usual_n = next((each.n for each in schemes if each.code_traits.has_memory), math.inf)

    def entrant(trial: Trial) -> Entrant:
        is_longer = trial.blueprint.n > usual_n and not trial.blueprint.plain_code
        return trial.entrant._replace(handicap=policy.SMALLER_N_MAY_COST if is_longer else 1.0)

    return [Entry(*pairs[place]) for place in ranked([entrant(trial) for _, trial in pairs])]


def longest_run(schemes: Sequence[Blueprint]) -> int:
    """Return the steps in which each of the schemes meets all of the scenario."""
    return max((whole_steps(each.scenario, each) for each in schemes), default=0)


def _is_settled(trials: Sequence[Trial]) -> bool:
    """Return whether more runs would hardly change the answer.

    That is so if the best scheme always loses the plant, or else if no other can be much better:
    it is near its floor, and neither a few runs nor the model's doubts of another put it there.
    """
    best = trials[ranked([each.entrant for each in trials])[0]]
    if best.lost:
        return best.lost == len(best.scores)
    mean, median = best.summary.regulation_penalty, best.summary.regulation_penalty_median
    is_steady = best.summary.heavy_tail != "mean" and (mean or 0) <= policy.NEAR * (median or 0)
    by_runs_alone = trials[ranked([each.entrant._replace(loss_chance=0.0) for each in trials])[0]]
    return is_steady and best.over_floor <= policy.NEAR and best is by_runs_alone


def piloted(written: Scenario) -> Scenario:
    """Return the scenario with its wait, and the pilot's errors that every scheme shares."""
    try:
        measured = after_pilot(written)
    except InputError:  # if that is for a class which cannot be loaded, the model may yet answer
        measured = after_pilot(written, run_classes=False)
    return written.model_copy(update={"controller": measured.controller})
