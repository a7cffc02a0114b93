"""What a run gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.scenario.schema import Scenario
from treeloop.pages.report import all_events
from treeloop.records.stored_run import open_run
from treeloop.records.tables import Column, pandas, read_runs, stored_columns
from treeloop.scoring.summary import Summary
from treeloop.wording.figures import as_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """A run or a batch of runs, as `simulate`, `live` and `read_run` return it.

    For a single run, `result[name]` is one of the `columns` or a signal by its name, with a row for
    each step: a state or a transfer function's named output as it truly is, another output as
    measured, or an input. The most used columns are attributes too.

    Attributes:
        scenario: the scenario with every derived value, so that simulating it repeats the run.
        costs: the cost of each run: infinity for one that diverged.
        columns: the columns of steps.csv, with `x`, `u`, `xhat`, `y` and `bound` as matrices.
        folder: where it was saved, or None.

    >>> import treeloop
    >>> result = treeloop.simulate("scalar", steps=20)
    >>> result.x.shape, result["lag"].shape, result.summary["verdict"]
    ((20, 1), (20,), 'completed')
    """

    scenario: Scenario
    _summary: Summary
    costs: Floats
    columns: dict[str, Floats]
    folder: Path | None = None
    _by_run: Callable[[], dict[str, Column]] = dict  # the columns of runs.csv

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The figures of summary.json, such as `penalty`, `floor` and `diverged`."""
        return self._summary.to_dict()

    def __getitem__(self, column: str) -> Floats:
        if not self.columns:
            raise InputError("only a single run keeps its steps. Use runs=1")
        if column in self.columns:
            return self.columns[column]
        if column not in self._places:
            raise KeyError(f"{column!r} is not one of {', '.join(self)}")
        vector, place = self._places[column]
        return self.columns[vector][:, place]

    def __iter__(self) -> Iterator[str]:
        """Yield the keys, which `in` goes by too: the columns, and the names of the signals."""
        return iter(dict.fromkeys([*self.columns, *(self._places if self.columns else ())]))

    @cached_property
    def _places(self) -> dict[str, tuple[str, int]]:
        """Where each state, output and input is, by its name. The first of a name has it."""
        plant, places = self.scenario.plant, dict[str, tuple[str, int]]()
        # A transfer function's first state is its true output, unless that has a direct part.
        is_measured = plant.den and (plant.D or plant.outputs[0].name == "y1")
        states = () if is_measured else plant.states
        for vector, labels in (("x", states), ("y", plant.outputs), ("u", plant.inputs)):
            for place, label in enumerate(labels):
                places.setdefault(label.name, (vector, place))
        return places

    def __repr__(self) -> str:
        return f"Result({as_keywords(self._summary)})"

    def plot(self) -> "Figure":
        """Return a figure of the states, inputs and lag; for several runs, of their costs."""
        from treeloop.pages import run_plots

        if not self.columns:
            return run_plots.over_runs(self._summary, self.costs)
        events = all_events(self.scenario, self._summary, self.folder)
        return run_plots.over_time(self.scenario, self._summary, self.columns, events)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row per step; for several runs, a row per run.

        The columns are those of steps.csv, with the signals under their names; or of runs.csv.
        """
        if not self.columns:
            return pandas().DataFrame(self._by_run()).astype({"diverged": bool}).set_index("run")
        flat = {
            f"{name}{i}" if values.ndim > 1 else name: column
            for name, values in self.columns.items()
            for i, column in enumerate(np.atleast_2d(values.T), 1)
        }
        # A name that is taken would hide a column.
        free = {name: place for name, place in self._places.items() if name not in flat}
        frame = pandas().DataFrame(flat).astype({"step": int}).set_index("step")
        return frame.rename(columns={f"{of}{i + 1}": name for name, (of, i) in free.items()})

    @property
    def worst(self) -> Scenario:
        """The scenario of the worst run, which `simulate` repeats.

        That is the first to lose the plant, or the furthest beyond a requirement's limit or
        nearest to one, or else the costliest.
        """
        if (run := self._summary.worst_run) is None:
            raise InputError("worst: this summary names no worst run. Simulate its scenario again")
        return self.scenario.model_copy(update={"seed": run.seed})

    @property
    def penalty(self) -> float | None:
        """The cost over that on a perfect link. None if a run diverged, or if it is not known."""
        return self._summary.penalty

    @property
    def x(self) -> Floats:
        """The true state at each step."""
        return self["x"]

    @property
    def u(self) -> Floats:
        """The input that left the actuator at each step."""
        return self["u"]

    @property
    def y(self) -> Floats:
        """The measurement at each step."""
        return self["y"]

    @property
    def xhat(self) -> Floats:
        """The controller's estimate of the state at each step."""
        return self["xhat"]

    @property
    def lag(self) -> Floats:
        """At each step, how many of the newest steps the decoder had not finished."""
        return self["lag"]

    @property
    def encoder_memory(self) -> Floats:
        """At each step, how many steps the encoder still had to remember."""
        return self["encoder_memory"]


def read_run(folder: str | Path) -> Result:
    """Return the `Result` of a recorded run, also of one that a crash cut short.

    Args:
        folder: where the run was saved.

    >>> import treeloop
    >>> saved = treeloop.simulate("scalar", steps=20, out="kept")
    >>> read_run("kept").summary["penalty"] == saved.summary["penalty"]
    True
    """
    run = open_run(Path(folder))
    summary = run.summary
    if summary.runs > 1:
        costs, by_run = read_runs(run.folder, "cost"), partial(stored_columns, run.folder.resolve())
        return Result(run.scenario, summary, costs, {}, run.folder, by_run)
    columns = run.columns.view(np.vstack([run.columns.blank(0), *run.steps()]))
    cost = np.inf if summary.diverged else summary.cost
    return Result(run.scenario, summary, np.array([cost], float), columns, run.folder)
