"""From a scenario that leaves things open to one that names every value."""

from typing import Any

import numpy as np

from treeloop.common import limits
from treeloop.common.coding.block_codes import best_rows
from treeloop.common.errors import InputError
from treeloop.common.laws.custom import CustomLaw, method_of
from treeloop.common.links.ages import AGES
from treeloop.common.links.directions import Links, command_link, forward_link
from treeloop.common.planning.checks import check_scenario
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.constraints import default_estimator, given_k, quantizer_kind
from treeloop.common.planning.choice.planner import Planner
from treeloop.common.planning.choice.wait import with_derived_wait
from treeloop.common.planning.datagrams import Datagrams
from treeloop.common.planning.pilot import with_model_error
from treeloop.common.planning.plain import check_plain, plain_code
from treeloop.common.planning.prediction.forecast import Forecast
from treeloop.common.planning.run_length import MOST_STEPS, long_run
from treeloop.common.planning.sizing import families
from treeloop.common.planning.sizing.families import TooFewBits
from treeloop.common.planning.sizing.plant_analysis import analysis_of, paper_sizer
from treeloop.common.planning.sizing.pushes import pushes_of
from treeloop.common.planning.sizing.zooming import sent_outputs
from treeloop.common.planning.timeout import derived_timeout_s
from treeloop.common.scenario.open_keys import as_on_measurements
from treeloop.common.scenario.plugins import instantiate
from treeloop.common.scenario.schema import (
    ZOOMING_KEYS,
    CommandSettings,
    ControllerSettings,
    QuantizerSettings,
    Scenario,
    Section,
)

_Sizes = tuple[int, int, QuantizerSettings, str]


def after_pilot(scenario: Scenario, run_classes: bool = True) -> Scenario:
    """Return the scenario, checked as a whole, with its wait and how far its plant strays."""
    on_commands = (
        c.command_loss is not None or c.command_outage is not None for c in scenario.changes
    )
    if scenario.command is None and any(on_commands):
        scenario = scenario.model_copy(update={"command": CommandSettings()})
    if run_classes and _is_a_class_on_measurements(scenario.controller):
        scenario = as_on_measurements(scenario)
    check_scenario(scenario, analysis_of(scenario))
    if run_classes and scenario.controller.class_name:
        CustomLaw(analysis_of(scenario).model, scenario.controller).check_plan()
    scenario = with_model_error(scenario, run_classes)
    check_plain(scenario, analysis_of(scenario).model)
    return with_derived_wait(scenario, run_classes)


def _is_a_class_on_measurements(controller: ControllerSettings) -> bool:
    """Return whether the estimator is open, and the law is a class that takes no estimate."""
    if not controller.class_name or "estimator" in controller.model_fields_set:
        return False
    return method_of(instantiate("controller", controller, ())) == "update"


def completed(scenario: Scenario, run_classes: bool) -> Scenario:
    """Return the scenario with every open value filled in. Completing it again changes nothing."""
    scenario = after_pilot(scenario, run_classes)
    n, k, quantizer, estimator = _fitting_scheme(scenario)
    block, code, link = first_block(scenario, n, k), scenario.code.traits, forward_link(scenario)
    # A searched block is written out, so that the run repeats whatever the search finds later.
    recorded_block = block if block and (code.is_random or code.is_searched) else "random"
    sections: dict[str, dict[str, Any]] = {
        "plant": {},
        "code": {"n": n, "k": k, "first_block": recorded_block},
        "channel": {} if link.default_p is None else {"p": link.p},
        "feedback": {"max_memory": _max_memory(scenario, n, k)},
        "controller": {"estimator": estimator, "horizon": _fitting_horizon(scenario)},
    }
    sections["controller"]["timeout_s"] = derived_timeout_s(scenario, Links.of(scenario, n))
    if code.sends_floats:
        packets = plain_code(scenario.code, analysis_of(scenario).model)
        sections["code"] |= {"float_bits": packets.float_bits, "history": packets.history}
        sections["code"]["sends"] = scenario.code.sends or "measurement"
    updates = {title: _named(getattr(scenario, title), keys) for title, keys in sections.items()}
    scenario = scenario.model_copy(update={**updates, "quantizer": quantizer})
    if scenario.steps is not None:
        return scenario
    steps = min(long_run(scenario, Links.of(scenario, n), run_classes), MOST_STEPS)
    return scenario.model_copy(update={"steps": steps})


def _named(section: Section, derived: dict[str, Any]) -> Section:
    """Return the section with these keys, and with its defaults as if they were given."""
    values = {key: value for key, value in section if value is not None}
    return section.model_copy(update=values | derived)


def _fitting_horizon(scenario: Scenario) -> int:
    if "horizon" in scenario.controller.model_fields_set:
        return _horizon(scenario)
    return Datagrams(scenario).fitting_horizon(_horizon(scenario))


def _fitting_scheme(scenario: Scenario) -> _Sizes:
    """Return `_scheme`, or refuse a `channel.max_bytes` with the least that would do."""
    limit = scenario.channel.max_bytes
    if limit is None:
        return _scheme(scenario)
    datagrams, scheme = Datagrams(scenario), _scheme_within(scenario, limit)
    command = datagrams.least_command(_fitting_horizon(scenario))
    if scheme and command <= limit:
        return scheme
    frame = datagrams.least_frame(_scheme(_with_max_bytes(scenario, None))[0])
    sizes = range(min(datagrams.least_frame(1), frame), frame)
    frame = next((each for each in sizes if _scheme_within(scenario, each)), frame)
    if command > max(frame, limit):
        cause = "a command"
        if command > datagrams.least_command(0):
            cause += " with this controller.horizon. Remove that key to have it fitted"
    elif scenario.code.traits.sends_floats:
        cause = "a frame of these floats. A lower code.float_bits or code.history takes less"
    else:
        cause = "a frame of this code, which at times has a float for each state"
    raise TooFewBits(
        f"channel.max_bytes: {limit} is too few. It takes {max(frame, command)} to send {cause}"
    )


def _scheme_within(scenario: Scenario, limit: int) -> _Sizes | None:
    limited = _with_max_bytes(scenario, limit)
    try:
        scheme = _scheme(limited)
    except TooFewBits:
        return None
    return scheme if Datagrams(limited).least_frame(scheme[0]) <= limit else None


def _with_max_bytes(scenario: Scenario, limit: int | None) -> Scenario:
    channel = scenario.channel.model_copy(update={"max_bytes": limit})
    return scenario.model_copy(update={"channel": channel})


def _scheme(scenario: Scenario) -> _Sizes:
    """Return n, k, the quantizer and the estimator. The planner is asked only for what is open."""
    given, kind = scenario.quantizer, quantizer_kind(scenario)
    if scenario.code.traits.sends_floats:
        analysis = analysis_of(scenario)
        packets = plain_code(scenario.code, analysis.model)
        only_noise = QuantizerSettings(pretended_noise=analysis.pretended)
        return packets.n, packets.k, only_noise, scenario.controller.estimator or "kalman"
    n, k = scenario.code.n, given_k(scenario)
    if n and k and kind == "modulo":
        return n, k, _modulo(scenario, k), default_estimator(scenario, k)
    complete = all(getattr(given, key) is not None for key in ("bits", "bin_width", *ZOOMING_KEYS))
    if n and k and complete:
        return n, k, given.model_copy(update={"kind": kind}), default_estimator(scenario, k)
    scheme = Planner(scenario).choose()
    pushes = pushes_of(scenario, analysis_of(scenario).model)
    return scheme.n, scheme.k, scheme.quantizer.settings(given, pushes), scheme.estimator


def _modulo(scenario: Scenario, k: int) -> QuantizerSettings:
    """Return the paper's quantizer for k bits, with whatever the scenario gives of it."""
    given, model = scenario.quantizer, analysis_of(scenario).packet_model
    if given.bits and given.bin_width:
        bits, sent = given.bits, sent_outputs(given.bits)
    else:
        sizing = families.modulo_sizing(paper_sizer(model), given.bits, k)
        sent, widths = sizing.form.outputs, sizing.bin_width
        bits = model.by_output(sent, sizing.bits)
    if given.bin_width:
        widths = families.given_widths(given, model.outputs, sent).tolist()
    return QuantizerSettings(kind="modulo", bits=bits, bin_width=model.by_output(sent, widths))


def first_block(scenario: Scenario, n: int, k: int) -> tuple[int, ...] | None:
    """Return the parity rows on a step's own bits, or None if they are drawn at random."""
    code = scenario.code
    if code.traits.parity_rows and not code.traits.is_searched:
        return code.traits.parity_rows(n, k)
    if not isinstance(code.first_block, str):
        if len(code.first_block) != n - k or not all(0 <= r < 2**k for r in code.first_block):
            raise InputError(
                f"code.first_block: needs n − k = {n - k} parity rows, each a number below 2^{k}. "
                'Or set it to "best" or "random"'
            )
        return code.first_block
    search = code.traits.parity_rows or (best_rows if code.first_block == "best" else None)
    return search(n, k) if search else None


def _max_memory(scenario: Scenario, n: int, k: int) -> int:
    # The generator holds a bit, or else at most a byte, for each pair of source and parity bytes.
    generator_bits = k * max(1, n - k) // scenario.code.unit_bits
    fits = min(limits.MAX_GENERATOR_BITS // generator_bits, limits.MAX_HISTORY_BITS // k)
    given = scenario.feedback.max_memory
    if given is not None and given > fits:
        raise InputError(f"feedback.max_memory: a code of this size is limited to {fits} steps")
    return given or min(fits, policy.MEMORY_STEPS)


def _horizon(scenario: Scenario) -> int:
    """Return how many inputs a command predicts: enough for its delay and for likely gaps."""
    controller, link = scenario.controller, command_link(scenario)
    if link is None:
        if "horizon" in controller.model_fields_set or scenario.clock.mode == "lockstep":
            return controller.horizon
        late_steps = round(policy.HOST_LATENESS_S * scenario.clock.speed / scenario.plant.dt)
        return max(controller.horizon, min(late_steps, limits.MAX_MERGED_STEPS))
    least, most = link.lateness
    if least > limits.MAX_HORIZON_STEPS:
        raise InputError(
            f"command.delay: with the trace's, is over {limits.MAX_HORIZON_STEPS} steps"
        )
    if "horizon" not in controller.model_fields_set:
        if controller.known_fallback not in (None, "predict"):  # a command is played only once
            return min(limits.MAX_HORIZON_STEPS, most + policy.SPARE_PREDICTED_INPUTS)
        gaps = Forecast(scenario).command_tail[:-1] > policy.UNCOVERED_GAP_CHANCE
        covering = min(
            most + int(AGES[np.count_nonzero(gaps)]), least + policy.MOST_PREDICTED_INPUTS
        )
        return min(
            limits.MAX_HORIZON_STEPS, max(most, least + policy.SPARE_PREDICTED_INPUTS, covering)
        )
    if controller.horizon < least:
        raise InputError(
            f"controller.horizon: every command is {least} steps late, so {controller.horizon} "
            "predicted inputs never reach the plant. Remove the key to have it derived"
        )
    return controller.horizon
