"""How much of a measured log a run has met, and whether that held the log's worst burst."""

from dataclasses import dataclass

from treeloop.common.arrays import Flags, Floats, steps_since
from treeloop.common.links.trace import MeasuredLog
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.streams import run_seed

_MOST_RUNS = 1000  # of a study, that are looked at


@dataclass(frozen=True)
class TraceUse:
    link: str  # its section
    packets: int
    packets_used: int
    whole_steps: int  # that it takes to use them all
    worst_burst: int
    worst_burst_used: int

    @property
    def missed_the_worst(self) -> bool:
        return self.worst_burst_used < self.worst_burst


def _worst_burst(lost: Flags) -> int:
    return int(steps_since(~lost).max(initial=0))


def trace_use(blueprint: Blueprint, steps: Floats) -> list[TraceUse]:
    """Return an entry for each direction that replays a log. `steps` has each run's length."""
    uses = []
    for log in (blueprint.forward, blueprint.commands):
        if not isinstance(log, MeasuredLog) or log.settings.class_name:
            continue
        whole = log.stretch(log.steps)
        worst, met, packets = _worst_burst(whole), 0, 0
        # The longest first, since a run that lost its plant has stopped early.
        for run, count in sorted(enumerate(steps[:_MOST_RUNS]), key=lambda each: -each[1]):
            entered = log.for_seed(run_seed(blueprint.seed, run))
            stretch = entered.stretch(-(-int(count) // log.every))
            met, packets = max(met, _worst_burst(stretch)), max(packets, len(stretch))
            if met >= worst:
                break
        uses.append(TraceUse(log.title, len(whole), packets, log.steps * log.every, worst, met))
    return uses
