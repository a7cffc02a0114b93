"""One run, as it is recorded: by the monitor and by `simulate` alike."""

from collections.abc import Callable, Sequence
from pathlib import Path

from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_SCHEDULE_ENTRIES
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.checks import check_change
from treeloop.common.protocol.messages import Outcome, Rows, as_text
from treeloop.common.scenario.schema import Change, Scenario
from treeloop.records.events import Event, write_failures
from treeloop.records.folder import write_scenario, write_summary, writing
from treeloop.records.ledger import Block, Ledger
from treeloop.scoring.gaps import as_reported
from treeloop.scoring.scores import Scores, Tally
from treeloop.scoring.summarize import escapes_persist, run_summary
from treeloop.scoring.summary import Summary

_MOST_FAILURES = 1000
_FEWEST_FURTHER_STEPS = 100


class Recording:
    """Scores one run as it goes. With a folder, its rows go to disk and memory does not grow."""

    def __init__(
        self,
        blueprint: Blueprint,
        folder: Path | None = None,
        on_block: Callable[[Block], object] | None = None,
    ) -> None:
        self.blueprint, self.folder = blueprint, folder
        self.failures: list[Event] = []
        self.ledger, self.tally = Ledger(blueprint), Tally(blueprint)
        self._on_block = on_block
        self.changes: list[Change] = []  # the live ones, as they came
        self._late: list[tuple[int, int]] = []
        if folder:
            self._save_scenario(blueprint.steps)
            self._append(",".join(self.ledger.columns.names) + "\n")

    def add(self, rows: Rows) -> None:
        """Take in a node's telemetry, and write the steps that it finishes."""
        try:
            changes = [Change.model_validate(keys) for keys in rows.changes]
            for change in changes:
                check_change(self.blueprint.scenario, self.blueprint.nominal, change, "")
        except ValueError as error:
            raise Rejected(f"telemetry with an impossible change: {as_text(error)}") from None
        self.ledger.add(rows)
        if changes:
            self.note_changes(changes)
        self._take(self.ledger.take())

    def note_changes(self, changes: Sequence[Change]) -> None:
        """Take in live changes. They must come before the rows of their steps."""
        self.tally.note(changes)
        room = MAX_SCHEDULE_ENTRIES - len(self.changes) - len(self.blueprint.scenario.changes)
        self.changes += changes[:room]
        self._save_scenario(self.blueprint.steps)

    def note_failure(self, failure: Event) -> None:
        if len(self.failures) < _MOST_FAILURES:
            self.failures.append(failure)
            if self.folder:
                write_failures(self.folder, self.failures)

    def finish(self, outcome: Outcome) -> Scores:
        self._take(self.ledger.take(everything=True))
        steps = max(outcome.steps, self.ledger.next_step)
        return self.tally.scores(steps, outcome.verdict == "diverged", outcome.elapsed_s)

    def close(
        self,
        outcome: Outcome,
        rejected: int = 0,
        loses_plant: Callable[[Scenario, bool], bool | None] = lambda *_: None,
        lost_touch: bool = False,
    ) -> tuple[Summary, Scores]:
        """Finish, write the summary, and return it with the scores.

        `loses_plant` simulates a scenario, to tell whether a slow host was to blame. A monitor
        that has `lost_touch` with the loop does not know how the run ended.
        """
        scores = self.finish(outcome)
        summary = as_reported(run_summary(self.blueprint, scores, outcome, rejected), self.tally)
        if lost_touch:
            summary = summary.model_copy(update={"end_unknown": True})
        if self.changes:  # live pushes explain escapes too
            summary = summary.model_copy(update={"escapes_persist": self.escapes_persist()})
        is_lost = outcome.verdict == "diverged"
        on_time = self._on_time(summary)
        summary = self.ledger.host.judge(summary, lambda: loses_plant(on_time, is_lost))
        if self.folder:
            # One step more for a run that diverged, so that its repeat gets as far as diverging.
            reached = summary.steps + is_lost
            planned = self.blueprint.steps
            self._save_scenario(planned if planned and outcome.verdict != "stopped" else reached)
            write_summary(self.folder, summary.to_dict())
        return summary, scores

    def escapes_persist(self) -> bool:
        figures = self.tally.figures
        return escapes_persist(self.scenario(0), figures["escapes"], figures["steps"])

    def scenario(self, steps: int) -> Scenario:
        """Return the scenario that repeats this run, with its live changes and late commands."""
        scenario = self.blueprint.scenario
        clock = scenario.clock.model_copy(update={"late": tuple(self._late) or scenario.clock.late})
        changes = (*scenario.changes, *self.changes)
        return scenario.model_copy(update={"steps": steps, "clock": clock, "changes": changes})

    def _on_time(self, summary: Summary) -> Scenario:
        """Return this run without late commands.

        One that diverged goes on for longer, in case they only hastened its end. It meets nothing
        new meanwhile, which would be another cause.
        """
        end = summary.steps
        more = max(_FEWEST_FURTHER_STEPS, end // 10) if summary.diverged else 0
        scenario = self.scenario(end + more)
        updates: dict[str, object] = {"clock": self.blueprint.scenario.clock}
        updates["changes"] = tuple(change for change in scenario.changes if change.step <= end)
        for title, link in (("channel", scenario.channel), ("command", scenario.command)):
            if link:
                met = tuple(outage for outage in link.outages if outage[0] <= end)
                updates[title] = link.model_copy(update={"outages": met})
        return scenario.model_copy(update=updates)

    def _take(self, block: Block | None) -> None:
        if block is None:
            return
        if self.folder:
            self._append(self.ledger.columns.to_csv(block.table))
        self.tally.add(block.table)
        rows = self.ledger.columns.view(block.table)
        for i in rows["missed"].nonzero()[0][: MAX_SCHEDULE_ENTRIES - len(self._late)]:
            self._late.append((int(rows["step"][i]), max(-1, int(rows["command_age"][i]))))
        if self._on_block:
            self._on_block(block)

    def _append(self, text: str) -> None:
        assert self.folder is not None
        path = self.folder / "steps.csv"
        with writing(path), path.open("ab") as file:
            file.write(text.encode())

    def _save_scenario(self, steps: int) -> None:
        if self.folder:
            write_scenario(self.folder / "scenario.toml", self.scenario(steps))
