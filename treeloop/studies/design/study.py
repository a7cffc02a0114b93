"""Judging the scenario's own scheme, each other k, and the schemes that could replace it."""

import math
from dataclasses import replace
from typing import Any, Literal

from common.errors import InputError
from common.planning.blueprint import Blueprint, resolve
from common.planning.choice import policy
from common.planning.choice.constraints import default_estimator, given_k
from common.planning.sizing.families import TooFewBits
from common.scenario.loading import DEFAULT_SCENARIO
from common.scenario.schema import Scenario
from treeloop.scenarios import Overrides, Source, load
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.evaluator import Evaluation, SchemeEvaluator
from treeloop.studies.design.notes import notes_on
from treeloop.studies.design.recommendation import candidate, like_given, recommend
from treeloop.studies.design.verdicts import Option
from treeloop.studies.variants import resolved

_EVERY_K_UP_TO = 16  # rows that fit on a screen, each of which takes a plan of its own
_SHARES_OF_K = (0.8, 0.9, 1.1, 1.25)  # for a larger k: enough to see which way the cost falls
_SHORT_START_STEPS = 512  # a filter that settles more slowly makes each row slow to size
_PAPER_N = 15  # an n to judge by where no scheme runs and none is given: that of the paper


def verdict_of(blueprint: Blueprint) -> Option:
    """Without a prediction, which takes longer."""
    return SchemeEvaluator(blueprint.scenario).verdict(blueprint).option


def design(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    search: int = 0,
    by: Literal["distance", "cost"] = "distance",
    workers: int | None = None,
) -> Design:
    """Predict and judge the scenario's scheme at every k, and recommend one.

    With `search`, also pick the best of that many tree codes.
    """
    given = load(scenario, overrides)
    blueprint, n, k = _own_scheme(given)
    evaluator = SchemeEvaluator(given)
    own = evaluator.assess(blueprint) if blueprint else None
    others = [each for each in _shown(given, blueprint, n, k) if each != k]
    rows = _rows(given, evaluator, n, others) | {k: own}
    ranked = recommend(given, evaluator, list(filter(None, rows.values())))
    for best in (each.blueprint for each in ranked[:1]):
        if best.k not in rows and (best.n, best.scenario.code.kind) == (n, given.code.kind):
            rows |= _rows(given, evaluator, n, [best.k])
    runnable = [row for _, row in sorted(rows.items()) if row]
    first = runnable[0] if runnable else None
    table = {
        each: row.option if row else evaluator.without_quantizer(n, each, first)
        for each, row in sorted(rows.items())
    }
    candidates, found = [candidate(given, each) for each in ranked], None
    if search:
        candidates, found = _searched(given, candidates, search, by, workers)
    links, floor = evaluator.links(n), evaluator.floor(n)
    return Design(
        name=given.name,
        estimator=blueprint.estimator if blueprint else default_estimator(given, k),
        n=n,
        chosen=table[k],
        table=list(table.values()),
        capacity=links.forward.capacity,
        worst_p=own.guarantee.worst_p() if own else None,
        worst_p_any_k=_worst_p(runnable),
        notes=notes_on(given, evaluator.model, links, own),
        recommendation=candidates[0].scenario if candidates else None,
        search=found,
        predicted_floor=floor.mean,
        typical_floor=floor.typical,
        outage=own.outage if own else None,
        candidates=candidates,
        steps=evaluator.predictor.steps,
        blueprint=blueprint,
    )


def _own_scheme(given: Scenario) -> tuple[Blueprint | None, int, int]:
    """With its n and k. Too few bits are an answer here, and not an error."""
    try:
        blueprint = resolve(given)
    except TooFewBits:
        k, packet = given_k(given), given.channel.packet_bits or 1
        n = given.code.n or packet * math.ceil(max(_PAPER_N, 3 * (k or 0)) / packet)
        return None, n, k or max(1, n - given.code.traits.least_parity)
    return blueprint, blueprint.n, blueprint.k


def _shown(given: Scenario, blueprint: Blueprint | None, n: int, k: int) -> list[int]:
    """Every k, or a few around the scenario's own where there are many or each is slow to size."""
    unit = given.code.unit_bits
    slow = blueprint and (
        blueprint.model.states > policy.SMALL_PLANT_STATES
        or len(blueprint.scenario.quantizer.start or ()) > _SHORT_START_STEPS
    )
    ks = {unit * round(k * share / unit) for share in _SHARES_OF_K}
    if k <= _EVERY_K_UP_TO * unit and not slow:
        ks = set(range(unit, max(_EVERY_K_UP_TO * unit, k + 4 * unit) + 1, unit))
    return sorted(each for each in ks if 0 < each <= n - given.code.traits.least_parity)


def _rows(
    given: Scenario, evaluator: SchemeEvaluator, n: int, ks: list[int]
) -> dict[int, Evaluation | None]:
    """None stands for too few bits. A k that is too large for this kind of scheme is left out."""
    rows: dict[int, Evaluation | None] = {}
    for k in ks:
        if blueprint := resolved(like_given(given, n, k)):
            rows[k] = evaluator.assess(blueprint)
        elif not any(rows.values()):
            rows[k] = None
    return rows


def _worst_p(rows: list[Evaluation]) -> float | None:
    worst = None
    for row in rows:
        worst = row.guarantee.worst_p(above=worst or 0.0) or worst
    return worst


def _searched(
    given: Scenario, candidates: list[Candidate], count: int, by: str, workers: int | None
) -> tuple[list[Candidate], dict[str, Any]]:
    """The tree code comes first, with the seed that the search finds for the given estimator."""
    from treeloop.studies.design.code_search import search_codes

    trees = [each for each in candidates if each.scenario.code.traits.is_random]
    if not trees:
        raise InputError("--search: no k can run this plant, so there is no code to search for")
    tree = max(
        trees, key=lambda each: each.scenario.controller.estimator == given.controller.estimator
    )
    scenario, found = search_codes(tree.scenario, count, by, workers)
    others = [each for each in candidates if each is not tree]
    return [replace(tree, scenario=scenario), *others], found
