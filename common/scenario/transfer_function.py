"""A plant that is given by `num` and `den` gets states, which its user never needs to know.

By `realisation.py`, a number for the output with zeros after it is a start, a push or a path.
"""

from typing import Any, TypeVar

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.matrices import Matrix, as_matrix, shape_of
from treeloop.common.scenario.as_written import OF_THE_OUTPUT
from treeloop.common.scenario.realisation import realised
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
_NEEDS_A_LAG = (
    "does not apply to an output that jumps with the input, as it does where num has the degree of "
    "den. Add the plant's fastest lag to den"
)
_NO_LIMIT = 1e50
_SAME_ROOT = 1e-9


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
    for key in _ABOUT_STATES:
        if getattr(plant, key):
            raise InputError(f"plant.{key.removesuffix('_name')}: {_NO_STATES}")
    for key in ("x0", "state_limit"):
        if updates["D"] and any(getattr(plant, key) or ()):
            raise InputError(f"plant.{key}: {_NEEDS_A_LAG}")
    for key in ("names", "units"):
        if getattr(plant, key) and getattr(plant, f"output_{key}"):
            raise InputError(f"plant.{key}: give either it or plant.output_{key}")
    plant = plant.model_copy(update=updates)
    if (actual := plant.actual) and (actual.num or actual.den or actual.A or actual.B or actual.C):
        plant = plant.model_copy(update={"actual": _realised_actual(actual, plant)})
    return plant


def _realised_actual(actual: ActualSettings, plant: PlantSettings) -> ActualSettings:
    """Return the true plant's matrices. It has the model's `num` or `den` if it gives only one."""
    whole = {"num": actual.num or plant.num, "den": actual.den or plant.den}
    matrices = _matrices("plant.actual", actual.model_copy(update=whole), plant)
    if len(matrices["A"]) != len(plant.A):
        raise InputError(
            f"plant.actual.den: must have degree {len(plant.A)}, as plant.den has. For a lag that "
            "the model leaves out, give the model a fast one"
        )
    if matrices.pop("D") != plant.D:
        raise InputError("plant.actual.num: must leave the model's gain at high frequency as it is")
    return actual.model_copy(update=matrices)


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
            A, B, C, D = realised(num, den, plant.continuous, plant.dt)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(f"{title}.den: its entries differ too much in size") from None
    matrices = {key: as_matrix(each, "row") for key, each in {"A": A, "B": B, "C": C}.items()}
    return matrices | {"D": ((D,),) if D else None}


def _check_no_mode_is_cancelled(title: str, num: Floats, den: Floats, continuous: bool) -> None:
    poles, zeros = np.roots(den), np.roots(num)
    lasting = poles.real >= 0 if continuous else np.abs(poles) >= 1 - _SAME_ROOT
    for pole in poles[lasting]:
        if np.isclose(zeros, pole, rtol=_SAME_ROOT, atol=0).any():
            raise InputError(
                f"{title}.num: cancels the pole at {np.real_if_close(pole):.4g}, which is not "
                "stable, and which no input could then move. Take that factor out of num and den"
            )


def _on_the_output(controller: ControllerSettings, plant: PlantSettings) -> ControllerSettings:
    """Return the controller with a cost that weighs the output alone, and with a path of states."""
    if controller.gain != "lqr":
        raise InputError(f"controller.gain: {_NO_STATES}")
    weight, first = controller.Q or ((1.0,),), np.eye(1, len(plant.A))
    if np.size(weight) != 1:
        raise InputError("controller.Q: weighs a transfer function's output. Give one number")
    updates = {"Q": as_matrix(weight[0][0] * first.T @ first, "row")}
    if path := controller.reference:
        _check_path(path, controller, plant)
        updates["reference"] = as_matrix(np.array(path) @ first, "row")
    return controller.model_copy(update=updates)


def _check_path(path: Matrix, controller: ControllerSettings, plant: PlantSettings) -> None:
    if len(path[0]) != 1:
        raise InputError(
            f"controller.reference: is {shape_of(path)}. It needs one column, for the output"
        )
    if plant.D:
        raise InputError(f"controller.reference: {_NEEDS_A_LAG}")
    if len(plant.A) > 1 and not controller.laws:
        raise InputError(
            "controller.reference: the LQR needs the path of every state, which that of the output "
            "does not tell. Give controller.pid or controller.system, or the plant as A, B and C"
        )
