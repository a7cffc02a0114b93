"""The three machines, tied together in memory."""

import math
from collections import deque
from collections.abc import Callable
from time import perf_counter

from msgspec.structs import replace

from treeloop.channel.machine import Channel
from treeloop.common.errors import InputError, TreeloopError, option
from treeloop.common.planning.blueprint import Blueprint, code_seed, resolve
from treeloop.common.planning.checks import check_steps_to_judge
from treeloop.common.planning.run_length import steps_of_logs
from treeloop.common.protocol.messages import (
    Ack,
    Coded,
    Message,
    Order,
    Outcome,
    Received,
    Resume,
    Rows,
)
from treeloop.common.scenario.schema import Scenario
from treeloop.controller.machine import Controller
from treeloop.observer.machine import Observer
from treeloop.records.recording import Recording
from treeloop.scoring.scores import Scores
from treeloop.scoring.signals.responses import Watch

_RUN = "simulated"
_TRIAL_S = 3.0


def playable(scenario: Scenario, whole_trace: bool = False) -> Blueprint:
    """Return the blueprint for simulating a scenario: in lockstep, whatever its own clock."""
    if scenario.plant.external:
        raise InputError("plant.external: an outside device needs a live loop. Use `treeloop run`")
    if scenario.steps == 0 and not whole_trace:
        raise InputError("steps: a simulation must end. Give a number above 0")
    clock = scenario.clock.model_copy(update={"mode": "lockstep"})
    blueprint = resolve(scenario.model_copy(update={"clock": clock}))
    if whole_trace:
        if not (steps := steps_of_logs(blueprint.links)):
            raise InputError(
                f"{option('whole-trace')}: this scenario replays no log. Give a channel.file"
            )
        blueprint = resolve(blueprint.scenario.model_copy(update={"steps": steps}))
    if scenario.require:
        check_steps_to_judge(blueprint.scenario, blueprint.nominal, blueprint.steps)
    if scenario.has_classes:
        for machine in (Observer, Channel, Controller):
            machine(blueprint, _RUN)  # a class that cannot be built fails before a file is written
    return blueprint


class Engine:
    """A run of a blueprint from `playable`, which hands its telemetry to `on_rows`."""

    def __init__(self, blueprint: Blueprint, on_rows: Callable[[Rows], object]) -> None:
        self.observer, self._channel = Observer(blueprint, _RUN), Channel(blueprint, _RUN)
        self._controller = Controller(blueprint, _RUN, is_live=False)
        self._receivers: dict[type[Message], Channel | Controller]
        self._receivers = dict.fromkeys((Received, Resume), self._controller)
        self._receivers |= dict.fromkeys((Coded, Ack, Order), self._channel)
        self._on_rows = on_rows
        self._queue = deque(self.observer.tick(0.0))

    def run(self, steps: float = math.inf, interrupted: Callable[[], bool] = bool) -> None:
        """Go on until so many steps are done in all, or until the run ends."""
        observer, queue, receivers = self.observer, self._queue, self._receivers
        while queue:
            message = queue[0]
            if type(message) is Coded and observer.step >= steps:
                break
            queue.popleft()
            if type(message) is Rows:
                self._on_rows(message)
                if interrupted():
                    queue.extend(observer.finish("stopped", "interrupted", 0.0))
            else:
                queue.extend(receivers.get(type(message), observer).receive(message, 0.0))
        held = [*queue, *observer.flush(), *self._channel.flush(), *self._controller.flush()]
        self._queue = deque(each for each in held if not isinstance(each, Rows))
        for rows in held:
            if isinstance(rows, Rows):
                self._on_rows(rows)


def play(
    blueprint: Blueprint, on_rows: Callable[[Rows], object], interrupted: Callable[[], bool] = bool
) -> Outcome:
    """Run a blueprint from `playable` to its end, and return its outcome."""
    engine = Engine(blueprint, on_rows)
    started_s = perf_counter()
    engine.run(interrupted=interrupted)
    outcome = engine.observer.outcome
    assert outcome is not None, "the machines stopped before the end of the run"
    return replace(outcome, elapsed_s=perf_counter() - started_s)


def loses_plant(scenario: Scenario, for_good: bool) -> bool | None:
    """Return whether a run diverges or runs away, or None if that takes over a few seconds.

    With `for_good`, a runaway that comes back does not count.
    """
    end_s = perf_counter() + _TRIAL_S
    try:
        recording = Recording(playable(scenario))
        outcome = play(recording.blueprint, recording.add, lambda: perf_counter() > end_s)
    except TreeloopError:
        return None
    if outcome.verdict == "diverged" or (scores := recording.finish(outcome))["diverged"][0]:
        return True
    ran_away, came_back = bool(scores["runaway"][0]), bool(scores["came_back"][0])
    if ran_away and not for_good:
        return True
    if outcome.verdict == "stopped":
        return None
    return ran_away and not came_back


def score_run(
    blueprint: Blueprint, run: int, runs_per_code: int, watch: Watch | None = None
) -> Scores:
    blueprint = blueprint.for_run(run, code_seed(blueprint.scenario, run, runs_per_code))
    recording = Recording(blueprint)
    responses = recording.tally.responses
    responses.keep_paths([run], watch)
    scores = recording.finish(play(blueprint, recording.add))
    return Scores(scores.table, scores.lag_counts, paths=responses.paths)
