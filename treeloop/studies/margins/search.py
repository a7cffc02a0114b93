"""The largest value of one quantity at which the loop holds.

Holding need not be monotone, so the search steps outward from today's value, and narrows down the
first failure. Where runs decide, a few scouts do that. Then all runs try the result, and if they
fail, the worst of them become the scouts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.studies.choice.variants import resolved
from treeloop.studies.margins.probe import Failure, Finding, Prober
from treeloop.studies.margins.stresses import Stress

Test = Callable[[float], Failure | None]
_EXACT_GROWTH, _EXACT_PRECISION = 1.2, 1e-4
_GROWTH, PRECISION = 1.6, 0.02
_NEGLIGIBLE = 0.05  # of the first step


@dataclass(frozen=True)
class Margin:
    """The largest value that holds, and what that rests on."""

    today: float  # of the worse direction
    largest: float
    fails_at: float | None  # the least that was seen to fail. None if nothing did that was tried
    gives_way: Failure | None
    runs: int  # that hold at the largest. 0 where the largest pole decides
    simulated_s: float
    runaways: int  # among those runs
    from_s: float | None = None  # when an outage begins


@dataclass
class _Bracket:
    """The largest value that is taken to hold, and the least that has failed."""

    stress: Stress
    low: float
    high: float | None = None
    failure: Failure | None = None

    def holds(self, value: float, test: Test) -> bool:
        if failure := test(value):
            self.high, self.failure = value, failure
        else:
            self.low = value
        return failure is None

    def step_outward(self, test: Test, growth: float) -> None:
        today, step, most, *_ = self.stress
        while self.low < most and self.holds(min(self._tidy(today + step), most), test):
            step = max(step * growth, step + self.stress.is_whole)

    def narrow(self, test: Test, precision: float) -> None:
        least = 1 if self.stress.is_whole else precision * _NEGLIGIBLE * self.stress.first_step
        while self.high is not None and self.high - self.low > max(precision * self.low, least):
            middle = self._tidy((self.low + self.high) / 2, precision)
            self.holds(middle, test)

    def _tidy(self, value: float, precision: float = _EXACT_PRECISION) -> float:
        digits = 2 - math.floor(math.log10(5 * precision))
        return math.floor(value) if self.stress.is_whole else float(f"{value:.{digits}g}")


class _Scouts:
    """Tests values with a few runs: the worst of the last that failed."""

    def __init__(self, stress: Stress, prober: Prober) -> None:
        self._at, self._prober = stress.at, prober
        self._chosen: Sequence[int] | None = ()  # None once a few have proved too few

    def explore(self, value: float) -> Failure | None:
        """Try the first few runs, and all of them if those leave a doubt."""
        found = self._prober.scouts(self._at(value), ())
        if found.is_doubtful and not found.failure:
            found = self.confirm(value)
        return found.failure

    def retry(self, value: float) -> Failure | None:
        if self._chosen is None:
            return self._prober.all_runs(self._at(value)).failure
        return self._prober.scouts(self._at(value), self._chosen).failure

    def confirm(self, value: float) -> Finding:
        found = self._prober.all_runs(self._at(value))
        if found.failure and self._chosen is not None:
            fail_alone = self._prober.scouts(self._at(value), found.worst).failure
            self._chosen = found.worst if fail_alone else None
        return found


def margin(stress: Stress, prober: Prober, precision: float = PRECISION) -> Margin:
    """Return the margin by simulation, given that today's value holds."""
    bracket, scouts = _Bracket(stress, stress.today), _Scouts(stress, prober)
    bracket.step_outward(scouts.explore, _GROWTH)
    while True:
        bracket.narrow(scouts.retry, precision)
        found = scouts.confirm(bracket.low)
        if found.failure is None:
            break
        bracket = _Bracket(stress, stress.today, bracket.low, found.failure)
        if bracket.high == stress.today:  # these runs have met what today's verdict did not
            break
    today = max(stress.today, stress.worse_today)
    evidence = found.runs, found.simulated_s, found.runaways
    return Margin(today, bracket.low, bracket.high, bracket.failure, *evidence)


def exact_margin(stress: Stress) -> Margin | None:
    """Return the margin by the largest pole, or None unless that decides."""
    is_known = True

    def by_the_pole(value: float) -> Failure | None:
        nonlocal is_known
        blueprint = resolved(stress.at(value))
        radius = blueprint.radius if blueprint and _is_linear(blueprint) else None
        is_known &= radius is not None
        return None if radius is not None and radius <= MARGINAL_RADIUS else Failure("pole")

    bracket = _Bracket(stress, stress.today)
    bracket.step_outward(by_the_pole, _EXACT_GROWTH)
    if is_known:
        bracket.narrow(by_the_pole, _EXACT_PRECISION)
    if not is_known or bracket.high is None:
        return None
    return Margin(stress.today, bracket.low, bracket.high, bracket.failure, 0, 0.0, 0)


def _is_linear(blueprint: Blueprint) -> bool:
    """Return whether nothing but a pole can make the loop fail."""
    scenario = blueprint.scenario
    has_limits = blueprint.nominal.input_range is not None or scenario.plant.state_limit
    loses = any(link.worst().p or link.outages for link in blueprint.links if link)
    is_lossless = not (loses or scenario.channel.class_name)
    return bool(blueprint.plain_code and is_lossless and not (has_limits or scenario.require))
