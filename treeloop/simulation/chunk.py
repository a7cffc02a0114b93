"""Some runs of a study, as they are handed to whoever runs them."""

from collections.abc import Sequence
from dataclasses import dataclass

from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.signals.responses import Watch


@dataclass(frozen=True)
class Chunk:
    scenario: Scenario
    runs: Sequence[int]
    runs_per_code: int
    kernel: bool
    hands_over: bool = True  # if not, a run that the kernel gives up is left with no steps
    watch: Watch | None = None
    has_yardsticks: bool = True  # if not, the kernel saves the time of the floor and of LQG
