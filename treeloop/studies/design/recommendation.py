"""The schemes that `design` weighs against the scenario's own, and the one that wins."""

import math
from collections.abc import Iterable, Sequence

from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.planning.choice.constraints import quantizer_kind
from common.planning.pilot import ModelErrors
from common.scenario.schema import Scenario
from treeloop.studies.choice import shortlist
from treeloop.studies.choice.ranking import is_ruled_by_a_few, ranked, unseen_risk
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
    if tree:
        schemes += shortlist.with_rivals(given, tree)
        schemes.append(None if n else shortlist.with_more_bits(given, tree))
    if _uncoded_can_win(tree) and (uncoded := resolved(variant(given, n, code="uncoded"))):
        schemes += shortlist.with_rivals(given, uncoded)
    return shortlist.distinct([*schemes, *shortlist.plain_packets(given, n, None)])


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

    def handicap(blueprint: Blueprint) -> float:
        is_longer = blueprint.n > usual_n and not blueprint.plain_code
        return unseen_risk(blueprint) * (policy.SMALLER_N_MAY_COST if is_longer else 1.0)

    def preference(place: int) -> tuple[bool, bool]:
        return not judged[place].blueprint.plain_code, not judged[place].guaranteed

    places = sorted(range(len(judged)), key=preference)
    handicaps = [handicap(judged[place].blueprint) for place in places]
    return [places[i] for i in ranked([trials[place].scores for place in places], handicaps)]


def is_settled(trials: Sequence[Trial]) -> bool:
    """Return whether more runs would hardly change the answer.

    They might if the best scheme loses only some of the plants, or if a few runs make up its cost.
    """
    best = trials[ranked([each.scores for each in trials])[0]]
    return best.lost == len(best.scores) if best.lost else not is_ruled_by_a_few(best.scores)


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
