"""The schemes that `design` weighs against the scenario's own, and the one that wins."""

import math
from collections.abc import Iterable, Sequence

from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.planning.choice.constraints import quantizer_kind
from common.planning.pilot import ModelErrors
from common.scenario.schema import Scenario
from treeloop.studies.choice import shortlist
from treeloop.studies.choice.ranking import Prior, prior_of, ranked
from treeloop.studies.choice.trial import Trial
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.evaluator import Evaluation


def like_given(given: Scenario, n: int | None, k: int | None = None) -> Scenario:
    """Return the scenario at these sizes, with its own code, estimator and kind of quantizer."""
    kind = quantizer_kind(given)
    return variant(given, n, k, estimator=given.controller.estimator, quantizer=kind)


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


def in_order(judged: Sequence[Evaluation], trials: Sequence[Trial]) -> list[int]:
    """Return the places of the schemes that were tried, with the one to recommend first.

    A tie goes to floats, which need no code at all; then to a guarantee; then to the scheme that
    was proposed first. Further bits must pay for themselves, as they must for the planner.
    """
    trees = (each.blueprint.n for each in judged if each.blueprint.code_traits.has_memory)
    usual_n = next(trees, math.inf)

    def prior(blueprint: Blueprint) -> Prior:
        found, is_longer = prior_of(blueprint), blueprint.n > usual_n and not blueprint.plain_code
        return (
            found._replace(handicap=found.handicap * policy.SMALLER_N_MAY_COST)
            if is_longer
            else found
        )

    def preference(place: int) -> tuple[bool, bool]:
        return not judged[place].blueprint.plain_code, not judged[place].guaranteed

    places = sorted(range(len(judged)), key=preference)
    priors = [prior(trials[place].blueprint) for place in places]
    return [places[i] for i in ranked([trials[place].scores for place in places], priors)]


def is_settled(trials: Sequence[Trial]) -> bool:
    """Return whether more runs would hardly change the answer.

    That is so if the best scheme always loses the plant, or else if no other can be much better:
    it is near its floor, and neither a few runs nor the model's doubts of another put it there.
    """
    scores = [each.scores for each in trials]
    best = trials[ranked(scores, [prior_of(each.blueprint) for each in trials])[0]]
    if best.lost:
        return best.lost == len(best.scores)
    mean, median = best.summary["regulation_penalty"], best.summary["regulation_penalty_median"]
    is_steady = best.summary["heavy_tail"] != "mean" and (mean or 0) <= policy.NEAR * (median or 0)
    return is_steady and best.over_floor <= policy.NEAR and best is trials[ranked(scores)[0]]


def to_save(written: Scenario, blueprint: Blueprint) -> Scenario:
    """Return the scenario as the user wrote it, with the very scheme that was tried."""
    scenario = blueprint.scenario
    keys = ["estimator", *ModelErrors._fields]
    keys += ["list_fallback"] if blueprint.estimator_traits.has_source_prior else []
    controller = {key: getattr(scenario.controller, key) for key in keys}
    scheme = {"code": scenario.code, "quantizer": scenario.quantizer}
    return written.model_copy(
        update=scheme | {"controller": written.controller.model_copy(update=controller)}
    )
