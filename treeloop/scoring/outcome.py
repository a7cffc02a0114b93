"""The one verdict on some runs, and the evidence that it rests on."""

import math
from typing import Literal, NamedTuple

from scipy.special import gammaincinv

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.scoring.growth import has_an_unstable_pole
from treeloop.scoring.obstacles import obstacle
from treeloop.scoring.perfect_link import Failure
from treeloop.scoring.requirements import Compliance, compliance
from treeloop.scoring.scores import Scores

Outcome = Literal["holds", "misses a requirement", "loses the plant", "fails on a perfect link"]
# What shows that it grows without bound: the loop's pole, its runs, or for any scheme the link.
Evidence = Literal["pole", "runs", "theory"]


class Judgement(NamedTuple):
    outcome: Outcome | None  # None if no step was run
    simulated_s: float
    falls_per_hour: list[float] | None
    unbounded: Evidence | None
    largest_pole: float | None  # only one that lies outside the unit circle
    requirements: list[Compliance]


def judged(blueprint: Blueprint, scores: Scores) -> Judgement:
    falls, dt = int(scores["diverged"].sum()), blueprint.scenario.plant.dt
    simulated_s, unbounded = float(scores["steps"].sum() * dt), _evidence(blueprint, scores)
    outcome: Outcome | None = "holds" if simulated_s else None
    requirements = compliance(blueprint.scenario, scores)
    if any(each.too_many for each in requirements):
        outcome = "misses a requirement"
    if falls or unbounded:
        outcome = "loses the plant"
    if _fails_without_the_link(blueprint, scores):
        outcome = "fails on a perfect link"
    pole = blueprint.perfect_radius if outcome == "fails on a perfect link" else blueprint.radius
    is_to_blame = outcome == "fails on a perfect link" or unbounded == "pole"
    is_unstable = is_to_blame and (pole or 0.0) > MARGINAL_RADIUS
    rate = poisson_interval(falls, simulated_s / 3600) if simulated_s else None
    largest_pole = pole if is_unstable else None
    return Judgement(outcome, simulated_s, rate, unbounded, largest_pole, requirements)


def poisson_interval(events: int, time: float) -> list[float]:
    """Return Garwood's 95% interval for the rate of events.

    >>> [round(end, 2) for end in poisson_interval(0, 1.0) + poisson_interval(10, 1.0)]
    [0.0, 3.69, 4.8, 18.39]
    """
    low = gammaincinv(events, 0.025) if events else 0.0
    return [float(low / time), float(gammaincinv(events + 1, 0.975) / time)]


def _evidence(blueprint: Blueprint, scores: Scores) -> Evidence | None:
    if scores["diverged"].all() and has_an_unstable_pole(blueprint):
        return "pole"
    # A run that ends in the middle of a fall grows too, so a few among many falls prove nothing.
    if 2 * scores["grows"].sum() > scores["diverged"].sum():
        return "runs"
    if obstacle(blueprint.scenario, blueprint.packet_model, blueprint.links.best()):
        return "theory"
    return None


def _fails_without_the_link(blueprint: Blueprint, scores: Scores) -> bool:
    """Return whether most runs fail on a perfect link, or as many fall there as over this one."""
    falls, failure = scores["diverged"].sum(), scores["perfect_link_failure"]
    if not falls and (blueprint.perfect_radius or 0.0) > MARGINAL_RADIUS:
        return (blueprint.radius or math.inf) > MARGINAL_RADIUS  # or else its delay steadies it
    as_often = 0 < falls <= (failure == Failure.DIVERGES).sum()
    return bool(as_often or 2 * (failure > Failure.NONE).sum() > len(scores))
