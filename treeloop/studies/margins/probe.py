"""Whether a loop holds in some of its runs, and if not, what gives way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from treeloop.common.arrays import Flags
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.outcome import judged
from treeloop.scoring.requirements import (
    Compliance,
    allowed,
    compliance,
    runs_to_show,
    worst_first,
)
from treeloop.scoring.scores import Scores
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.effort import effort_of
from treeloop.simulation.engine import playable

Cause = Literal["pole", "theory", "growth", "state limit", "requirement", "backlog", "refusal"]
_SCOUTS = 0.05  # of the runs, which look for the edge before all of them confirm it
_MOST_SKIPPED = 0.1  # of the runs. With more, the others say too little
_DELAY_THAT_DOUBLES_THE_WORK = 64  # steps
_SUMS_AS_DEAR_AS_A_STEP = 40_000  # of machine words, in the decoder's elimination


@dataclass(frozen=True)
class Failure:
    """What gives way."""

    cause: Cause
    requirement: Compliance | None = None
    refusal: str | None = None  # why the scheme cannot run at all


class Finding(NamedTuple):
    failure: Failure | None
    is_doubtful: bool = False  # whether too large a share of these runs misses a requirement
    runs: int = 0
    simulated_s: float = 0.0
    runaways: int = 0
    worst: Sequence[int] = ()  # the numbers of the runs that are the likeliest to fail again


@dataclass(frozen=True)
class Prober:
    """A run meets the same noise and losses in every scenario, so the worst can be tried again."""

    runs: int | None = None  # by default as many as the effort allows
    share: float = 1.0  # of that effort
    most_runs: int = policy.MOST_RUNS_FOR_A_MARGIN  # unless a requirement needs more
    is_slow_today: bool = False  # whether the kernel gives up many runs of the scenario as it is
    workers: int | None = None
    progress: Progress | None = None

    def after(self, today: Scores) -> "Prober":
        return replace(self, is_slow_today=today.handed_over > _MOST_SKIPPED * len(today))

    def all_runs(self, scenario: Scenario) -> Finding:
        return self._probe(scenario, None)

    def scouts(self, scenario: Scenario, chosen: Sequence[int]) -> Finding:
        """Try the `chosen` runs, or without any the first few."""
        return self._probe(scenario, chosen)

    def _probe(self, scenario: Scenario, chosen: Sequence[int] | None) -> Finding:
        try:
            blueprint = playable(scenario)
        except InputError as error:
            return Finding(Failure("refusal", refusal=str(error)))
        total = self._total(blueprint)
        misses = (2 * allowed(each.chance, total) + 2 for each in scenario.require)
        few = min(total, max([math.ceil(_SCOUTS * total), *misses]))
        numbers: Sequence[int] = range(total)
        if chosen is not None:
            numbers = [run for run in chosen if run < total][:few] or range(few)
        scores, skipped = self._scores(blueprint, numbers)
        worst = [numbers[place] for place in worst_first(scenario, scores)[:few].tolist()]
        seen = scores.of_runs(~skipped)
        failure = _failure(blueprint, scores, total)
        if not failure and skipped.mean() > _MOST_SKIPPED and not self.is_slow_today:
            failure = Failure("backlog")
        return Finding(
            failure=failure,
            is_doubtful=any(each.too_many for each in compliance(scenario, scores)),
            runs=len(seen),
            simulated_s=float(seen["steps"].sum()) * scenario.plant.dt,
            runaways=int(seen["runaway"].sum()),
            worst=worst,
        )

    def _total(self, blueprint: Blueprint) -> int:
        if self.runs:
            return self.runs
        work = 1 + blueprint.longest_delay // _DELAY_THAT_DOUBLES_THE_WORK
        affordable = effort_of(blueprint) / (work * blueprint.steps + _work_of_a_backlog(blueprint))
        to_show = max((runs_to_show(each.chance) for each in blueprint.scenario.require), default=0)
        needed = min(to_show, policy.EFFORTS_FOR_A_MARGIN * affordable)
        usual = self.share * min(affordable, self.most_runs)
        return math.ceil(max(policy.FEWEST_RUNS, usual, needed))

    def _scores(self, blueprint: Blueprint, numbers: Sequence[int]) -> tuple[Scores, Flags]:
        """Return the scores of these runs, and which of them were not made.

        The engine is too slow for all that the kernel gives up, so the first stands for the others.
        """
        quick = partial(replace, hands_over=False, has_yardsticks=False)
        chunks = [
            quick(chunk, runs=numbers[chunk.runs[0] :][: len(chunk.runs)])
            for chunk in batch.further_runs(blueprint, range(len(numbers)))
        ]
        by_index = dict(batch.score_chunks(chunks, self.workers))
        scores = Scores.join([by_index[index] for index in range(len(chunks))])
        skipped = (scores["steps"] == 0) & (scores["diverged"] == 0)
        if skipped.any() and not scores["diverged"].any():
            first = int(skipped.argmax())
            again = replace(chunks[0], runs=[numbers[first]], hands_over=True)
            scores.table[skipped] = batch.score_chunk(again).table[0]
            skipped[first] = False
        if self.progress:
            self.progress(len(numbers), 0)
        return scores, skipped


def _work_of_a_backlog(blueprint: Blueprint) -> float:
    """Return, in steps, what decoding the longest outage costs. It grows with the third power."""
    if not blueprint.code_traits.has_memory:
        return 0.0
    longest = max((length for _, length in blueprint.forward.outages), default=0)
    packets = min(longest / blueprint.every, blueprint.max_lag)
    return (blueprint.k * packets) ** 2 * packets / _SUMS_AS_DEAR_AS_A_STEP


def _failure(blueprint: Blueprint, scores: Scores, total: int) -> Failure | None:
    """Return what gives way in these runs, and so in all the `total` that they are among."""
    judgement = judged(blueprint, scores)
    if judgement.largest_pole:
        return Failure("pole")
    if judgement.unbounded == "theory":
        return Failure("theory")
    if scores["diverged"].any():
        return Failure("growth" if judgement.unbounded else "state limit")
    untried = total - len(scores)
    for each in judgement.requirements:
        if each.missed > allowed(each.chance, each.runs + untried):
            return Failure("requirement", each)
    return None
