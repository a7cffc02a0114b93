"""Holds what `design` says of a random scenario to runs on other seeds than its own."""

import logging
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from scipy.stats import binomtest

import treeloop
from tests.support.random_scenarios import random_scenario
from treeloop.scoring.outcome import judged
from treeloop.scoring.summarize import paired_ratio
from treeloop.simulation.engine import playable
from treeloop.simulation.kernel.support import unsupported
from treeloop.studies.choice.ranking import link_costs
from treeloop.studies.choice.trial import Trials, effort_of
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.evaluator import SchemeEvaluator

_OTHER_SEEDS = 10**6
FAULTS = ("provable", "broken", "unstable", "falls_more", "loses_more", "is_dearer")


@dataclass
class Finding:
    """The counts are among the scenario's own scheme and the advised one."""

    seed: int
    outcome: str | None
    provable: bool = False  # an "impossible" one for which some scheme meets every condition
    holding: int = 0
    unstable: int = 0  # of those, by the longer runs
    falls_more: int = 0  # of those, clearly more often than their interval allows
    guaranteed: int = 0
    broken: int = 0  # of those, withdrawn or losing a plant on the other seeds
    loses_more: bool = False  # the advised one, clearly, than the own
    over_own: float | None = None  # the cost of another advised one, where the own never falls
    longer: float = 10.0  # than those of `design`, that the runs were
    seconds: float = 0.0  # that `design` took

    @property
    def is_dearer(self):
        return (self.over_own or 1) > 1.15


def _longer_runs(scenarios, steps):
    """The trial of each on other seeds: with runs ten times as long, if the kernel has the room."""

    def ready(steps):
        return [
            playable(treeloop.load(each, steps=steps, seed=each.seed + _OTHER_SEEDS))
            for each in scenarios
        ]

    for factor in (10, 5, 2, 1):
        schemes = ready(factor * steps)
        if not any("too large" in (unsupported(each) or "") for each in schemes):
            break
    trials = Trials(schemes, schemes, workers=1)
    trials.run_each(max(1, min(map(effort_of, schemes)) // schemes[0].steps))
    return list(trials.found.values()), factor


def _loses_clearly_more(first, second):
    """By the sign test on the runs in which only one of them loses the plant."""
    ours, theirs = first["diverged"], second["diverged"]
    more, fewer = int((ours > theirs).sum()), int((ours < theirs).sum())
    return more > 0 and binomtest(more, more + fewer, alternative="greater").pvalue < 0.01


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


def _check(found, design):
    best, own = design.candidates[0], design.own or design.candidates[0]
    candidates = [best] if best is own else [best, own]
    if not any(each.summary.holds for each in candidates):
        return
    trials, found.longer = _longer_runs([each.scenario for each in candidates], best.summary.steps)
    for candidate, trial in zip(candidates, trials, strict=True):
        again = judged(trial.blueprint, trial.scores)
        if candidate.summary.holds:
            found.holding += 1
            found.unstable += bool(again.unbounded) or trial.lost == len(trial.scores) > 1
            found.falls_more += again.falls_per_hour[0] > candidate.summary.falls_per_hour[1]
        if candidate.option.is_withdrawn or candidate.option.verdict == "guaranteed":
            found.guaranteed += 1
            found.broken += bool(candidate.option.is_withdrawn or trial.lost)
    if best is not own:
        scores = [each.scores for each in trials]
        found.loses_more = _loses_clearly_more(*scores)
        ours, theirs = link_costs(scores)
        if own.summary.holds and (both := np.isfinite(ours) & np.isfinite(theirs)).any():
            found.over_own = paired_ratio(ours[both], theirs[both], 1)[0]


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
    found = Finding(seed, design.outcome, seconds=perf_counter() - started_s)
    found.provable = design.verdict == "impossible" and _provable(scenario, design.n)
    if design.candidates:
        _check(found, design)
    return found
