"""The rivals that the dashboard can show. One is sized, and runs, only while a page asks for it."""

import asyncio
import subprocess
from pathlib import Path
from time import perf_counter
from typing import Any

from treeloop.common.errors import RunError, TreeloopError
from treeloop.common.helper_process import python_module
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.scenario.kinds import CODES
from treeloop.common.scenario.loading import from_tables, parse_toml, to_toml
from treeloop.pages import series
from treeloop.records.recording import Recording
from treeloop.runtime.recent_steps import WINDOW_STEPS, RecentSteps
from treeloop.scoring.scores import FROM_THE_TARGET
from treeloop.simulation.engine import playable
from treeloop.simulation.rival import Rival

_CODES = ("block", "uncoded")  # a page starts with the first
_SHORTEST_PERIOD_S = 0.02  # no eye follows a faster loop, and it needs the processor itself
_MOST_WORK_S = 0.1  # for one request, during which the monitor does nothing else
_STRIDE_STEPS = 10  # between two looks at the clock


def offered(blueprint: Blueprint) -> dict[str, str]:
    """Return the label of each code that can run beside this loop."""
    is_watchable = not blueprint.lockstep and blueprint.period_s >= _SHORTEST_PERIOD_S
    if blueprint.scenario.plant.external or not (is_watchable and blueprint.code_traits.has_memory):
        return {}
    return {code: CODES[code].label for code in _CODES}


async def _sized(blueprint: Blueprint, code: str) -> Blueprint:
    """Return this code at its best for the loop, as a helper process finds it."""
    command, environment = python_module("treeloop.studies.baseline", code)
    environment |= {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    pipe = subprocess.PIPE
    helper = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment, encoding="utf-8"
    )
    try:
        answer, log = await asyncio.to_thread(helper.communicate, to_toml(blueprint.scenario))
    finally:
        helper.kill()
    if helper.returncode:
        raise RunError(
            log.strip().rpartition("\n")[2].removeprefix("error: ") or "sizing it failed"
        )
    return playable(from_tables(parse_toml(answer), Path.cwd()))


class _Showing:
    """One rival beside one run."""

    def __init__(self, scheme: Blueprint, run: Recording) -> None:
        self.run, self._scheme, self._recent = run, scheme, RecentSteps(scheme)
        first = max(0, run.ledger.next_step - WINDOW_STEPS)
        self.rival = Rival(scheme, run, first, self._recent.add)

    def catch_up(self) -> None:
        rival, until, end_s = self.rival, self.run.ledger.next_step, perf_counter() + _MOST_WORK_S
        for step in (*range(rival.step, until, _STRIDE_STEPS), until):
            rival.follow(step)
            if perf_counter() > end_s:
                break

    @property
    def is_left_behind(self) -> bool:
        """Whether no page has asked for so long that it is quicker to begin anew."""
        return self.rival.step < self.run.ledger.next_step - 5 * WINDOW_STEPS

    def describe(self) -> dict[str, Any]:
        rival, scheme = self.rival, self._scheme
        cause = rival.cause_of_fall
        penalty, _ = series(rival.recording.tally.penalty_and_floor(FROM_THE_TARGET))
        return {
            "scheme": f"n = {scheme.n}, k = {scheme.k} · {scheme.estimator}",
            "steps": self._recent.paths(),
            "falls": rival.falls,
            "lost": cause is not None,
            "fallen": self._recent.has_fallen(cause or ""),
            "started": rival.first,
            "penalty": penalty,
        }


class Rivals:
    """Answers each request at once, with as much as is ready."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._schemes: dict[str, asyncio.Task[Blueprint]] = {}
        self._showing: dict[str, _Showing] = {}

    def snapshot(self, code: str, run: Recording | None) -> dict[str, Any]:
        """Return this code's newest steps beside the run, or else a `note` that says why not."""
        if code not in self._schemes:
            self._schemes[code] = asyncio.ensure_future(_sized(self._blueprint, code))
        if not self._schemes[code].done():
            return {"note": "Choosing its sizes, by pilot runs…"}
        showing = self._showing.pop(code, None)
        try:
            scheme = self._schemes[code].result()
            if run is None:
                return {"note": "Waiting for a run…"}
            if showing is None or showing.run is not run or showing.is_left_behind:
                showing = _Showing(scheme, run)
            showing.catch_up()
        except TreeloopError as error:  # the rival's trouble must not end the run
            return {"note": f"It cannot run here: {error}"}
        self._showing[code] = showing
        return showing.describe()

    async def close(self) -> None:
        """End any helper process."""
        for task in self._schemes.values():
            task.cancel()
        await asyncio.gather(*self._schemes.values(), return_exceptions=True)
