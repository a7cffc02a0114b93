"""What a scenario's delays and its wait cost, with unlimited bits.

State feedback on the model has a formula. For any other loop, a short run only ranks the waits.
"""

import numpy as np

from treeloop.common.errors import RunError
from treeloop.common.links.directions import command_link
from treeloop.common.planning.prediction.forecast import Forecast
from treeloop.common.planning.prediction.short_run import costs_of_a_short_run, nominal_bits
from treeloop.common.scenario.schema import Scenario


def has_formula(scenario: Scenario) -> bool:
    """Return whether its cost can be calculated. If not, it comes from one short run."""
    controller = scenario.controller
    predicts = not scenario.command or controller.fallback in (None, "predict")
    actual = scenario.plant.actual
    is_off_model = actual and (actual.A or actual.B or actual.C)
    return predicts and not (controller.uses_measurements or controller.class_name or is_off_model)


@np.errstate(all="ignore")
def cost_with_losses(scenario: Scenario, run_classes: bool) -> float:
    """Return a figure that ranks waits as the floor does. A gain stands in for a class not run."""
    if not has_formula(scenario) and (run_classes or not scenario.controller.class_name):
        try:
            costs = costs_of_a_short_run(scenario, on_the_true_plant=False)
            # The geometric mean, since the luck of one long burst would rule the usual one.
            return float(np.exp(np.log(np.maximum(costs, 1e-300)).mean()))
        except RunError:  # of a class. So it will fail in the run, which says where
            pass
    return Forecast(scenario).usual_floor(nominal_bits(scenario))


@np.errstate(all="ignore")
def penalty_of_delays(scenario: Scenario) -> float | None:
    """Return `Forecast.of_delays`, or None for a loop that this formula does not describe."""
    plant, commands = scenario.plant, command_link(scenario)
    # It takes the controller to know which inputs act. It does not if commands jitter.
    least, most = commands.lateness if commands else (0, 0)
    is_linear = not (plant.class_name or plant.input_limit or plant.input_range)
    if not (has_formula(scenario) and is_linear and least == most):
        return None
    return Forecast(scenario).of_delays(nominal_bits(scenario))
