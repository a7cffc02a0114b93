"""Judging the scenario's own scheme, each other k, and the schemes that could replace it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

from common.errors import InputError, TreeloopError
from common.planning.blueprint import Blueprint, resolve
from common.planning.choice import policy
from common.planning.choice.constraints import default_estimator, given_k
from common.planning.resolution import after_pilot
from common.planning.sizing.families import TooFewBits
from common.scenario.loading import DEFAULT_SCENARIO
from common.scenario.schema import Scenario
from treeloop.scenarios import Overrides, Source, load
from treeloop.simulation.batch import Progress, check_runs
from treeloop.studies.choice.trial import Trial, for_trial, tried, whole_steps
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.bottleneck import Keys, bottleneck
from treeloop.studies.design.evaluator import WITHDRAWN, Evaluation, SchemeEvaluator
from treeloop.studies.design.notes import notes_on
from treeloop.studies.design.recommendation import (
    in_order,
    is_settled,
    like_given,
    proposed,
    to_save,
)
from treeloop.studies.design.verdicts import Option

_EVERY_K_UP_TO = 16  # rows that fit on a screen, each of which takes a plan of its own
_SHARES_OF_K = (0.8, 0.9, 1.1, 1.25)  # for a larger k: enough to see which way the cost falls
_SHORT_START_STEPS = 512  # a filter that settles more slowly makes each row slow to size
_PAPER_N = 15  # an n to judge by where no scheme runs and none is given: that of the paper


def verdict_of(blueprint: Blueprint) -> Option:
    """Return the verdict on a scheme, without the prediction, which takes longer."""
    return SchemeEvaluator(blueprint.scenario).verdict(blueprint).option


def design(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    search: int = 0,
    by: Literal["distance", "cost"] = "distance",
    workers: int | None = None,
    runs: int | None = None,
    progress: Progress | None = None,
) -> Design:
    """Say whether the link can hold the plant, at what cost and with which scheme.

    The model draws up a short list of schemes, and a simulation of the whole scenario decides among
    them. The `Design` has those runs, and the prediction and the proof beside them.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        search: how many random tree codes to draw, of which the best is recommended.
        by: whether the search ranks them by their "distance", or by their simulated "cost".
        workers: the number of processes for long simulations; by default one for each core.
        runs: how many runs each scheme gets. By default as many as take a few seconds.
        progress: called now and then with the number of runs done, and their total.

    >>> design("three-state").chosen.verdict
    'guaranteed'
    >>> design("three-state", {"channel.p": 0.95}).chosen.verdict
    'impossible'
    """
    written = load(scenario, overrides)
    if runs is not None:
        check_runs(runs)
    given = _piloted(written)
    blueprint, n, k = _own_scheme(given)
    evaluator = SchemeEvaluator(given)
    rows = _rows(
        given, evaluator, n, [each for each in _shown(given, blueprint, n, k) if each != k]
    )
    schemes, untried = proposed(given, blueprint, filter(None, rows.values())), None
    try:
        entries = _contest(schemes, evaluator, runs, workers, progress)
    except TreeloopError as error:
        if not given.has_classes:  # only a user's own can keep a valid scenario from running
            raise
        by_model = sorted(map(evaluator.assess, schemes), key=lambda each: each.rank)
        entries, untried = [_Entry(each, None) for each in by_model], str(error)
    own = rows[k] = next((each for each, _ in entries if each.blueprint is blueprint), None)
    runnable = [row for _, row in sorted(rows.items()) if row]
    first = runnable[0] if runnable else None
    table = {
        each: row.option if row else evaluator.without_quantizer(n, each, first)
        for each, row in sorted(rows.items())
    }
    candidates = [_candidate(written, *entry, is_own=entry.judged is own) for entry in entries]
    best, found = entries[0].trial if entries else None, None
    if search:
        candidates, found = _searched(given, candidates, search, by, workers)
    is_withdrawn = own is not None and own.option.reason.startswith(WITHDRAWN)
    links, floor = evaluator.links(n), evaluator.floor(n)
    return Design(
        name=given.name,
        estimator=blueprint.estimator if blueprint else default_estimator(given, k),
        n=n,
        chosen=table[k],
        table=list(table.values()),
        capacity=links.forward.capacity,
        worst_p=own.guarantee.worst_p() if own and not is_withdrawn else None,
        worst_p_any_k=None if is_withdrawn else _worst_p(runnable),
        notes=notes_on(given, evaluator.model, links, own),
        recommendation=candidates[0].scenario if candidates else None,
        search=found,
        predicted_floor=floor.mean,
        typical_floor=floor.typical,
        outage=own.outage if own else None,
        candidates=candidates,
        steps=evaluator.predictor.steps,
        blueprint=blueprint,
        every=given.code.spacing,
        bottleneck=None
        if untried
        else bottleneck(written, best, partial(_best_with, written, workers)),
        given=written,
        untried=untried,
        whole_steps=_whole_steps(schemes),
    )


def _piloted(written: Scenario) -> Scenario:
    """Return the scenario with one wait and one filter for every scheme."""
    try:
        piloted = after_pilot(written)
    except InputError:  # if that is for a class which cannot be loaded, the model may yet answer
        piloted = after_pilot(written, run_classes=False)
    return written.model_copy(update={"controller": piloted.controller})


class _Entry(NamedTuple):
    judged: Evaluation
    trial: Trial | None


def _contest(
    schemes: list[Blueprint],
    evaluator: SchemeEvaluator,
    runs: int | None,
    workers: int | None,
    progress: Progress | None,
) -> list[_Entry]:
    """Simulate a short list, and return its schemes with the one to recommend first."""
    if not schemes:
        return []
    ready = for_trial(schemes, _whole_steps(schemes))
    found = tried(ready, ready[:2], runs, workers, is_settled, progress)
    kept = [(each, trial) for each, trial in zip(schemes, found, strict=True) if trial]
    judged = [evaluator.assess(each).after(trial) for each, trial in kept]
    trials = [trial for _, trial in kept]
    return [_Entry(judged[place], trials[place]) for place in in_order(judged, trials)]


def _whole_steps(schemes: list[Blueprint]) -> int:
    return max((whole_steps(each.scenario, each) for each in schemes), default=0)


def _best_with(written: Scenario, workers: int | None, keys: Keys) -> Trial | None:
    """Return the trial of the best scheme if these keys are changed, or None if none can run."""
    try:
        given = _piloted(load(variant(written, written.code.n), keys))
        entries = _contest(proposed(given, None), SchemeEvaluator(given), None, workers, None)
    except TreeloopError:
        return None
    return entries[0].trial if entries else None


def _candidate(
    written: Scenario, judged: Evaluation, trial: Trial | None, is_own: bool
) -> Candidate:
    scenario, summary = to_save(written, judged.blueprint), trial.summary if trial else None
    quantizer = "none" if judged.blueprint.plain_code else scenario.quantizer.kind or "modulo"
    return Candidate(scenario, quantizer, judged.option, judged.outage, summary, is_own)


def _own_scheme(given: Scenario) -> tuple[Blueprint | None, int, int]:
    """Return the scenario's blueprint, n and k. With too few bits the blueprint is None."""
    try:
        blueprint = resolve(given)
    except TooFewBits:
        k, packet = given_k(given), given.channel.packet_bits or 1
        n = given.code.n or packet * math.ceil(max(_PAPER_N, 3 * (k or 0)) / packet)
        return None, n, k or max(1, n - given.code.traits.least_parity)
    return blueprint, blueprint.n, blueprint.k


def _shown(given: Scenario, blueprint: Blueprint | None, n: int, k: int) -> list[int]:
    """Return the table's values of k: all, or a few near the own if they are many or slow."""
    if given.code.traits.sends_floats:
        return []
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
    """Judge the scheme at each k. None stands for too few bits, and too large a k is left out."""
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
    """Return the candidates with the best tree code first, and what the search found."""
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
