"""Simulating several schemes on the user's whole scenario, with the same draws for each.

The effort is counted in steps, so an installation gives the same answer each time. It is less until
the kernel has been compiled, and the clock cuts short a scenario whose steps are unusually slow.
"""

import logging
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treeloop.common.limits import MAX_RUNS
from treeloop.common.links.trace import MeasuredLog
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.prediction.forecast import NOMINAL_STEPS
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.below_floor import beats_floor_by
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import summarize
from treeloop.scoring.summary import TrialSummary
from treeloop.simulation import batch
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import playable, steps_of_logs
from treeloop.studies.choice.ranking import Entrant, loss_chance

_log = logging.getLogger("treeloop")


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
        return Entrant(self.scores, loss_chance(self.blueprint), not beats_floor_by(self.blueprint))

    @cached_property
    def summary(self) -> TrialSummary:
        """What `simulate` gives for these runs, but that `steps` is always a whole run's length."""
        blueprint, scores = self.blueprint, self.scores
        summary = summarize(blueprint, scores, batch.sharing(blueprint, len(scores), 1))
        figures = summary.to_dict() | {"steps": blueprint.scenario.steps}
        return TrialSummary(**figures, steps_run=int(scores["steps"].sum()))


def last_event(scenario: Scenario) -> int:
    """Return the step by which all that the scenario schedules has happened, or −1 for nothing."""
    outages = (*scenario.channel.outages, *(scenario.command.outages if scenario.command else ()))
    ends = [first + length for first, length in outages]
    for change in scenario.changes:
        ends.append(change.step + max(change.outage or 0, change.command_outage or 0))
    return max([*ends, len(scenario.controller.reference or ()) - 1])


def whole_steps(scenario: Scenario, blueprint: Blueprint) -> int:
    """Return the steps in which a scheme meets all of a scenario: its own, and all of its logs.

    Unless the scenario sets a length of its own, they go on past all that it schedules.
    """
    steps, last = scenario.steps or NOMINAL_STEPS, last_event(scenario)
    if scenario.steps in (0, Scenario.model_fields["steps"].default) and last >= steps:
        steps = last + policy.PILOT_PAUSE_STEPS
    return max(steps, steps_of_logs(blueprint))


def for_trial(blueprints: Sequence[Blueprint], whole: int) -> list[Blueprint]:
    """Return the schemes ready to simulate for `whole` steps, or fewer if that takes minutes."""
    from treeloop.simulation.kernel.support import unsupported

    ready = [_playable(each, min(whole, policy.LONGEST_KERNEL_RUN)) for each in blueprints]
    if whole > policy.LONGEST_ENGINE_RUN and any(map(unsupported, ready)):
        return [_playable(each, policy.LONGEST_ENGINE_RUN) for each in blueprints]
    return ready


def _playable(blueprint: Blueprint, steps: int) -> Blueprint:
    """Return a scheme for runs of this length. The model stands in for an outside device.

    Runs that are too short for a log go through the part around its worst burst.
    """
    plant = blueprint.scenario.plant.model_copy(update={"external": False})
    updates: dict[str, object] = {"steps": steps, "plant": plant}
    for log in (blueprint.forward, blueprint.commands):
        if isinstance(log, MeasuredLog) and log.steps * log.every > steps:
            start = log.start_around_worst_burst(steps // log.every)
            updates[log.title] = log.settings.model_copy(update={"start": start})
    return playable(blueprint.scenario.model_copy(update=updates))


def tried(
    blueprints: Sequence[Blueprint],
    essential: Container[Blueprint],
    runs: int | None = None,
    workers: int | None = None,
    is_settled: Callable[[list[Trial]], bool] = lambda _: True,
    progress: Progress | None = None,
) -> list[Trial | None]:
    """Simulate schemes that are ready for it: for so many runs, or for as many as are quick.

    In the second case more runs follow, unless the trials are `is_settled`.

    A scheme whose decoder falls so far behind that the kernel gives up is slow to simulate, and a
    poor choice. It gets None, unless it is `essential`. Then it may get fewer runs than the others.
    """
    contest = _Contest(blueprints, essential, runs, workers, progress)
    if runs:
        contest.run_up_to(runs)
        return contest.trials
    usual = policy.KERNEL_EFFORT, policy.ENGINE_EFFORT
    contest.run_up_to(min(policy.TIMED_RUNS, contest.affordable_runs(*usual)))
    contest.run_up_to(contest.affordable_runs(*usual))
    if not is_settled(list(filter(None, contest.trials))):
        more = policy.MORE_KERNEL_EFFORT, policy.MORE_ENGINE_EFFORT
        contest.run_up_to(contest.affordable_runs(*more))
    return contest.trials


class _Contest:
    """The runs of several schemes so far. The kernel is compiled only if that saves time."""

    def __init__(
        self,
        blueprints: Sequence[Blueprint],
        essential: Container[Blueprint],
        runs: int | None,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        from treeloop.simulation.kernel.support import unsupported

        self._essential, self._workers, self._progress = essential, workers, progress
        self._is_hurried, self._runs = runs is None, 0
        self._going = list(blueprints)  # those that take part in further runs
        self._scores: dict[Blueprint, list[Scores]] = {each: [] for each in blueprints}
        self._in_kernel = [each for each in blueprints if not unsupported(each)]
        if self._in_kernel and not batch.kernel_is_compiled():
            steps = (runs or 1) * sum(each.scenario.steps for each in self._in_kernel)
            if steps < policy.STEPS_WORTH_COMPILING:
                self._in_kernel = []
            else:
                _log.info("compiling the kernel, once: that is quicker than so many steps without")

    @property
    def trials(self) -> list[Trial | None]:
        return [
            Trial(each, Scores.join(parts)) if parts else None
            for each, parts in self._scores.items()
        ]

    def affordable_runs(self, kernel_effort: int, engine_effort: int) -> int:
        """Return the runs of each scheme that fit the effort: the engine's, if any runs Python."""
        is_compiled = all(self._effort_of_a_step(each) == 1 for each in self._going)
        effort = kernel_effort if is_compiled else engine_effort
        timed = (part for each in self._going for part in self._scores[each])
        run_s = sum(part["elapsed_s"].sum() for part in timed) / max(1, self._runs)
        in_time = int(policy.MOST_TRIAL_S / run_s) if run_s else policy.MOST_RUNS
        return max(1, min(policy.MOST_RUNS, in_time, effort // max(1, self._effort_of_a_run())))

    def run_up_to(self, runs: int) -> None:
        if runs <= self._runs or not self._going:
            return
        studies = [self._chunks(each, runs, hands_over=False) for each in self._going]
        is_brief = (runs - self._runs) * self._effort_of_a_run() < policy.EFFORT_WORTH_WORKERS
        found = batch.score_studies(studies, 1 if is_brief else self._workers, self._progress)
        for blueprint, scores in zip([*self._going], found, strict=True):
            if not scores.handed_over:
                self._scores[blueprint].append(scores)
            elif blueprint in self._essential:
                self._finish_in_the_engine(blueprint, scores, runs)
            else:
                self._scores[blueprint].clear()
                self._going.remove(blueprint)
        self._runs = runs

    def _finish_in_the_engine(self, blueprint: Blueprint, scores: Scores, runs: int) -> None:
        """Repeat the newest runs with the engine's help, as far as the time for that lasts."""
        given_up = np.flatnonzero(scores["steps"] == 0)
        most = max(1, policy.MOST_STEPS_FAR_BEHIND // blueprint.scenario.steps)
        if self._is_hurried and len(given_up) > most:
            runs = self._runs + int(given_up[most])
            self._going.remove(blueprint)
        chunks = self._chunks(blueprint, runs, hands_over=True)
        self._scores[blueprint] += batch.score_studies([chunks], self._workers)

    def _chunks(self, blueprint: Blueprint, runs: int, hands_over: bool) -> list[batch.Chunk]:
        sharing, fast = batch.sharing(blueprint, MAX_RUNS, 1), blueprint in self._in_kernel
        chunks = batch.chunks_of(blueprint, runs, sharing, fast, self._runs)
        return [replace(chunk, hands_over=hands_over) for chunk in chunks]

    def _effort_of_a_run(self) -> int:
        return sum(each.scenario.steps * self._effort_of_a_step(each) for each in self._going)

    def _effort_of_a_step(self, blueprint: Blueprint) -> int:
        if blueprint not in self._in_kernel:
            return policy.ENGINE_STEP_EFFORT
        return policy.CLASS_STEP_EFFORT if blueprint.scenario.has_classes else 1
