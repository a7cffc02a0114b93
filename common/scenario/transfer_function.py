"""A plant that is given by `num` and `den` gets states, which its user never needs to know.

The first state is the output, less any direct part D u. The others are zero whenever the plant is
at rest. So a number for the output, with zeros after it, is a start, a push or a path.
"""

from typing import Any, TypeVar

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.matrices import as_matrix, shape_of
from treeloop.common.scenario.as_written import OF_THE_OUTPUT
from treeloop.common.scenario.equilibrium import equilibrium
from treeloop.common.scenario.schema import (
    ActualSettings,
    Change,
    ControllerSettings,
    PlantSettings,
    Scenario,
    SystemSettings,
)
from treeloop.common.scenario.shapes import check_count

Vectors = TypeVar("Vectors", PlantSettings, Change)

_ABOUT_STATES = ("noise_matrix", "stick_angle", "cart_velocity", "class_name")
_NO_STATES = "a transfer function has no states of yours. Give the plant as A, B and C"
_NO_LIMIT = 1e50
_SAME_ROOT = 1e-6


def with_states(scenario: Scenario) -> Scenario:
    """Return the scenario with its plant's matrices, and with a number for each state."""
    plant = _realised_plant(scenario.plant)
    controller = _on_the_output(scenario.controller, plant)
    changes = tuple(for_each_state(change, plant, "changes.") for change in scenario.changes)
    updates = {"plant": for_each_state(plant, plant, "plant."), "controller": controller}
    return scenario.model_copy(update={**updates, "changes": changes})


def for_each_state(section: Vectors, plant: PlantSettings, prefix: str) -> Vectors:
    """Return the section with a number for each state, where it has one for the output."""
    updates = {}
    for key in OF_THE_OUTPUT:
        if values := getattr(section, key, None):
            check_count(prefix + key, values, 1, "output")
            others = _NO_LIMIT if key == "state_limit" else 0.0
            updates[key] = values + (others,) * (len(plant.A) - 1)
    return section.model_copy(update=updates)


def checked_fraction(
    title: str, keys: PlantSettings | ActualSettings | SystemSettings
) -> tuple[Floats, Floats]:
    """Return `num` and `den` without leading zeros. Raises `InputError` unless they are proper."""
    if keys.A or keys.B or keys.C or getattr(keys, "D", None):
        raise InputError(f"{title}.num: give either A, B, C and D, or num and den")
    for key in ("num", "den"):
        if not getattr(keys, key):
            raise InputError(f"{title}.{key}: missing. Give both num and den")
    num, den = (np.trim_zeros(np.array(each), "f") for each in (keys.num, keys.den))
    if not len(den):
        raise InputError(f"{title}.den: is all zeros")
    if len(num) > len(den):
        raise InputError(
            f"{title}: is improper: {title}.num has degree {len(num) - 1} and den only "
            f"{len(den) - 1}, so it would need the future. Highest powers come first. Add a pole"
        )
    return num, den


def _realised_plant(plant: PlantSettings) -> PlantSettings:
    updates = _matrices("plant", plant, plant)
    for key in filter(lambda key: getattr(plant, key), _ABOUT_STATES):
        raise InputError(f"plant.{key.removesuffix('_name')}: {_NO_STATES}")
    for key in ("names", "units"):
        if getattr(plant, key) and getattr(plant, f"output_{key}"):
            raise InputError(f"plant.{key}: give either it or plant.output_{key}")
    plant = plant.model_copy(update=updates)
    if (actual := plant.actual) and (actual.num or actual.den or actual.A or actual.B or actual.C):
        plant = plant.model_copy(update={"actual": _realised_actual(actual, plant)})
    return plant


def _realised_actual(actual: ActualSettings, plant: PlantSettings) -> ActualSettings:
    """Return the true plant's matrices. It has the model's `num` or `den` if it gives only one."""
    whole = actual.model_copy(
        update={"num": actual.num or plant.num, "den": actual.den or plant.den}
    )
    matrices = _matrices("plant.actual", whole, plant)
    if len(matrices["A"]) != len(plant.A) or matrices.pop("D") != plant.D:
        raise InputError(
            f"plant.actual.den: must have degree {len(plant.A)}, as plant.den has, and the same "
            "direct gain. For a lag that the model leaves out, give the model a very fast one"
        )
    return whole.model_copy(update=matrices)


def _matrices(
    title: str, keys: PlantSettings | ActualSettings, plant: PlantSettings
) -> dict[str, Any]:
    num, den = checked_fraction(title, keys)
    if not len(num):
        raise InputError(f"{title}.num: is all zeros, so the input does nothing")
    if len(den) == 1:
        raise InputError(f"{title}.den: has no pole. Add the plant's lag, however short it is")
    try:
        with np.errstate(all="raise", under="ignore"):
            _check_no_mode_is_cancelled(title, num, den, plant.continuous)
            A, B, C, D = _realised(num, den, plant)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(f"{title}.den: its entries differ too much in size") from None
    matrices = {"A": A, "B": B, "C": C, "D": D}
    return {key: as_matrix(each, "row") for key, each in matrices.items()} | (
        {} if D.any() else {"D": None}
    )


def _check_no_mode_is_cancelled(title: str, num: Floats, den: Floats, continuous: bool) -> None:
    poles = np.roots(den)
    lasting = poles.real >= 0 if continuous else np.abs(poles) >= 1 - _SAME_ROOT
    for pole in poles[lasting]:
        if abs(np.polyval(num, pole)) <= _SAME_ROOT * np.polyval(np.abs(num), abs(pole)):
            raise InputError(
                f"{title}.num: cancels the pole at {np.real_if_close(pole):.4g}, which is not "
                "stable, and which no input could then move. Take that factor out of num and den"
            )


def _realised(num: Floats, den: Floats, plant: PlantSettings) -> tuple[Floats, ...]:
    """Return A, B, C and D: the observable canonical form, scaled and then shifted."""
    states, num, den = len(den) - 1, num / den[0], den / den[0]
    num = np.pad(num, (len(den) - len(num), 0))
    A, B = np.eye(states, k=1), (num - num[0] * den)[1:, None]
    A[:, 0] = -den[1:]
    C, D = np.eye(1, states), num[:1, None]
    # Each further state counts per second once more. This brings all to the output's size.
    pace = (np.abs(np.roots(den)).max() or 1 / plant.dt) if plant.continuous else 1.0
    scale = pace ** np.arange(states)
    A, B = A * scale / scale[:, None], B / scale[:, None]
    basis = np.eye(states)
    if at_rest := equilibrium(A, B, C, 0 * D, plant.continuous, np.ones(1)):
        basis[1:, 0] = at_rest[0][1:]
    back = 2 * np.eye(states) - basis
    return back @ A @ basis, back @ B, C, D


def _on_the_output(controller: ControllerSettings, plant: PlantSettings) -> ControllerSettings:
    """Return the controller with a cost that weighs the output alone, and with a path of states."""
    if controller.gain != "lqr":
        raise InputError(f"controller.gain: {_NO_STATES}")
    weight, first = controller.Q or ((1.0,),), np.eye(1, len(plant.A))
    if np.size(weight) != 1:
        raise InputError("controller.Q: weighs a transfer function's output. Give one number")
    updates = {"Q": as_matrix(weight[0][0] * first.T @ first, "row")}
    if path := controller.reference:
        if len(path[0]) != 1 or plant.D:
            raise InputError(
                f"controller.reference: is {shape_of(path)}. Beside a transfer function it has one "
                "column, for the output, and plant.num must have a lower degree than plant.den"
            )
        updates["reference"] = as_matrix(np.array(path) @ first, "row")
    return controller.model_copy(update=updates)
