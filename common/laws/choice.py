"""Which law a scenario gets."""

from treeloop.common.laws.custom import CustomLaw
from treeloop.common.laws.law import Law
from treeloop.common.laws.linear import LinearLaw, system_of
from treeloop.common.laws.state_feedback import StateFeedback
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.regulator import Regulator
from treeloop.common.scenario.schema import Scenario


def build_law(scenario: Scenario, model: LinearModel, regulator: Regulator) -> Law:
    """Return a new law, at rest. `model` is the filter's."""
    settings = scenario.controller
    if settings.class_name:
        return CustomLaw(model, settings, scenario.steps or 0)
    if system := system_of(settings, model, scenario.plant):
        return LinearLaw(model, system)
    return StateFeedback(model, regulator.gain, predicts=not settings.traits.holds)
