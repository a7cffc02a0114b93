"""A run as its folder holds it. It opens whether or not the planner would accept it today."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.migration import migrated_scenario
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.protocol.messages import Outcome
from treeloop.common.scenario.loading import from_tables, read_tables
from treeloop.common.scenario.schema import Scenario
from treeloop.records.folder import read_steps, read_summaries
from treeloop.scoring.columns import Columns
from treeloop.scoring.gaps import as_reported
from treeloop.scoring.scores import Tally
from treeloop.scoring.summarize import run_summary, unscored_summary
from treeloop.scoring.summary import Summary

_CUT_SHORT = "the recording was cut short, and has no summary of its own"


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    scenario: Scenario
    own_summary: Summary | None  # None if a crash cut the recording short
    is_migrated: bool  # if so, it was made with other arithmetic than today's

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.scenario)

    def steps(self) -> Iterator[Floats]:
        """Yield the rows of steps.csv in blocks."""
        return read_steps(self.folder / "steps.csv", self.columns)

    @cached_property
    def blueprint(self) -> Blueprint | None:
        """What the planner makes of the scenario, or None if it refuses. It runs no class."""
        try:
            return resolve(self.scenario, run_classes=False)
        except InputError:
            return None

    @cached_property
    def summary(self) -> Summary:
        """Its own, or else one that is rebuilt from its steps."""
        if self.own_summary:
            return self.own_summary
        steps = max((int(table[-1, 0]) + 1 for table in self.steps()), default=0)
        outcome = Outcome(verdict="stopped", steps=steps, elapsed_s=0.0, cause=_CUT_SHORT)
        if self.blueprint is None:
            return unscored_summary(self.scenario, outcome)
        tally = Tally(self.blueprint, users_classes=False)
        for table in self.steps():
            tally.add(table)
        scores = tally.scores(steps, False, 0.0)
        return as_reported(run_summary(self.blueprint, scores, outcome), tally)


def open_run(folder: Path) -> StoredRun:
    """Read a run's folder, also one that a crash left with rows but no summary."""
    if (folder / "compare.csv").exists() or (folder / "chunks").exists():
        raise InputError(
            f"{folder} holds a study, whose plots are its report, and whose figures "
            "treeloop.read_study gives. Give a run's folder"
        )
    if (folder / "margins.json").exists():
        raise InputError(f"{folder} holds margins, which margins.json has. Give a run's folder")
    if not (folder / "scenario.toml").is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no scenario.toml")
    tables, summary = read_tables(folder / "scenario.toml"), None
    is_migrated = migrated_scenario(tables) != tables
    if (folder / "summary.json").exists():
        (summary,), was_old = read_summaries(folder, Summary)
        is_migrated |= was_old
    return StoredRun(folder, from_tables(tables, folder), summary, is_migrated)
