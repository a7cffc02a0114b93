"""How much of a measured log a run has met, and whether that held the log's worst burst."""

from typing import Any

from common.arrays import Floats
from common.files.traces.pattern import Losses
from common.links.trace import LogReplay, steps_since
from common.planning.blueprint import Blueprint

_MOST_RUNS = 1000  # of a study, that are looked at


def _worst_burst(lost: Losses) -> int:
    return int(steps_since(~lost).max(initial=0))


def trace_use(blueprint: Blueprint, steps: Floats) -> list[dict[str, Any]]:
    """An entry for each direction that replays a log. `steps` has an entry for each run."""
    uses = []
    for side in ("forward", "backward"):
        direction = getattr(blueprint, side)
        if direction is None or direction.settings.kind != "trace" or direction.settings.class_name:
            continue
        replay = LogReplay(direction)
        whole = replay.stretch(replay.steps)
        worst, met, packets = _worst_burst(whole), 0, 0
        for run, count in enumerate(steps[:_MOST_RUNS]):
            stretch = LogReplay(getattr(blueprint.for_run(run), side)).stretch(int(count))
            met, packets = max(met, _worst_burst(stretch)), max(packets, len(stretch))
            if met >= worst:
                break
        uses.append(
            {
                "link": direction.title,
                "packets": len(whole),
                "packets_used": packets,
                "whole_steps": replay.steps,
                "worst_burst": worst,
                "worst_burst_used": met,
            }
        )
    return uses
