"""The best tree code, the scenario's own kind of scheme and no code at all, weighed by cost."""

import math
from collections.abc import Sequence
from functools import partial

from common.planning.choice import policy
from common.planning.choice.constraints import quantizer_kind
from common.scenario.schema import Scenario
from treeloop.studies.design.answer import Candidate
from treeloop.studies.design.evaluator import Evaluation, SchemeEvaluator
from treeloop.studies.design.scope import law_without_formula
from treeloop.studies.variants import resolved, variant


def like_given(given: Scenario, n: int | None, k: int | None = None) -> Scenario:
    """Return the scenario at these sizes, with its own code, estimator and kind of quantizer."""
    kind = quantizer_kind(given)
    return variant(given, n, k, estimator=given.controller.estimator, quantizer=kind)


def recommend(
    given: Scenario, evaluator: SchemeEvaluator, rows: Sequence[Evaluation]
) -> list[Evaluation]:
    """Return the recommended scheme, then the others. `rows` are the scenario's own at each k."""
    planned = partial(_planned, evaluator)
    n = given.code.n
    own = _safer(planned(like_given(given, n)), rows)
    if own and law_without_formula(given):
        return [own]  # no other scheme could be weighed against it
    named = not given.code.traits.has_memory or given.controller.estimator or quantizer_kind(given)
    tree = planned(variant(given, n, code="tree")) if named else own
    uncoded = _uncoded(given, evaluator, tree)
    best = _unless_cheaper(own, _unless_cheaper(tree, uncoded))
    others = sorted(filter(None, (own, tree, uncoded)), key=lambda each: each.rank)
    distinct: dict[str, Evaluation] = {}
    for each in filter(None, (best, *others)):
        distinct.setdefault(candidate(given, each).label, each)
    return list(distinct.values())


def _planned(evaluator: SchemeEvaluator, scenario: Scenario) -> Evaluation | None:
    blueprint = resolved(scenario)
    return evaluator.assess(blueprint) if blueprint else None


def _uncoded(
    given: Scenario, evaluator: SchemeEvaluator, tree: Evaluation | None
) -> Evaluation | None:
    """Return the best scheme without a code, or None.

    A large plant is slow to plan for, so it is passed over where hardly a step arrives whole.
    """
    small, n = evaluator.model.states <= policy.SMALL_PLANT_STATES, given.code.n
    if tree and not small:
        channel = tree.blueprint.channel
        unharmed = (1 - channel.p) ** math.ceil(tree.blueprint.k / channel.packet_bits)
        if unharmed < policy.UNCODED_NEEDS_SHARE:
            return None
    plain = _planned(evaluator, variant(given, n, code="uncoded"))
    if plain and small and not plain.blueprint.channel.p:
        boxed = _planned(evaluator, variant(given, n, code="uncoded", estimator="hypercuboid"))
        return _safer(plain, [boxed] if boxed else [])
    return plain


def _unless_cheaper(kept: Evaluation | None, other: Evaluation | None) -> Evaluation | None:
    """Return the preferred scheme `kept`, unless the other is clearly cheaper."""
    too_dear = kept and other and kept.rank > policy.PREFERRED_MAY_COST * other.rank
    return other if too_dear or not kept else kept


def _safer(planned: Evaluation | None, rows: Sequence[Evaluation]) -> Evaluation | None:
    """Return the plan, or the cheapest guaranteed row if only that is and it costs little more."""
    if planned and planned.guaranteed:
        return planned
    safe = min((row for row in rows if row.guaranteed), key=lambda row: row.rank, default=None)
    return _unless_cheaper(safe, planned)


def candidate(given: Scenario, judged: Evaluation) -> Candidate:
    """Return a scheme as a scenario to save. Only a baseline needs its bins written out."""
    blueprint = judged.blueprint
    scenario, kind = blueprint.scenario, blueprint.scenario.quantizer.kind
    code, estimator = scenario.code, blueprint.estimator
    written = variant(given, code.n, code.k, code=code.kind, estimator=estimator, quantizer=kind)
    if blueprint.plain_code:
        return Candidate(written, "none", judged.option, judged.outage)
    if not blueprint.code_traits.has_memory:
        written = written.model_copy(update={"quantizer": scenario.quantizer})
    return Candidate(written, kind or "modulo", judged.option, judged.outage)
