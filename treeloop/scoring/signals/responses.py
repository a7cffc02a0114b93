"""What each signal does in each run: how far it goes, how far off it stays, and how it settles.

The engine hands in one run, a block of steps at a time. The kernel hands in many whole runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.limits import MAX_STEP
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.signals.acting_inputs import ActingInputs
from treeloop.scoring.signals.step_responses import StepResponses, Steps
from treeloop.scoring.signals.values import Signals


class Measures(NamedTuple):
    """Of one signal or of several, by run. NaN stands for what a run had no chance to show."""

    lowest: Floats
    highest: Floats
    rms: Floats
    overshoot: Floats
    settling_s: Floats

    @property
    def peak(self) -> Floats:
        return np.maximum(self.highest, -self.lowest)


def measured(scenario: Scenario) -> list[tuple[int, range]]:
    """Return a signal's place and the steps that count: for each signal, then each requirement."""
    places = {name: place for place, name in enumerate(scenario.plant.signals)}
    required = ((places[each.signal], each.steps(scenario.plant.dt)) for each in scenario.require)
    return [*((place, range(MAX_STEP)) for place in places.values()), *required]


class Watch(NamedTuple):
    """Which values to keep for a plot: of a study's first runs, these signals at these steps."""

    runs: int
    signals: tuple[int, ...]
    steps: tuple[int, ...]


class _Window:
    """All the signals within a range of steps."""

    def __init__(self, steps: Steps, shape: tuple[int, int]) -> None:
        self.count, self.squares = 0, np.zeros(shape)
        self.lowest, self.highest = np.full(shape, np.nan), np.full(shape, np.nan)
        self.responses = StepResponses(steps, shape)

    def add(self, steps: Integers, values: Floats, squares: Floats) -> None:
        self.count, self.squares = self.count + len(steps), self.squares + squares
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(values, axis=2))
        self.highest = np.fmax(self.highest, np.fmax.reduce(values, axis=2))
        self.responses.add(steps, values)

    def measures(self, dt: float) -> Measures:
        rms = np.sqrt(np.maximum(self.squares, 0.0) / self.count)  # rounding can pass below zero
        settling_s = np.round(self.responses.settling_steps * dt, 12)
        return Measures(self.lowest, self.highest, rms, self.responses.overshoot, settling_s)


class Responses:
    """Follows some runs of one scenario."""

    def __init__(self, scenario: Scenario, signals: Signals, steps: Steps, runs: int) -> None:
        self._signals, self._measured, self._dt = signals, measured(scenario), scenario.plant.dt
        shape, spans = (runs, len(scenario.plant.signals)), {span for _, span in self._measured}
        self._windows = {span: _Window(steps, shape) for span in spans}
        self.paths: dict[int, Floats] = {}  # by the number of a run, then by signal and step
        self.keep_paths([], None)

    def keep_paths(self, numbers: Sequence[int], watch: Watch | None) -> None:
        """Fill in `paths` from now on, given the number of each run in its study."""
        watch = watch or Watch(0, (), ())
        self._watched = {row: number for row, number in enumerate(numbers) if number < watch.runs}
        self._watched_signals = np.array(watch.signals, np.int64)
        self._watched_steps = np.array(watch.steps if self._watched else (), np.int64)
        for number in self._watched.values():
            self.paths[number] = np.full((len(watch.signals), len(watch.steps)), np.nan)

    @np.errstate(all="ignore")
    def add(
        self, steps: Integers, x: Floats, inputs: ActingInputs, y: Floats | None = None
    ) -> None:
        """Take in the next steps: the states by run and step, the inputs that act, and any `y`."""
        values = self._signals.values(steps, x, inputs.first, y)
        for span, window in self._windows.items():
            begin, end = np.searchsorted(steps, [span.start, span.stop]).tolist()
            if begin < end:
                some, shown = steps[begin:end], values[:, :, begin:end]
                acting = inputs.part(begin, end)
                window.add(some, shown, self._signals.squares(some, x[:, begin:end], acting, shown))
        if self._watched:
            self._note_paths(steps, values)

    def _note_paths(self, steps: Integers, values: Floats) -> None:
        begin, end = np.searchsorted(self._watched_steps, [steps[0], steps[-1] + 1])
        columns = np.searchsorted(steps, self._watched_steps[begin:end])
        for row, number in self._watched.items():
            self.paths[number][:, begin:end] = values[row, self._watched_signals[:, None], columns]

    @np.errstate(all="ignore")
    def table(self) -> Floats:
        """Return a row for each run, with the `Measures` of each that is `measured`."""
        found = {span: np.array(each.measures(self._dt)) for span, each in self._windows.items()}
        return np.hstack([found[span][:, :, place].T for place, span in self._measured])
