"""Judging the scenario's own scheme, each other k, and the schemes that could replace it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import InputError, TreeloopError, option
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.constraints import default_estimator, given_k, quantizer_kind
from treeloop.common.planning.sizing.families import TooFewBits
from treeloop.common.scenario.schema import Scenario
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.frame_sizes import frame_sizes
from treeloop.simulation.batch import Progress, check_runs
from treeloop.studies.choice.variants import resolved, variant, with_scheme
from treeloop.studies.design.advice.bottleneck import bottleneck
from treeloop.studies.design.advice.contest import Entry, contest, longest_run, piloted, proposed
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.evaluator import Evaluation, SchemeEvaluator
from treeloop.studies.design.notes import notes_on
from treeloop.studies.margins.probe import Prober

_EVERY_K_UP_TO = 16  # rows that fit on a screen, each of which takes a plan of its own
_SHARES_OF_K = (0.8, 0.9, 1.1, 1.25)  # for a larger k: enough to see which way the cost falls
_SHORT_START_STEPS = 512  # a filter that settles more slowly makes each row slow to size
_PAPER_N = 15  # an n to judge by where no scheme runs and none is given: that of the paper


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
        runs: how many runs each scheme gets. By default the scenario's own and the best get
            a million steps, or fewer if they need a class or the engine, and then as many runs as
            it takes to decide the requirements.
        progress: called now and then with the number of runs done, and their total.

    >>> design("three-state").chosen.verdict
    'guaranteed'
    >>> design("three-state", {"channel.p": 0.95}).chosen.verdict
    'impossible'
    """
    written = load(scenario, overrides)
    if runs is not None:
        check_runs(runs)
    given = piloted(written)
    blueprint, n, k, refusal = _own_scheme(given)
    evaluator = SchemeEvaluator(given)
    other_ks = [each for each in _shown(given, blueprint, n, k) if each != k]
    rows = _rows(given, evaluator, n, other_ks)
    schemes = proposed(given, written, blueprint, filter(None, rows.values()))
    simulate = partial(contest, evaluator=evaluator, runs=runs, workers=workers, progress=progress)
    entries, untried = _as_far_as_possible(schemes, simulate, evaluator)
    owns = (each for each in entries if each.judged.blueprint is blueprint)
    own, own_trial = next(owns, (None, None))
    best = entries[0].trial if entries else None
    rows[k] = own
    runnable = [row for _, row in sorted(rows.items()) if row]
    first = runnable[0] if runnable else None
    table = {
        each: row.option if row else evaluator.without_quantizer(n, each, first)
        for each, row in sorted(rows.items())
    }
    prober = Prober(runs, workers=workers)
    candidates = [_candidate(written, each, each.judged is own, prober) for each in entries]
    found = None
    if search:
        with_seed, found = _searched(given, candidates, search, by, workers)
        as_many = partial(simulate, runs=len(best.scores) if best else runs)
        (searched,), _ = _as_far_as_possible([resolve(with_seed)], as_many, evaluator)
        candidates.insert(0, _candidate(written, searched, False, prober))
    is_withdrawn = own is not None and own.option.is_withdrawn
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
        candidates=candidates,
        steps=evaluator.predictor.steps,
        blueprint=blueprint,
        every=given.code.spacing,
        bottleneck=None if untried else bottleneck(written, own_trial, best, workers),
        scenario=written,
        untried=untried,
        refusal=refusal,
        whole_steps=longest_run(schemes),
    )


def _as_far_as_possible(
    schemes: list[Blueprint],
    simulate: Callable[[list[Blueprint]], list[Entry]],
    evaluator: SchemeEvaluator,
) -> tuple[list[Entry], str | None]:
    """Return the contest's entries, and how a user's class failed if one did.

    It may fail under a rival alone. If it does under the first scheme too, the model ranks them.
    """
    failure = None
    for some in (schemes, schemes[:1]):
        try:
            return simulate(some), failure
        except TreeloopError as error:
            if not schemes[0].scenario.has_classes:
                raise
            failure = str(error)
    by_model = sorted(map(evaluator.assess, schemes), key=lambda each: each.rank)
    return [Entry(each, None) for each in by_model], failure


def _candidate(written: Scenario, entry: Entry, is_own: bool, prober: Prober) -> Candidate:
    judged, trial = entry
    scenario, summary = with_scheme(written, judged.blueprint), trial.summary if trial else None
    quantizer = "none" if judged.blueprint.plain_code else scenario.quantizer.kind or "modulo"
    sizes = frame_sizes(judged.blueprint, summary.packets_sent if summary else None)
    return Candidate(scenario, quantizer, judged.option, is_own, sizes, trial, prober)


def _own_scheme(given: Scenario) -> tuple[Blueprint | None, int, int, str | None]:
    """Return the scenario's blueprint, n, k and None; or with too few bits None, n, k and why."""
    try:
        blueprint = resolve(given)
    except TooFewBits as refusal:
        k, packet = given_k(given), given.channel.packet_bits or 1
        n = given.code.n or packet * math.ceil(max(_PAPER_N, 3 * (k or 0)) / packet)
        return None, n, k or max(1, n - given.code.traits.least_parity), str(refusal)
    return blueprint, blueprint.n, blueprint.k, None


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
    estimator, kind = given.controller.estimator, quantizer_kind(given)
    for k in ks:
        if blueprint := resolved(variant(given, n, k, estimator=estimator, quantizer=kind)):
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
) -> tuple[Scenario, dict[str, Any]]:
    """Return the best tree code's scenario with the best of so many seeds, and what was found."""
    from treeloop.studies.design.code_search import search_codes

    trees = [each for each in candidates if each.scenario.code.traits.is_random]
    if not trees:
        raise InputError(
            f"{option('search')}: no k can run this plant, so there is no code to search for"
        )
    tree = max(
        trees, key=lambda each: each.scenario.controller.estimator == given.controller.estimator
    )
    return search_codes(tree.scenario, count, by, workers)
