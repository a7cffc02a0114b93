"""Which law a scenario gets."""

from common.laws.custom import CustomLaw
from common.laws.law import Law
from common.laws.linear import LinearLaw, system_of
from common.laws.state_feedback import StateFeedback
from common.plant.model import LinearModel
from common.plant.regulator import Regulator
from common.scenario.schema import Scenario


def build_law(scenario: Scenario, model: LinearModel, regulator: Regulator) -> Law:
    """Return a new law, at rest. `model` is the filter's."""
    settings = scenario.controller
    if settings.class_name:
        return CustomLaw(model, settings, scenario.steps)
    if system := system_of(settings, model, scenario.plant.dt):
        return LinearLaw(model, system)
    return StateFeedback(model, regulator.gain, predicts=not settings.traits.holds)
