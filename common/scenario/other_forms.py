"""Keys that say in an engineer's terms what other keys say in ours. Loading adds ours to them.

The rest of treeloop then reads only matrices, steps, parallel gains and wanted states.
`as_written` takes them out again.
"""

from typing import TypeVar

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.matrices import as_matrix
from treeloop.common.limits import MAX_INPUT_DELAY_STEPS
from treeloop.common.scenario.as_written import ISA_KEYS, PARALLEL_KEYS
from treeloop.common.scenario.equilibrium import equilibrium
from treeloop.common.scenario.law_keys import check_law
from treeloop.common.scenario.requirement_keys import check_requirements
from treeloop.common.scenario.schema import (
    Change,
    ControllerSettings,
    PidSettings,
    PlantSettings,
    Scenario,
)
from treeloop.common.scenario.shapes import check_count, check_shapes, input_range
from treeloop.common.scenario.transfer_function import for_each_state, with_states

Aiming = TypeVar("Aiming", ControllerSettings, Change)


def in_our_terms(scenario: Scenario) -> Scenario:
    """Return the scenario with all that follows from its keys. Raises `InputError` for a misfit."""
    if scenario.plant.num or scenario.plant.den:
        scenario = with_states(scenario)
    check_shapes(scenario)
    check_requirements(scenario)
    plant, controller = _with_delay_in_steps(scenario.plant), scenario.controller
    if controller.pid:
        _check_one_form(controller.pid)
    check_law(controller, len(plant.inputs), len(plant.outputs))
    if controller.pid and any(getattr(controller.pid, key) is not None for key in ISA_KEYS):
        controller = controller.model_copy(update={"pid": _parallel(controller.pid)})
    updates = {"plant": plant, "controller": _with_wanted_state(controller, plant, "controller.")}
    changes = tuple(_with_wanted_state(change, plant, "changes.") for change in scenario.changes)
    return scenario.model_copy(update={**updates, "changes": changes})


def live_change_in_our_terms(change: Change, plant: PlantSettings) -> Change:
    """Return the same for a change that is asked for during a run."""
    if plant.den:
        change = for_each_state(change, plant, "")
    return _with_wanted_state(change, plant, "")


def _with_delay_in_steps(plant: PlantSettings) -> PlantSettings:
    if plant.input_delay_s is None:
        return plant
    if plant.input_delay:
        raise InputError(
            "plant.input_delay_s: plant.input_delay gives the same time in steps. Remove one"
        )
    steps = round(plant.input_delay_s / plant.dt, 9)
    if steps > MAX_INPUT_DELAY_STEPS and "dt" in plant.model_fields_set:  # else that is asked for
        raise InputError(
            f"plant.input_delay_s: {plant.input_delay_s:g} s is over the limit of "
            f"{MAX_INPUT_DELAY_STEPS} steps, which is {MAX_INPUT_DELAY_STEPS * plant.dt:g} s"
        )
    return plant.model_copy(update={"input_delay": steps})


def _check_one_form(pid: PidSettings) -> None:
    isa = [key for key in ISA_KEYS if getattr(pid, key) is not None]
    parallel = [key for key in PARALLEL_KEYS if getattr(pid, key)]
    if isa and parallel:
        raise InputError(
            f"controller.pid.{isa[0]}: belongs to the ISA form, and controller.pid.{parallel[0]} "
            "to the parallel one. Give either kp, ti, td and n, or kp, ki, kd and filter_s"
        )
    if isa and pid.kp is None:
        raise InputError("controller.pid.kp: missing. In the ISA form it multiplies every term")


def _parallel(pid: PidSettings) -> PidSettings:
    """Return kp · (1 + 1/(ti·s) + td·s/(1 + td·s/n)) with the gains of its three terms."""
    kp, td = np.array(pid.kp), pid.td or 0.0
    ki, kd = (as_matrix(each, "row") for each in (kp / (pid.ti or np.inf), kp * td))
    return pid.model_copy(update={"ki": ki, "kd": kd, "filter_s": td / (pid.n or np.inf)})


def _with_wanted_state(section: Aiming, plant: PlantSettings, prefix: str) -> Aiming:
    """Return the section with the `setpoint` that its wanted outputs lead to."""
    key, wanted = "output_setpoint", section.output_setpoint
    if wanted and section.setpoint:
        raise InputError(f"{prefix}output_setpoint: give either it or {prefix}setpoint")
    if plant.den and section.setpoint:
        key, wanted = "setpoint", section.setpoint
    if not wanted:
        return section
    state = _wanted_state(prefix + key, wanted, plant)
    return section.model_copy(update={"output_setpoint": wanted, "setpoint": state})


def _wanted_state(key: str, wanted: tuple[float, ...], plant: PlantSettings) -> tuple[float, ...]:
    A, B, C = (np.array(each) for each in (plant.A, plant.B, plant.C))
    check_count(key, wanted, len(C), "output")
    D = np.array(plant.D) if plant.D else np.zeros((len(C), B.shape[1]))
    y = np.broadcast_to(wanted, len(C))
    shown = ", ".join(label.at(f"{each:g}") for label, each in zip(plant.outputs, y, strict=True))
    found = equilibrium(A, B, C, D, plant.continuous, y)
    if found is None:
        raise InputError(f"{key}: no constant input holds the plant at {shown}")
    x, u = found
    ends = input_range(plant)
    if ends is not None and not np.allclose(u, np.clip(u, *ends), rtol=1e-9, atol=0):
        needed = (label.at(f"{each:.4g}") for label, each in zip(plant.inputs, u, strict=True))
        raise InputError(
            f"{key}: holding {shown} takes {', '.join(needed)}, which is beyond plant.input_limit "
            "or plant.input_range"
        )
    return tuple(x.tolist())
