"""How long an input may rest on one measurement. After that, the resting input acts.

It counts from the sample to the input, so one rule covers a failure of either direction.
"""

import math

from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_STEP
from treeloop.common.links.directions import Links
from treeloop.common.scenario.schema import Scenario

_DEFAULT_S, _DEFAULT_PACKETS = 2.0, 50
_HEARTBEATS = 4  # within one timeout, so that a few may be lost


def derived_timeout_s(scenario: Scenario, links: Links) -> float:
    """Return the scenario's timeout, or else the default. Refuse one that would always act."""
    given, dt, every = scenario.controller.timeout_s, scenario.plant.dt, scenario.code.spacing
    least, most = links.round_trip
    if given == "auto":
        return float(f"{max(_DEFAULT_S, _DEFAULT_PACKETS * every * dt) + most * dt:.12g}")
    if timeout_steps(scenario) < least + every:
        raise InputError(
            f"controller.timeout_s: {given:g} s would run out even if no packet were lost. The "
            f"round trip and the time between packets take {(least + every) * dt:g} s. Give at "
            "least that, or 0 for no timeout"
        )
    return given


def timeout_steps(scenario: Scenario) -> int:
    """Return the age at which a measurement expires, for a scenario that names its timeout."""
    timeout_s = scenario.controller.timeout_s
    assert timeout_s != "auto"
    if not timeout_s:
        return MAX_STEP
    return math.floor(min(round(timeout_s / scenario.plant.dt, 6), MAX_STEP))


def heartbeat_steps(scenario: Scenario, links: Links) -> int:
    """Return after how many steps a sensor sends in spite of a threshold.

    Otherwise a quiet sensor could not be told from a dead link.
    """
    _, longest_round_trip = links.round_trip
    return (timeout_steps(scenario) - longest_round_trip) // _HEARTBEATS
