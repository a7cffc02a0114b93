"""Which runs miss each `[[require]]`, and whether they are enough to tell that it is met."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import betaincinv

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.scenario.schema import Requirement, Scenario
from treeloop.scoring.scores import Scores

Measure = Literal["lowest", "highest", "rms", "overshoot", "settling_s"]
_TAIL = 0.025  # on each side of a 95% interval


@dataclass(frozen=True)
class Limit:
    """One of a requirement's limits: how many runs pass it, and how far the worst run goes."""

    on: Measure
    limit: float
    missed: int
    worst: float | None  # None if it has no bound, or is not known


@dataclass(frozen=True)
class Compliance:
    """A requirement's entry in a summary."""

    signal: str
    missed: int
    runs: int  # that got far enough to be judged
    interval: list[float]
    met: bool | None  # None if the interval has the `chance` within it
    chance: float
    from_s: float
    until_s: float | None
    limits: list[Limit]

    @property
    def too_many(self) -> int:
        """The misses beyond those that its `chance` allows, even if too few to be sure."""
        return max(0, self.missed - allowed(self.chance, self.runs))


def allowed(chance: float, runs: int) -> int:
    return math.floor(round(chance * runs, 9))


def runs_to_show(chance: float) -> int:
    """Return how many runs without a miss show that its chance is less than this.

    >>> runs_to_show(0.01), runs_to_show(0.1)
    (368, 36)
    """
    return math.ceil(math.log(_TAIL) / math.log1p(-chance))


def share_interval(count: int, total: int) -> list[float]:
    """Return Clopper and Pearson's 95% interval for a share.

    >>> [round(end, 4) for end in share_interval(0, 100) + share_interval(10, 100)]
    [0.0, 0.0362, 0.049, 0.1762]
    """
    low = betaincinv(count, total - count + 1, _TAIL) if count else 0.0
    high = betaincinv(count + 1, total - count, 1 - _TAIL) if count < total else 1.0
    return [float(low), float(high)]


class _Check(NamedTuple):
    """One limit against each run's value."""

    on: Measure
    limit: float
    values: Floats
    excess: Floats  # above zero for a miss, and about 1 for a gross one


def _checks(scenario: Scenario, scores: Scores, index: int) -> list[_Check]:
    requirement = scenario.require[index]
    measures = scores.measures(len(scenario.plant.signals) + index)._asdict()
    checks = []
    for on, limit, scale in _limits(requirement):
        values = measures[on]
        if scores["diverged"].any():  # even before it could be judged
            values = np.where(scores["diverged"] > 0, math.copysign(math.inf, scale), values)
        checks.append(_Check(on, limit, values, (values - limit) / scale))
    return checks


def _limits(requirement: Requirement) -> list[tuple[Measure, float, float]]:
    """Return each limit that is given, with how far beyond it a gross miss lies."""
    low, high = requirement.range or (-math.inf, math.inf)
    width = high - low if math.isfinite(high - low) else min(abs(low), abs(high)) or 1.0
    limits: list[tuple[Measure, float | None, float | None]] = [
        ("lowest", low, -width),
        ("highest", high, width),
        ("rms", requirement.rms, requirement.rms),
        ("overshoot", requirement.overshoot, 1.0),
        ("settling_s", requirement.settling_s, requirement.settling_s),
    ]
    return [
        (on, limit, scale)
        for on, limit, scale in limits
        if limit is not None and scale and math.isfinite(limit)
    ]


def _excess(checks: list[_Check]) -> Floats:
    """Return each run's largest. It is NaN unless a limit is missed, or all could be judged."""
    each = np.array([check.excess for check in checks])
    largest: Floats = np.where((each > 0).any(axis=0), np.fmax.reduce(each), each.max(axis=0))
    return largest


def misses(scenario: Scenario, scores: Scores) -> list[Flags]:
    """Return, for each requirement, which runs miss it. One that loses the plant misses all."""
    return [_excess(_checks(scenario, scores, i)) > 0 for i in range(len(scenario.require))]


def compliance(scenario: Scenario, scores: Scores) -> list[Compliance]:
    found = []
    for index, each in enumerate(scenario.require):
        checks = _checks(scenario, scores, index)
        excess, limits = _excess(checks), list(map(_limit, checks))
        missed, runs = int((excess > 0).sum()), int((~np.isnan(excess)).sum())
        low, high = interval = share_interval(missed, runs)
        met = None if low <= each.chance < high else high <= each.chance
        asked = each.chance, each.from_s, each.until_s
        found.append(Compliance(each.signal, missed, runs, interval, met, *asked, limits))
    return found


def _limit(check: _Check) -> Limit:
    worst = float(check.values[np.nan_to_num(check.excess, nan=-np.inf).argmax()])
    missed = int((check.excess > 0).sum())
    return Limit(check.on, check.limit, missed, worst if math.isfinite(worst) else None)


def worst_first(scenario: Scenario, scores: Scores) -> Integers:
    """Return the places of the runs: the earliest falls, the worst against a limit, the dearest."""
    excess = np.full(len(scores), -np.inf)
    for index in range(len(scenario.require)):
        excess = np.fmax(excess, _excess(_checks(scenario, scores, index)))
    lasted = np.where(scores["diverged"] > 0, scores["steps"], np.inf)
    return np.lexsort((-scores["weighted_cost"], -excess, lasted))
