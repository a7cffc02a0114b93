"""What the kernel supports. Anything that is not listed here runs in the engine.

So a new key, code or estimator is slow but right, until the kernel has been taught it and a test
holds the two equal. Kinds of link need no list: the kernel gets its losses from `Link.lose_runs`.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numba

from treeloop.common.laws.linear import system_of
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.scenario.schema import Requirement, TraceSettings

from .assembly import MOST_CORRECTIONS, plan_steps, slots_needed, tabled_corrections
from .controller.source_model import MOST_PATHS
from .structs import PLANNED, RING, SIDE, WIDE

_NOISE = "kind std bound covariance intensity"
_TRANSIT = "delay jitter delay_s jitter_s reorder duplicate outages"
_LOG = " ".join(TraceSettings.model_fields)  # a log is read before any run
_BURSTS = "burst good_to_bad bad_to_good loss_good loss_bad"
# The keys that may differ from their defaults, by section. "" is the top of the scenario.
_KEYS = {
    "": "name description seed steps plant quantizer code channel command feedback controller "
    "clock changes require",
    "plant": "A B C D dt continuous input_delay names units process_noise measurement_noise "
    "noise_matrix x0 x0_bound input_limit input_range state_limit actual stick_angle cart_velocity "
    "class options num den input_delay_s output_names output_units input_names input_units",
    "plant.process_noise": _NOISE,
    "plant.measurement_noise": _NOISE,
    "plant.actual": "A B C num den load sensor_bias",
    "quantizer": "kind bits bin_width widening narrowing start pretended_noise",
    "code": "kind n k every density seed first_block sends float_bits history threshold",
    "channel": f"kind p packet_bits header max_bytes {_BURSTS} {_TRANSIT} {_LOG}",
    "command": f"loss burst {_TRANSIT} {_LOG}",
    "feedback": f"period loss max_memory {_TRANSIT}",
    "controller": "estimator gain Q R setpoint horizon list_size list_floor search_budget pid "
    "system integral reference model_error start_error fallback wait_s class options "
    "output_setpoint timeout_s",
    "controller.pid": "kp ki kd filter_s ti td n",
    "controller.system": "A B C D num den continuous sampling",
    "clock": "mode speed",
    "changes": "step p outage acks command_loss command_outage setpoint output_setpoint push load",
    "require": " ".join(Requirement.model_fields),
}
_VALUES = {
    "quantizer.kind": ("modulo", "zooming"),
    "code.kind": ("tree", "plain", "uncoded", "repetition", "block"),
    "controller.estimator": ("hypercuboid", "ellipsoid", "hold", "kalman", "source-aided"),
}
_MOST_DRAWS_PER_RUN = 2**25  # a run's draws are all in memory at once: 256 MiB of them
_MOST_BITS_PER_OUTPUT = 28  # so that a bin's index fits a machine word at any state


def draws_per_run(blueprint: Blueprint) -> int:
    """Return how many numbers a run needs at once, with an allowance for what is recorded."""
    link = blueprint.forward
    of_the_link = link.packets * link.draws_per_packet + blueprint.n // 8  # a byte flags each bit
    return blueprint.steps * (of_the_link + blueprint.model.states + 16)


def unsupported(blueprint: Blueprint) -> str | None:
    """Return the first key that the kernel cannot follow, with the reason, or None."""
    config: Any = numba.config
    if config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set"
    given = blueprint.scenario.model_dump(exclude_defaults=True)
    return next(chain(_unlisted(given, ""), _beyond_limits(blueprint)), None)


def _unlisted(table: dict[str, Any], section: str) -> Iterator[str]:
    for name, value in table.items():
        key = f"{section}.{name}".lstrip(".")
        if name not in _KEYS[section].split():
            yield f"{key} is given"
        elif key in _KEYS:
            for inner in value if isinstance(value, tuple) else [value]:
                yield from _unlisted(inner, key)
        elif key in _VALUES and value not in _VALUES[key]:
            yield f'{key} is "{value}"'


def _beyond_limits(blueprint: Blueprint) -> Iterator[str]:
    """Yield each value of a listed key that the kernel has no arithmetic or no room for."""
    scenario, model, settings = blueprint.scenario, blueprint.model, blueprint.scenario.controller
    if blueprint.flips:
        yield f'channel.kind is "{scenario.channel.kind}", which flips bits'
    if blueprint.code_traits.has_memory and blueprint.estimator_traits.has_source_prior:
        if settings.list_size > MOST_PATHS:
            yield f"controller.list_size is over {MOST_PATHS}. Remove the key for the default"
        if not settings.list_floor:
            yield "controller.list_floor is 0. Remove the key for the default"
    yield from _of_the_law(blueprint)
    if not blueprint.plain_code and max(blueprint.lattice.bits) > _MOST_BITS_PER_OUTPUT:
        yield f"quantizer.bits gives an output over {_MOST_BITS_PER_OUTPUT}"
    rows = blueprint.command_delay + plan_steps(blueprint)
    ahead = model.states + (model.input_delay + rows) * model.inputs
    is_too_wide = max(ahead, blueprint.packet_model.B.shape[1]) > WIDE
    if slots_needed(blueprint) >= RING - 1 or is_too_wide or rows**2 * model.inputs > PLANNED:
        yield f"{_longest_wait(blueprint)} is too long for the kernel's buffers"
    if draws_per_run(blueprint) > _MOST_DRAWS_PER_RUN:
        yield "steps is too large for a run's draws to fit into memory"
    if blueprint.steps > MOST_CORRECTIONS and not tabled_corrections(blueprint)[1]:
        yield f"steps is over {MOST_CORRECTIONS}, and the filter's gain has not settled by then"


def _of_the_law(blueprint: Blueprint) -> Iterator[str]:
    settings = blueprint.scenario.controller
    if settings.class_name or not settings.uses_measurements:
        return
    if settings.known_fallback == "predict" and plan_steps(blueprint) > 1:
        yield 'controller.fallback is "predict", for a law on measurements'
    if system := system_of(settings, blueprint.model, blueprint.scenario.plant):
        if blueprint.model.D.any():
            yield "plant.D is given, and the law acts on measurements"
        if len(system.A) > SIDE:
            yield f"controller.{settings.laws[0]} has over {SIDE} states"


def _longest_wait(blueprint: Blueprint) -> str:
    """Return the key that adds most to the steps between a measurement and its last input."""
    scenario, channel = blueprint.scenario, blueprint.scenario.channel
    steps: dict[str, float] = {"channel.delay": channel.delay, "channel.jitter": channel.jitter}
    steps["channel.delay_s"], steps["channel.jitter_s"], _ = blueprint.forward.passage
    steps["code.every"] = 2 * (blueprint.every - 1)
    steps["the delay that channel.kind brings"] = blueprint.forward.own_delays[1]
    steps["code.history"] = scenario.code.history or 0
    steps["command.delay"] = blueprint.command_delay
    steps["plant.input_delay"] = scenario.plant.input_delay
    steps["controller.horizon"] = plan_steps(blueprint)
    return max(steps, key=steps.__getitem__)
