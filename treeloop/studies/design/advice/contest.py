"""The schemes that `design` weighs against the scenario's own, and the one that wins."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from treeloop.common.errors import InputError
from treeloop.common.links.directions import Links
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.prediction.short_run import nominal_bits
from treeloop.common.planning.resolution import after_pilot
from treeloop.common.planning.run_length import for_a_verdict, steps_of_logs
from treeloop.common.scenario.schema import Scenario
from treeloop.simulation.batch import Progress
from treeloop.studies.choice import shortlist
from treeloop.studies.choice.ranking import Entrant, may_be_dearer, ranked
from treeloop.studies.choice.trial import Trial, Trials, for_trial
from treeloop.studies.choice.variants import for_filters, resolved, variant
from treeloop.studies.design.evaluator import Evaluation, SchemeEvaluator


def proposed(
    given: Scenario, written: Scenario, own: Blueprint | None, rows: Iterable[Evaluation] = ()
) -> list[Blueprint]:
    """Return the short list, within the scenario's n if it gives one.

    The scenario's own scheme and the planner's tree code come first. `rows` are the own scheme at
    other k, of which the model's favourite takes part.
    """
    n, for_floats = given.code.n, for_filters(given, written, "plain")
    given = for_filters(given, written, "tree")
    tree = resolved(variant(given, n, code="tree"))
    # Flips mislead a short code in silence, and too seldom for the engine's few runs to show it.
    if tree and own and own.flips and own.code_traits.has_memory and tree.n < own.n:
        tree = resolved(variant(given, own.n, code="tree"))
    quick = (row for row in rows if shortlist.keeps_up(row.blueprint))
    favourite = min(quick, key=lambda row: row.rank, default=None)
    schemes = [own, tree, favourite.blueprint if favourite else None]
    plain = shortlist.plain_packets(for_floats, n, None)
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
    is_thorough: bool = True,
) -> list[Entry]:
    """Simulate a short list, and return its schemes with the one to recommend first.

    A tie goes to floats, which need no code at all; then to a guarantee; then to the scheme that
    was proposed first. Further bits must pay for themselves, as they must for the planner.
    The first stays in front if the runs cannot show that the leader is about as cheap.
    Unless the `runs` are given, all are screened. If it `is_thorough`, the first and the best then
    get the full effort.
    """
    if not schemes:
        return []
    ready = dict(zip(for_trial(schemes, longest_run(schemes)), schemes, strict=True))
    first, *_ = ready
    trials = Trials(list(ready), list(ready)[:2], workers, progress)
    usual_n = next((each.n for each in schemes if each.code_traits.has_memory), math.inf)
    judged = cache(evaluator.assess)

    def entrant(trial: Trial) -> Entrant:
        is_longer = trial.blueprint.n > usual_n and not trial.blueprint.plain_code
        return trial.entrant._replace(handicap=policy.SMALLER_N_MAY_COST if is_longer else 1.0)

    def standing() -> list[Entry]:
        pairs = [(judged(ready[each]).after(trial), trial) for each, trial in trials.found.items()]
        pairs.sort(key=lambda pair: (not pair[0].blueprint.plain_code, not pair[0].guaranteed))
        entries = [Entry(*pairs[place]) for place in ranked([entrant(trial) for _, trial in pairs])]
        own, leader = trials.found[first], entries[0].trial
        is_safe = not (own.entrant.presumed_lost or own.entrant.misses_too_many)
        if leader and is_safe and may_be_dearer(leader.scores, own.scores):
            entries.sort(key=lambda entry: entry.judged.blueprint is not ready[first])
        return entries

    if runs:
        trials.run_each(runs)
        return standing()
    trials.screen()
    if not is_thorough:
        return standing()
    while trials.make_full_effort([first, *_still_in_question(entries := standing())]):
        pass
    return entries


def _still_in_question(entries: list[Entry]) -> list[Blueprint]:
    """Return the leading scheme; and if it falls or misses, each that does not so far."""
    leader, *others = (trial for _, trial in entries if trial)
    safer = [each for each in others if _fault(each) < _fault(leader)]
    return [each.blueprint for each in (leader, *safer)]


def _fault(trial: Trial) -> tuple[bool, bool]:
    return trial.lost > 0, trial.lost > 0 or trial.entrant.misses_too_many > 0


def longest_run(schemes: Sequence[Blueprint]) -> int:
    """Return the steps in which each of the schemes meets all of the scenario."""
    logs = (steps_of_logs(each.links) for each in schemes if not each.scenario.require)
    return max([0, *logs, *(each.steps for each in schemes)])


def piloted(written: Scenario) -> Scenario:
    """Return the scenario with what every scheme shares: its wait, errors and length of run."""
    try:
        measured = after_pilot(written)
    except InputError:  # if that is for a class which cannot be loaded, the model may yet answer
        measured = after_pilot(written, run_classes=False)
    longer = for_a_verdict(written, measured, Links.of(measured, nominal_bits(measured)))
    shared = {"controller": measured.controller, "code": measured.code}
    return longer.model_copy(update=shared)
