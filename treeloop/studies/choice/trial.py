"""Simulating several schemes on the user's whole scenario, with the same draws for each."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treeloop.common.links.trace import MeasuredLog
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.run_length import MOST_STEPS
from treeloop.scoring.below_floor import beats_floor_by
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import summarize
from treeloop.scoring.summary import TrialSummary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.effort import effort_of, runs_to_decide
from treeloop.simulation.engine import playable
from treeloop.studies.choice.ranking import Entrant, loss_chance

_FALLS_THAT_SETTLE = 5  # if they are most of the runs, more runs cannot change the verdict


@dataclass(frozen=True, eq=False)
class Trial:
    """A scheme as it was simulated, and how its runs went."""

    blueprint: Blueprint
    scores: Scores

    @property
    def lost(self) -> int:
        """The runs in which the plant was lost."""
        return int(self.scores["diverged"].sum())

    @property
    def over_floor(self) -> float:
        """The mean regulation cost as a multiple of the floor's."""
        floor = float(self.scores["floor_regulation_cost"].mean())
        return float(self.scores["regulation_cost"].mean()) / floor if floor > 0 else 1.0

    @cached_property
    def entrant(self) -> Entrant:
        blueprint, is_bound = self.blueprint, not beats_floor_by(self.blueprint)
        return Entrant(blueprint.scenario, self.scores, loss_chance(blueprint), is_bound)

    @cached_property
    def summary(self) -> TrialSummary:
        """What `simulate` gives for these runs, but that `steps` is always a whole run's length."""
        blueprint, scores = self.blueprint, self.scores
        summary = summarize(blueprint, scores, batch.sharing(blueprint, len(scores), 1))
        figures = summary.to_dict() | {"steps": blueprint.steps}
        return TrialSummary(**figures, steps_run=int(scores["steps"].sum()))


def for_trial(blueprints: Sequence[Blueprint], whole: int) -> list[Blueprint]:
    """Return the schemes ready to simulate for `whole` steps, or fewer if that takes minutes."""
    from treeloop.simulation.kernel.support import unsupported

    ready = [_playable(each, min(whole, MOST_STEPS)) for each in blueprints]
    if whole > policy.LONGEST_ENGINE_RUN and any(map(unsupported, ready)):
        return [_playable(each, policy.LONGEST_ENGINE_RUN) for each in blueprints]
    return ready


def _playable(blueprint: Blueprint, steps: int) -> Blueprint:
    """Return a scheme for runs of this length. The model stands in for an outside device.

    Runs that are too short for a log go through the part around its worst burst, unless a
    requirement's share must count all of its places alike.
    """
    plant = blueprint.scenario.plant.model_copy(update={"external": False})
    updates: dict[str, object] = {"steps": steps, "plant": plant}
    for log in () if blueprint.scenario.require else blueprint.links:
        if isinstance(log, MeasuredLog) and log.steps * log.every > steps:
            start = log.start_around_worst_burst(steps // log.every)
            updates[log.title] = log.settings.model_copy(update={"start": start})
    return playable(blueprint.scenario.model_copy(update=updates))


class Trials:
    """The runs of several schemes so far, which must be ready to simulate.

    A scheme whose decoder falls so far behind that the kernel gives up is slow to simulate, and a
    poor choice. It is dropped, unless it is `essential`.
    """

    def __init__(
        self,
        blueprints: Sequence[Blueprint],
        essential: Container[Blueprint],
        workers: int | None = None,
        progress: Progress | None = None,
        fast: bool = True,
    ) -> None:
        """Start with no runs. Unless it is to be `fast`, the kernel is not used, nor compiled."""
        self._essential, self._workers, self._progress = essential, workers, progress
        self._scores: dict[Blueprint, list[Scores]] = {each: [] for each in blueprints}
        self._efforts, self._fast = {each: effort_of(each) for each in blueprints}, fast
        self._too_slow: set[Blueprint] = set()  # for further runs

    @property
    def found(self) -> dict[Blueprint, Trial]:
        """The trial of each scheme that is still in."""
        kept = ((each, parts) for each, parts in self._scores.items() if parts)
        return {each: Trial(each, Scores.join(parts)) for each, parts in kept}

    def run_each(self, runs: int) -> None:
        self._run_up_to(dict.fromkeys(self._scores, runs), may_stop=False)

    def screen(self) -> None:
        """Give each scheme the same few runs."""
        affordable = min(effort / each.steps for each, effort in self._efforts.items())
        runs = math.ceil(policy.SCREENING_SHARE * affordable)
        self._run_up_to(dict.fromkeys(self._scores, runs), may_stop=True)

    def make_full_effort(self, blueprints: Sequence[Blueprint]) -> bool:
        """Go on with these schemes, unless most runs lose the plant. Return whether any went on."""
        went_on = False
        while wanted := {each: runs for each in blueprints if (runs := self._runs_wanted(each))}:
            self._run_up_to(wanted, may_stop=True)
            went_on = True
        return went_on

    def _runs_wanted(self, blueprint: Blueprint) -> int:
        """Return the runs that a scheme should have next, or 0 if it has had enough."""
        if blueprint in self._too_slow:
            return 0
        scores = Scores.join(self._scores[blueprint])
        missing = self._efforts[blueprint] - scores["steps"].sum()
        if scores["diverged"].sum() >= max(_FALLS_THAT_SETTLE, len(scores) / 2):
            return 0
        if missing <= 0:
            wanted = runs_to_decide(blueprint, scores)
            return wanted if wanted > len(scores) else 0
        return min(len(scores) + math.ceil(missing / blueprint.steps), 10 * len(scores))

    def _run_up_to(self, wanted: dict[Blueprint, int], may_stop: bool) -> None:
        studies = [self._chunks(each, runs, hands_over=False) for each, runs in wanted.items()]
        efforts = (
            (runs - self._runs(each)) * each.steps / self._efforts[each]
            for each, runs in wanted.items()
        )
        workers = self._workers if sum(efforts) >= policy.EFFORTS_WORTH_WORKERS else 1
        found = batch.score_studies(studies, workers, self._progress)
        for blueprint, scores in zip(wanted, found, strict=True):
            if not scores.handed_over:
                self._scores[blueprint].append(scores)
            elif blueprint in self._essential:
                self._finish_in_the_engine(blueprint, scores, may_stop)
            else:
                self._scores[blueprint].clear()
                self._too_slow.add(blueprint)

    def _finish_in_the_engine(self, blueprint: Blueprint, scores: Scores, may_stop: bool) -> None:
        """Repeat the newest runs with the engine's help: all, or if it `may_stop`, the first."""
        given_up, count = np.flatnonzero(scores["steps"] == 0), len(scores)
        most = max(1, policy.ENGINE_STEPS // blueprint.steps)
        if may_stop and len(given_up) > most:
            count = int(given_up[most])
            self._too_slow.add(blueprint)
        chunks = self._chunks(blueprint, self._runs(blueprint) + count, hands_over=True)
        self._scores[blueprint] += batch.score_studies([chunks], self._workers)

    def _runs(self, blueprint: Blueprint) -> int:
        return sum(map(len, self._scores[blueprint]))

    def _chunks(self, blueprint: Blueprint, runs: int, hands_over: bool) -> list[Chunk]:
        chunks = batch.further_runs(blueprint, range(self._runs(blueprint), runs), self._fast)
        return [replace(chunk, hands_over=hands_over) for chunk in chunks]
