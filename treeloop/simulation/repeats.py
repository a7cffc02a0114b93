"""Whether simulating a live run's saved scenario gives that run again. Only trying can tell."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import numpy as np

from treeloop.common.errors import TreeloopError
from treeloop.pages import report
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.records.stored_run import StoredRun
from treeloop.scoring.summarize import GROWS
from treeloop.simulation.engine import play, playable

AT_THE_END_S = 3.0  # the monitor does nothing else meanwhile
ON_REQUEST_S = 120.0
_ROUNDING = 1e-5  # another machine rounds otherwise, and an unstable plant magnifies that


class _Comparison:
    """Holds the steps of a simulation against those in steps.csv, which may have gaps."""

    def __init__(self, run: StoredRun) -> None:
        fields = run.columns.layout.fields
        self._compared = np.r_[fields["x"], fields["u"]]
        self._blocks = run.steps()
        self._ahead = run.columns.blank(0)
        self.differs = False

    def add(self, block: Block) -> None:
        """Compare a simulated block with the recorded rows of the same steps."""
        first, last = block.table[0, 0], block.table[-1, 0]
        while not (self._ahead[:, 0] >= last).any():
            if (more := next(self._blocks, None)) is None:
                break
            self._ahead = np.vstack([self._ahead, more])
        due, self._ahead = np.split(self._ahead, [np.count_nonzero(self._ahead[:, 0] <= last)])
        again = block.table[(due[:, 0] - first).astype(np.int64)]
        new, old = again[:, self._compared], due[:, self._compared]
        self.differs |= not (np.abs(new - old) <= _ROUNDING * np.abs(old).max(initial=0.0)).all()


def repeats(run: StoredRun, limit_s: float = AT_THE_END_S) -> bool | None:
    """Return whether states, inputs and outcome come again, or None if trying takes too long."""
    end_s, comparison = perf_counter() + limit_s, _Comparison(run)
    try:
        recording = Recording(playable(run.scenario), None, comparison.add)
        outcome = play(
            recording.blueprint, recording.add, lambda: comparison.differs or perf_counter() > end_s
        )
        recording.finish(outcome)
    except TreeloopError:
        return False
    if outcome.verdict == "stopped" and not comparison.differs:
        return None
    passed_a_limit = bool(run.summary.diverged) and run.summary.cause != GROWS
    ends = (outcome.steps, outcome.verdict == "diverged")
    return not comparison.differs and ends == (run.summary.steps, passed_a_limit)


def write_report(runs: Sequence[str | Path] | str | Path, path: str | Path | None = None) -> Path:
    """Rebuild one run's HTML report, or compare several runs in one. Return the file's path.

    Args:
        runs: the folder of a recorded run, or a list of them.
        path: the file to write. By default report.html in the run's folder, or for several runs
            comparison.html in the working folder.

    >>> import treeloop
    >>> folders = [treeloop.simulate("scalar", seed=i, out=f"seed-{i}").folder for i in (1, 2)]
    >>> write_report(folders, "both.html").name
    'both.html'
    """

    def check_without_classes(run: StoredRun) -> bool | None:
        """Opening a run must not execute the classes that it names."""
        return None if run.scenario.has_classes else repeats(run, ON_REQUEST_S)

    return report.write_report(runs, path, check_without_classes)
