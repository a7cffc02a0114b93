"""Why a penalty can lie below its floor, which is a bound only in the mean and for the best law."""

from typing import Literal

from treeloop.common.planning.blueprint import Blueprint

Cause = Literal["estimator", "law", "chance"]
_SHOWS = 0.999  # a smaller gap does not show in the digits that are printed


def beats_floor_by(blueprint: Blueprint) -> Cause | None:
    """Return what lets a scheme beat the floor in the mean, or None if nothing does.

    The floor's Kalman filter is the best estimator only for the noise that it expects, and more
    news always helps only the LQR gain.
    """
    scenario = blueprint.scenario
    plant, controller = scenario.plant, scenario.controller
    surprised = any(change.push or change.load for change in scenario.changes)
    if surprised or plant.actual or plant.class_name:
        return "estimator"
    is_lqr = blueprint.gain is blueprint.regulator.lqr_gain and not controller.laws
    unlimited = blueprint.model.input_range is None
    if not (is_lqr and unlimited) or controller.traits.holds or blueprint.floor_has_commands:
        return "law"
    return None


def below_floor(
    blueprint: Blueprint, penalty: float | None, floor: float | None, is_steady: bool = False
) -> Cause | None:
    """Return why this penalty is below the floor, or None if it is not.

    If nothing else explains a gap that `is_steady` over many runs, they are too short for the LQR
    gain to be the best.
    """
    if penalty is None or floor is None or penalty >= _SHOWS * floor:
        return None
    return beats_floor_by(blueprint) or ("law" if is_steady else "chance")
