"""Whether a study's mean cost, or its interval, rests on a moment that is not finite."""

import math

import numpy as np

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from treeloop.reliability import Links, finite_moments
from treeloop.scoring.scores import Scores

_FEWEST_RUNS = 20
_FAR_OUT = 8.0  # times the distance from the median to the upper quartile: 5.4σ if normal


def tail_index(values: Floats) -> float:
    """Hill's estimate of α in P(value > v) ~ v^−α, from the largest √n. Moments below α are finite.

    It is taken from the median, as a cost has a large part that never varies. The estimate is
    rough, so one standard error is added, and a sample with no value far out counts as light.
    """
    if len(values) < _FEWEST_RUNS or not np.isfinite(values).all():
        return math.inf
    excess = np.sort(values - np.median(values))
    *_, threshold = largest = excess[: -math.isqrt(len(values)) - 2 : -1]
    if not (threshold > 0 and excess[-1] > _FAR_OUT * np.quantile(excess, 0.75)):
        return math.inf
    logs = np.log(largest[:-1] / threshold)
    return (1 + 1 / math.sqrt(len(logs))) / max(float(logs.mean()), 1e-9)


def heavy_tail(blueprint: Blueprint, scores: Scores) -> dict[str, str | None]:
    """The lowest moment that is not finite, and what says so. Theory has the first word."""
    scenario = blueprint.scenario
    orders = {
        "theory": finite_moments(blueprint, Links.of(scenario, blueprint.n).worst(scenario)),
        "sample": min(tail_index(scores["cost"]), tail_index(scores["weighted_cost"])),
    }
    for source, order in orders.items():
        if order <= 2 + 1e-9:
            moment = "mean" if order <= 1 + 1e-9 else "variance"
            return {"heavy_tail": moment, "heavy_tail_by": source}
    return {"heavy_tail": None, "heavy_tail_by": None}
