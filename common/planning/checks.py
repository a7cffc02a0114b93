"""Whether a scenario's sections fit each other. `common.scenario` has checked each alone."""

import numpy as np

from treeloop.common import limits
from treeloop.common.errors import InputError, override
from treeloop.common.laws.linear import LinearLaw, system_of
from treeloop.common.links.directions import command_link, forward_link
from treeloop.common.planning.choice.constraints import given_k, quantizer_kind, size_limits
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis
from treeloop.common.plant.dynamics import actual_model
from treeloop.common.plant.model import LinearModel, knows_time_within_a_step
from treeloop.common.plant.set_point_steps import SetPointStep, set_point_steps
from treeloop.common.plant.targets import course_of, target_of
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Change, Requirement, Scenario
from treeloop.common.scenario.shapes import check_count


def adjustable(scenario: Scenario) -> bool:
    """Return whether the channel's loss rate can change during a run."""
    return not (forward_link(scenario).is_log or scenario.channel.class_name)


def check_scenario(scenario: Scenario, analysis: PlantAnalysis) -> None:
    """Raise `InputError` if the scenario's sections do not fit each other."""
    plant, model = scenario.plant, analysis.nominal
    # Working these out raises for the keys that do not fit them.
    forward_link(scenario)
    command_link(scenario)
    quantizer_kind(scenario)
    actual_model(plant, model)
    course_of(model, scenario.controller)
    if system := system_of(scenario.controller, model, plant):
        LinearLaw(model, system)
    if not scenario.code.traits.sends_floats:
        _check_sizes(scenario, model)
        _check_field(scenario)
    _check_hold(scenario, analysis)
    if scenario.controller.acts_on_arrival:
        _check_arrival(scenario)
    if plant.external and plant.class_name:
        raise InputError("plant.external: an outside device cannot also be a plant.class")
    if scenario.controller.reference and scenario.controller.setpoint:
        raise InputError("controller.reference: give either it or a set point")
    for change in scenario.changes:
        check_change(scenario, model, change, "changes.")
    if scenario.require:
        check_steps_to_judge(scenario, model)


def check_steps_to_judge(
    scenario: Scenario, model: LinearModel, steps: int = limits.MAX_STEP
) -> None:
    """Raise `InputError` if a run of so many steps has nothing for a requirement to judge."""
    names, dt = list(scenario.plant.signals), scenario.plant.dt
    scheduled = set_point_steps(scenario, model, Timetable(scenario, model))
    for each in scenario.require:
        counted, place = each.steps(dt), names.index(each.signal)
        if counted.start >= steps:
            raise InputError(f"require.from_s: the run ends after {steps * dt:g} s. Raise steps")
        if each.overshoot is not None or each.settling_s is not None:
            moving = [step for step in scheduled if step.moves[place] and step.end > counted.start]
            _check_responses(each, moving, min(counted.stop, steps), dt)


def _check_responses(each: Requirement, steps: list[SetPointStep], end: int, dt: float) -> None:
    """Refuse a requirement on responses that never come, or end before they could be judged."""
    key = "settling_s" if each.overshoot is None else "overshoot"
    if not steps:
        lasting = f" that lasts until {each.from_s:g} s" if each.from_s else ""
        raise InputError(
            f"require.{key}: needs a step, and the set point of {each.signal} makes none{lasting}. "
            "Give a setpoint in changes, or a controller.setpoint that differs from plant.x0"
        )
    if steps[0].step >= end:
        raise InputError(
            f"require.{key}: the set point's step comes at {steps[0].step * dt:g} s, which is too "
            "late. Raise steps or until_s"
        )
    for step in steps:
        lasts_s = (min(step.end, end) - step.step) * dt
        if 0 < lasts_s <= (each.settling_s or 0.0):
            raise InputError(
                f"require.settling_s: the response to the step at {step.step * dt:g} s ends after "
                f"only {lasts_s:g} s, with the run, until_s or the next change. Leave it more time"
            )


def check_change(scenario: Scenario, model: LinearModel, change: Change, prefix: str) -> None:
    """Raise `InputError` if a change does not fit the loop. `prefix` goes before its key."""
    if change.p is not None and not adjustable(scenario):
        raise InputError(f"{prefix}p: a trace or a channel.class has no loss rate to change")
    for key in ("command_loss", "command_outage"):
        if getattr(change, key) is not None and scenario.command is None:
            raise InputError(
                f"{prefix}{key}: this loop's commands do not go through the channel. Start it with "
                f"a [command] section, as by {override('command.loss', 0)}"
            )
    if change.command_loss is not None and scenario.command and scenario.command.losses:
        raise InputError(f"{prefix}command_loss: a trace has no loss rate to change")
    if change.push is not None and scenario.plant.external:
        raise InputError(f"{prefix}push: only a simulated plant can be pushed")
    if change.load is not None and scenario.plant.external:
        raise InputError(f"{prefix}load: only a simulated plant can be given a load")
    if change.setpoint is not None and scenario.controller.reference:
        raise InputError(f"{prefix}setpoint: this loop follows controller.reference instead")
    check_count(f"{prefix}load", change.load, model.inputs, "input")
    check_count(f"{prefix}push", change.push, model.states, "state")
    target_of(model, change.setpoint, f"{prefix}setpoint")


def check_before_the_end(scenario: Scenario, step: int) -> None:
    """Raise `InputError` if a live change names a step that the run will not reach."""
    if scenario.steps and scenario.steps <= step:
        raise InputError(f"step: the run ends with step {scenario.steps - 1:,}, before {step:,}")


def _check_hold(scenario: Scenario, analysis: PlantAnalysis) -> None:
    """Refuse to hold measurements for a gain that needs more than they show."""
    controller, model, gain = scenario.controller, analysis.nominal, analysis.regulator.plant_gain
    if not controller.traits.holds or controller.laws or scenario.code.sends == "estimate":
        return
    if controller.integral:
        raise InputError(
            'controller.estimator: "hold" has no model, and controller.integral needs one to '
            'estimate the load. Use "kalman", or controller.pid'
        )
    unseen = np.abs(gain - gain @ model.C_inverse @ model.C) > 1e-9 * np.abs(gain).max()
    if unseen.any() and scenario.plant.den:
        raise InputError(
            'controller.estimator: "hold" has only the last output, which is too little for the '
            'LQR. Use "kalman", or controller.pid or controller.system'
        )
    if unseen.any():
        names = ", ".join(np.array(scenario.plant.state_names)[unseen.any(axis=0)])
        whose = "the LQR" if controller.gain == "lqr" else "controller.gain"
        raise InputError(
            f'controller.estimator: "hold" has only the measurements, and {whose} acts on states '
            f'that are not measured: {names}. Use "kalman", or controller.pid or controller.system'
        )


def _check_arrival(scenario: Scenario) -> None:
    if not scenario.can_act_on_arrival:
        cause = (
            'needs controller.estimator = "hold" and code.kind = "plain" with the measurement, '
            "since a filter or a quantizer must know when each input took effect"
        )
    elif scenario.plant.external:
        cause = "cannot be emulated for an outside device, which keeps its own time"
    elif not knows_time_within_a_step(scenario.plant):
        cause = (
            "needs to know what the plant does within a step, and this discrete one has a pole at "
            "zero or on the negative real axis"
        )
    else:
        return
    remedy = override("controller.wait_s", None)
    raise InputError(f'controller.wait_s: "arrival" {cause}. Have a wait derived, by {remedy}')


def _check_sizes(scenario: Scenario, model: LinearModel) -> None:
    """Refuse an n, a k or bits that do not fit each other, or are beyond a limit."""
    code, bits, k = scenario.code, scenario.quantizer.bits, given_k(scenario)
    spare, n = code.traits.least_parity, code.n or limits.MAX_CODED_BITS
    if k is not None and k + spare > n:
        raise InputError(
            f"code.k: {k} source bits leave no room for parity in code.n = {n}. "
            f"Use k ≤ {n - spare}, or a larger n"
        )
    if bits is not None and (len(bits) != model.outputs or not 0 < sum(bits) <= (k or 0)):
        raise InputError(
            f"quantizer.bits: needs {model.outputs} entries, one per output, that add up to at "
            f"most code.k = {k}. Remove the key to have the bits shared out"
        )
    if bits is not None and max(bits) < 2 and quantizer_kind(scenario) == "zooming":
        raise InputError("quantizer.bits: one output needs two bits, to make room for the escape")
    for what, most_k, most_n in size_limits(scenario):
        if (k or 0) > most_k:
            raise InputError(f"code.k: {what} is limited to k ≤ {most_k}. Use fewer bits")
        if max(code.n or 0, scenario.channel.packet_bits or 0) > most_n:
            raise InputError(f"code.n: {what} is limited to n ≤ {most_n}. Use fewer bits")
    if scenario.controller.traits.has_source_prior and (k or 0) > limits.MAX_SEARCH_BITS:
        raise InputError(
            f"controller.estimator: source-aided is limited to k ≤ {limits.MAX_SEARCH_BITS}. "
            'Use "kalman"'
        )


def _check_field(scenario: Scenario) -> None:
    """Refuse what a code over GF(256) cannot work with."""
    code, channel = scenario.code, scenario.channel
    if code.field == 2:
        return
    if forward_link(scenario).damages_single_bits:
        raise InputError(
            f"code.field: 256 is for links that lose whole packets. A {channel.kind} channel "
            "damages single bits, and each of those would cost a whole symbol. Use 2"
        )
    sizes = {"code.n": code.n, "code.k": code.k, "channel.packet_bits": channel.packet_bits}
    for key, size in sizes.items():
        if (size or 0) % 8:
            raise InputError(f"{key}: code.field = 256 needs whole bytes, and {size} bits are not")
    if not code.traits.has_memory or code.density != 0.5 or code.first_block != "random":
        raise InputError(
            "code.field: 256 is a tree code of its own. Remove code.kind, density and first_block"
        )
    if scenario.controller.traits.has_source_prior:
        raise InputError('controller.estimator: source-aided needs code.field = 2. Use "kalman"')
