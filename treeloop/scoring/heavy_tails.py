"""Whether a study's mean cost, or its interval, rests on a moment that is not finite.

An error that is d steps old has grown by ρ(A)^d. If such an age has the chance 2^(−E·d), the
cost has a finite mean only while E > 2 log₂ ρ(A), and a finite variance only while E > 4 log₂ ρ(A).
"""

import math

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.links.directions import Links
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.prediction.forecast import Forecast
from treeloop.common.plant.modes import growth_bits, noisy_part
from treeloop.scoring.below_floor import beats_floor_by
from treeloop.scoring.scores import Scores

_FEWEST_RUNS = 20
_HARMLESS_GROWTH_BITS = 5.0  # a backlog that a fresh start ends before this growth is no tail
_FAR_OUT = 8.0  # times the distance from the median to the upper quartile: 5.4σ if normal


def finite_moments(blueprint: Blueprint, links: Links) -> float:
    """Return the order up to which the cost's moments are finite: 1 is the mean, 2 the variance.

    It is infinite also where theory has nothing to say.
    """
    growth = growth_bits(noisy_part(blueprint.packet_model))
    if not growth or blueprint.scenario.channel.class_name:
        return math.inf
    decay, forward = links.silence, links.forward
    restarts = blueprint.tracker and growth * blueprint.max_lag < _HARMLESS_GROWTH_BITS
    if blueprint.code_traits.has_memory and not forward.is_log and not restarts:
        decay = min(decay, forward.tree_exponent(blueprint.k))
    if blueprint.plain_code and forward.is_independent and forward.p:  # any damage loses a step
        decay = min(decay, -math.log2(max(1 - (1 - forward.p) ** forward.packets, 1e-300)))
    return decay / (2 * growth)


@np.errstate(all="ignore")
def exact_floor(blueprint: Blueprint) -> float | None:
    """Return the mean floor by its formula, or None unless that describes these very runs."""
    scenario, links = blueprint.scenario, [link for link in blueprint.links if link]
    is_steady = scenario.last_event < 0 and not any(scenario.controller.setpoint or ())
    starts_at_rest = not (any(scenario.plant.x0) or any(scenario.plant.x0_bound))
    is_known = all(link.is_exact and len(set(link.lateness)) == 1 for link in links)
    if beats_floor_by(blueprint) or scenario.channel.class_name or scenario.controller.integral:
        return None
    is_finite = blueprint.links.silence > 2 * growth_bits(noisy_part(blueprint.packet_model)) + 1e-9
    if not (is_steady and starts_at_rest and is_known and is_finite):
        return None
    return Forecast(scenario).floor(blueprint.n)


def tail_index(values: Floats) -> float:
    """Return Hill's estimate of α in P(value > v) ~ v^−α. Moments below α are finite.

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
    """Return the lowest moment that is not finite, and whether theory or the sample says so."""
    orders = {
        "theory": finite_moments(blueprint, blueprint.links.worst()),
        "sample": min(tail_index(scores["cost"]), tail_index(scores["weighted_cost"])),
    }
    for source, order in orders.items():
        if order <= 2 + 1e-9:
            moment = "mean" if order <= 1 + 1e-9 else "variance"
            return {"heavy_tail": moment, "heavy_tail_by": source}
    return {"heavy_tail": None, "heavy_tail_by": None}
