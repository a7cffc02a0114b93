"""What the formulas for the cost do not cover. `design` then says so, and gives no figure."""

from treeloop.common.links.directions import forward_link
from treeloop.common.scenario.schema import Scenario


def law_without_formula(scenario: Scenario) -> str | None:
    """Return the key that makes this another loop than state feedback on a prediction, or None."""
    controller = scenario.controller
    if controller.pid or controller.system:
        return f"controller.{controller.laws[0]}"
    if controller.traits.holds:
        return f'controller.estimator = "{controller.estimator}"'
    if scenario.command and controller.fallback not in (None, "predict"):
        return f'controller.fallback = "{controller.fallback}"'
    return "code.threshold" if scenario.code.threshold else None


def without_formula(scenario: Scenario) -> str | None:
    """Return what keeps the penalty from being predicted, or None."""
    return "a channel.class" if scenario.channel.class_name else law_without_formula(scenario)


def without_scheme_formula(scenario: Scenario) -> str | None:
    """Return the same for a scheme's own penalty.

    The formula takes each packet to make up for those lost before it, and a raw float does not.
    """
    is_raw = scenario.code.traits.sends_floats and scenario.code.sends != "estimate"
    if is_raw and forward_link(scenario).worst().p:
        return without_formula(scenario) or "raw floats on a link that loses some"
    return without_formula(scenario)


def is_off_its_model(scenario: Scenario) -> bool:
    """Return whether the plant can do anything but follow the linear model and its noise."""
    plant = scenario.plant
    has_loads = any(any(change.load or ()) for change in scenario.changes)
    return bool(plant.class_name or plant.external or plant.actual or has_loads)
