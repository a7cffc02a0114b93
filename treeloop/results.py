"""What a run gives back."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.scenario.schema import Scenario
from treeloop.records.folder import read_steps
from treeloop.records.ledger import columns_of
from treeloop.records.report import open_run
from treeloop.records.summary import Summary


@dataclass(frozen=True, eq=False)
class Result:
    """A run or a batch of runs. The arrays over time have a row per step, for a single run."""

    scenario: Scenario
    """Fully resolved: simulating it repeats the run."""
    summary: Summary
    """As in summary.json."""
    costs: Floats
    """One per run; infinite for a run that diverged."""
    columns: dict[str, Floats]
    """The columns of steps.csv, with `x`, `u`, `xhat`, `y` and `bound` as matrices."""
    folder: Path | None = None

    def __getitem__(self, column: str) -> Floats:
        if not self.columns:
            raise InputError("only a single run keeps its steps. Use runs=1")
        return self.columns[column]

    def __repr__(self) -> str:
        shown = ("name", "runs", "steps", "diverged", "cost", "perfect_link_cost")
        return f"Result({', '.join(f'{key}={self.summary[key]!r}' for key in shown)})"

    @property
    def x(self) -> Floats:
        return self["x"]

    @property
    def u(self) -> Floats:
        return self["u"]

    @property
    def xhat(self) -> Floats:
        return self["xhat"]

    @property
    def lag(self) -> Floats:
        return self["lag"]

    @property
    def encoder_memory(self) -> Floats:
        return self["encoder_memory"]


def read_run(folder: str | Path) -> Result:
    """Open a recorded run, also one that a crash cut short."""
    run = open_run(Path(folder))
    summary, scenario = run.summary, run.blueprint.scenario
    if summary["runs"] > 1:
        runs = np.genfromtxt(run.folder / "runs.csv", delimiter=",", names=True)
        return Result(scenario, summary, runs["cost"], {}, run.folder)
    columns = columns_of(run.blueprint)
    table = np.vstack([columns.blank(0), *read_steps(run.folder / "steps.csv", columns)])
    cost = np.inf if summary["diverged"] else summary["cost"]
    return Result(scenario, summary, np.array([cost], float), columns.view(table), run.folder)
