"""Another scheme beside a live run, which meets the same noise, losses and changes.

Every draw is fixed by the seed and the step. So the rival needs no telemetry but the live changes,
and after a fall it can start again at any step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.scenario.schema import Change, Scenario
from treeloop.records.events import setpoints
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.simulation.engine import Engine

_LYING_S = 1.5  # of the clock between a fall and the next start, so that the fall can be seen


def _counted_from(change: Change, first: int) -> Change:
    """Return a change for a run that begins at the step `first`. Of an earlier one, what lasts."""
    ago = first - change.step
    if ago <= 0:
        return change.model_copy(update={"step": -ago})
    outages = change.model_dump(include={"outage", "command_outage"}, exclude_none=True)
    left = {key: max(0, steps - ago) for key, steps in outages.items()}
    return change.model_copy(update={"step": 0, "push": None, **left})


def _joining(scheme: Blueprint, run: Scenario, first: int) -> Blueprint:
    """Return the scheme, set to meet at its step 0 what the `run` meets at the step `first`."""
    targets = setpoints(run, np.array([first]))
    if first and targets is not None:  # the way there from x₀ is no part of what the run now meets
        x0 = np.pad(targets[0], (0, len(run.plant.A) - len(targets[0])))
        plant = scheme.scenario.plant.model_copy(update={"x0": tuple(x0.tolist())})
        scheme = resolve(scheme.scenario.model_copy(update={"plant": plant}))
    scenario, reference = scheme.scenario, run.controller.reference
    changes = sorted(run.changes, key=lambda change: change.step)
    ahead = reference and reference[min(first, len(reference) - 1) :]
    updates = {
        "seed": run.seed,
        "steps": 0,
        "channel": run.channel,
        "command": run.command,
        "changes": tuple(_counted_from(change, first) for change in changes),
        "controller": scenario.controller.model_copy(update={"reference": ahead}),
    }
    return replace(scheme, scenario=scenario.model_copy(update=updates), skipped_steps=first)


class Rival:
    """Follows the recording of a live run. It starts at x₀, or later on at the set point."""

    def __init__(
        self, scheme: Blueprint, run: Recording, first: int, on_steps: Callable[[Floats], object]
    ) -> None:
        """Start at about the step `first`. `on_steps` gets its rows, under the live run's steps."""
        self._scheme, self._run, self._on_steps = scheme, run, on_steps
        self.falls = 0
        self._start(first)

    def _start(self, first: int) -> None:
        self.first = first + -first % self._scheme.every  # a step that sends
        self._changes_taken = len(self._run.changes)
        blueprint = _joining(self._scheme, self._run.scenario(0), self.first)
        self.recording = Recording(blueprint, None, self._pass_on)
        self._engine = Engine(blueprint, self.recording.add)

    def _pass_on(self, block: Block) -> None:
        table = block.table.copy()
        self.recording.ledger.columns.view(table)["step"] += self.first
        self._on_steps(table)

    @property
    def step(self) -> int:
        """The live run's step that it has come to."""
        return self.first + self._engine.observer.step

    @property
    def cause_of_fall(self) -> str | None:
        """Why its plant was lost, until it starts again."""
        outcome = self._engine.observer.outcome
        return outcome.cause if outcome else None

    def follow(self, until: int) -> None:
        """Simulate the steps before `until`, which the live run must have finished."""
        lying_steps = max(1, round(_LYING_S / self._run.blueprint.period_s))
        while True:
            if self.cause_of_fall is None:
                self._take(self._run.changes[self._changes_taken :])
                self._engine.run(until - self.first)
                if self.cause_of_fall is None:
                    return
                self.falls += 1
            if self.step + lying_steps > until:
                return
            self._start(self.step + lying_steps)

    def _take(self, changes: Sequence[Change]) -> None:
        self._changes_taken += len(changes)
        own = [_counted_from(change, self.first) for change in changes]
        self._engine.observer.schedule.add(own)
        self.recording.note_changes(own)
