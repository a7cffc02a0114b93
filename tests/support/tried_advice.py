"""Holds what `design` says of a random scenario to runs on other seeds than its own."""

import logging
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from scipy.stats import binomtest

import treeloop
from tests.support.random_scenarios import random_scenario
from treeloop.common.limits import MAX_SEARCH_BITS
from treeloop.common.planning.blueprint import resolve
from treeloop.scoring.summarize import paired_ratio
from treeloop.simulation.kernel.support import unsupported
from treeloop.studies.choice.trial import for_trial, tried
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.evaluator import SchemeEvaluator

_OTHER_SEEDS = 10**6


@dataclass
class Finding:
    seed: int
    verdict: str
    recommended: str = ""
    provable: bool = False  # an "impossible" one for which some scheme meets every condition
    guaranteed: int = 0  # how many of the schemes that were tried
    broken: int = 0  # of those, withdrawn or losing a plant on the other seeds
    loses_more: bool = False  # the recommendation, clearly, than another candidate
    over_best: float | None = None  # its cost; None if it loses the plant in every run
    predicted: float | None = None  # the penalties of a guaranteed scenario without changes
    simulated: float | None = None
    aided_over_kalman: float | None = None
    aided_is_worse: bool = False  # by over 1.1 times beyond sampling error, or in plants lost
    seconds: float = 0.0  # that `design` took

    @property
    def close(self):
        return abs((self.predicted or 0) / (self.simulated or np.inf) - 1) <= 0.15


def _on_other_seeds(scenarios, steps):
    """The scores of each, on the same runs: about 150 of them, or a few without the kernel."""
    schemes = [resolve(treeloop.load(each, seed=each.seed + _OTHER_SEEDS)) for each in scenarios]
    ready = for_trial(schemes, steps)
    is_slow = any(map(unsupported, ready))
    return [each.scores for each in tried(ready, ready, workers=1, is_settled=lambda _: is_slow)]


def _shared(first, second, figure):
    runs = min(len(first), len(second))
    return first[figure][:runs], second[figure][:runs]


def _loses_clearly_more(first, second):
    """By the sign test on the runs in which only one of them loses the plant."""
    ours, theirs = _shared(first, second, "diverged")
    more, fewer = int((ours > theirs).sum()), int((ours < theirs).sum())
    return more > 0 and binomtest(more, more + fewer, alternative="greater").pvalue < 0.01


def _ratio(first, second):
    """That of the mean regulation costs with its interval, over the runs that both survive."""
    ours, theirs = _shared(first, second, "regulation_cost")
    both = np.isfinite(ours) & np.isfinite(theirs)
    return paired_ratio(ours[both], theirs[both], 1) if both.any() else (None, None)


def _provable(scenario, n):
    """By the sufficient conditions alone, which know nothing of the necessary ones."""
    ks = [scenario.code.k] if scenario.code.k else range(1, min(n, 16) + 1)
    kinds = (("tree", "kalman"), ("tree", "hypercuboid"), ("uncoded", "hypercuboid"))
    schemes = (
        variant(scenario, n, k, code=code, estimator=name) for k in ks for code, name in kinds
    )
    evaluator = SchemeEvaluator(scenario)
    return any(
        not evaluator.verdict(each).guarantee.doubt for each in map(resolved, schemes) if each
    )


def _check_candidates(found, design):
    candidates = design.candidates
    scores = _on_other_seeds([each.scenario for each in candidates], design.whole_steps)
    found.recommended = candidates[0].label
    for candidate, each in zip(candidates, scores, strict=True):
        is_withdrawn = candidate.option.is_withdrawn
        if is_withdrawn or candidate.option.verdict == "guaranteed":
            found.guaranteed += 1
            found.broken += bool(is_withdrawn or each["diverged"].any())
        if candidate.is_own and design.stabilizable and not design.scenario.changes:
            found.predicted = design.predicted_penalty
            found.simulated = each["weighted_cost"].mean() / each["perfect_weighted_cost"].mean()
    best = scores[0]
    found.loses_more = any(_loses_clearly_more(best, each) for each in scores)
    as_safe = (
        each
        for each in scores
        if np.diff([lost.sum() for lost in _shared(best, each, "diverged")]) <= 0
    )
    found.over_best = max(filter(None, (_ratio(best, each)[0] for each in as_safe)), default=None)


def _check_source_prior(found, scenario, design):
    """With the planner's n, k and bins for the source-aided estimator."""
    k = scenario.code.k if (scenario.code.k or 0) <= MAX_SEARCH_BITS else None
    aided = resolved(variant(scenario, scenario.code.n, k, estimator="source-aided"))
    if aided is None:
        return
    plain = treeloop.load(aided.scenario, {"controller.estimator": "kalman"})
    scores = _on_other_seeds([aided.scenario, plain], design.whole_steps)
    found.aided_over_kalman, interval = _ratio(*scores)
    found.aided_is_worse = bool(interval and interval[0] > 1.1) or _loses_clearly_more(*scores)


def finding(seed):
    """None for a scenario that is refused as bad input."""
    logging.getLogger("treeloop").setLevel(logging.ERROR)
    started_s = perf_counter()
    try:
        design = treeloop.design(scenario := random_scenario(seed), workers=1)
    except treeloop.InputError:
        return None
    finally:
        logging.getLogger("treeloop").setLevel(logging.NOTSET)
    found = Finding(seed, design.verdict, seconds=perf_counter() - started_s)
    found.provable = design.verdict == "impossible" and _provable(scenario, design.n)
    if design.candidates:
        _check_candidates(found, design)
        _check_source_prior(found, scenario, design)
    return found
