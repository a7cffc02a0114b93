"""What both sides derive from a scenario, and the key by which they tell that they agree."""

import json
from dataclasses import replace
from pathlib import Path
from zlib import crc32

from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.scenario.as_written import as_written
from treeloop.common.scenario.schema import ClockSettings, Scenario


def on_a_real_link(scenario: Scenario) -> Blueprint:
    """Return the scheme that `simulate` uses, for a link that loses headers and may be late."""
    channel = scenario.channel.model_copy(update={"header": "lost"})
    simulated = {"channel": channel, "clock": ClockSettings(mode="lockstep")}
    blueprint = resolve(scenario.model_copy(update=simulated))
    in_real_time = blueprint.scenario.model_copy(update={"clock": ClockSettings()})
    return replace(blueprint, scenario=in_real_time)


def scenario_key(scenario: Scenario) -> int:
    """Return the 32 bits by which the two sides tell that they have the same resolved scenario.

    Numbers count with six digits, since two machines may derive them differently in the last bits.
    """
    tables = scenario.model_dump(
        mode="json", exclude_none=True, exclude={"name", "description", "steps", "clock", "require"}
    )
    for table in as_written(tables).values():
        if isinstance(table, dict) and "class" in table:
            table["class"] = Path(table["class"]).name
    rounded = json.loads(json.dumps(tables), parse_float=lambda text: f"{float(text):.6g}")
    return crc32(json.dumps(rounded, sort_keys=True).encode())
