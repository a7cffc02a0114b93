"""What both sides derive from a scenario, and the hash by which they tell that they agree."""

import json
from dataclasses import replace
from typing import Any
from zlib import crc32

from treeloop.common.links.directions import wait_of
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.protocol.frames import frame_memory
from treeloop.common.scenario.schema import ClockSettings, Scenario

# What counts of the model where a state is sent, and what else where both sides must filter alike.
_MEANING_OF_THE_STATE = {
    "plant": {"A", "B", "C", "continuous", "input_delay"},
    "controller": {"integral", "model_error"},
}
_FILTER = {
    "plant": {"x0", "x0_bound", "process_noise", "measurement_noise", "noise_matrix"},
    "controller": {"start_error"},
}


def on_a_real_link(scenario: Scenario) -> Blueprint:
    """Return the scheme that `simulate` uses, for a link that loses headers and may be late."""
    channel = scenario.channel.model_copy(update={"header": "lost"})
    simulated = {"channel": channel, "clock": ClockSettings(mode="lockstep")}
    blueprint = resolve(scenario.model_copy(update=simulated))
    in_real_time = blueprint.scenario.model_copy(update={"clock": ClockSettings()})
    return replace(blueprint, scenario=in_real_time)


def scheme_hash(blueprint: Blueprint) -> int:
    """Return 32 bits that are equal wherever the same bytes mean the same to both sides.

    Numbers count with six digits, since two machines may derive them differently in the last bits.
    """
    shared = json.dumps([_of_every_scheme(blueprint), _of_the_code(blueprint)])
    rounded = json.loads(shared, parse_float=lambda text: f"{float(text) + 0.0:.6g}")
    return crc32(json.dumps(rounded, sort_keys=True).encode())


def _of_every_scheme(blueprint: Blueprint) -> dict[str, Any]:
    scenario, model, sizes = blueprint.scenario, blueprint.model, blueprint.datagrams
    packets = sizes.packets(blueprint.n)
    shared = {
        "plant": (scenario.plant.dt, model.inputs, model.outputs),
        "feedthrough": (model.D.tolist(), model.input_delay) if model.D.any() else None,
        "packets": (blueprint.n, blueprint.k, blueprint.every),
        "packet_bits": scenario.channel.packet_bits if packets > 1 else None,
        "code": scenario.code.model_dump(include={"kind", "sends", "float_bits", "history"}),
        "commands": (blueprint.command_delay, blueprint.fallback),
    }
    if blueprint.fallback != "predict":  # otherwise a command shows how far it reaches
        shared["horizon"] = scenario.controller.horizon
    if scenario.code.threshold:  # it says how long a silence is no failure
        shared["timeout"] = blueprint.scheme.timeout
    if scenario.code.sends != "measurement":
        shared["state"] = scenario.model_dump(mode="json", include=_MEANING_OF_THE_STATE)
    return shared


def _of_the_code(blueprint: Blueprint) -> dict[str, Any]:
    if blueprint.plain_code:
        return {}
    scenario, code = blueprint.scenario, blueprint.scheme.code
    shared: dict[str, Any] = {
        "quantizer": scenario.quantizer.model_dump(mode="json"),
        "first_block": code.first_block,
        "wait_s": wait_of(scenario),
        "resting_input": [round(each, 9) for each in blueprint.scheme.resting_input],
        "filter": scenario.model_dump(mode="json", include=_FILTER),
    }
    if blueprint.fallback == "zero":
        shared["zero_input"] = blueprint.model.zero_input.tolist()
    if code.has_memory:
        shared["tree"] = code.field, code.seed, code.density, frame_memory(blueprint)
    if code.field != 2:
        shared["symbols"] = code.packet_bits
    return shared
