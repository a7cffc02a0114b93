"""Why a penalty can lie below its floor, which is a bound only in the mean and for the best law."""

from typing import Literal

from common.planning.blueprint import Blueprint

Cause = Literal["estimator", "law", "chance"]
_SHOWS = 0.999  # a smaller gap does not show in the digits that are printed
_CLEARLY = 0.95  # the floor has an error of its own, which the interval leaves out


def below_floor(
    blueprint: Blueprint,
    penalty: float | None,
    floor: float | None,
    interval: list[float] | None = None,
) -> Cause | None:
    """Return what lets this penalty be below the floor, or None if it is not.

    The references' Kalman filter is the best estimator only for the noise that it expects, and more
    news always helps only the LQR gain, in a long run. Where both hold, what is left is chance,
    unless the penalty's `interval` rules that out.
    """
    if penalty is None or floor is None or penalty >= _SHOWS * floor:
        return None
    scenario = blueprint.scenario
    plant, controller = scenario.plant, scenario.controller
    surprised = any(change.push or change.load for change in scenario.changes)
    if surprised or plant.actual or plant.class_name:
        return "estimator"
    is_lqr = blueprint.gain is blueprint.regulator.lqr_gain and not controller.laws
    unlimited = blueprint.model.input_range is None
    if not (is_lqr and unlimited) or controller.traits.holds or blueprint.floor_has_commands:
        return "law"
    return "law" if interval and interval[1] < _CLEARLY * floor else "chance"
