"""What a scenario's delays and its wait cost, with unlimited bits.

State feedback on the model has a formula. Any other loop is tried in a short run, always on the
same noise.
"""

from collections.abc import Callable

import numpy as np

from common.arrays import Integers
from common.errors import RunError
from common.laws.choice import build_law
from common.laws.commands import Commands
from common.laws.ideal_loop import Ages, IdealLoop, IdealSensor
from common.limits import MAX_HORIZON_STEPS
from common.links.directions import Links
from common.links.link import Link
from common.links.transit import NEVER, STREAMS, first_arrivals, newest_arrived
from common.planning.prediction.forecast import Forecast
from common.planning.sizing.plant_analysis import PlantAnalysis, analysis_of
from common.plant.dynamics import Dynamics, actual_model
from common.plant.timetable import Timetable
from common.scenario.schema import Scenario
from common.streams import derive_seed

_SEED = derive_seed(0, "planning")  # a plan must not depend on the scenario's seed
_TRIAL_STEPS = 2000  # tells costs apart that differ by a few percent, unless one burst rules them
_AMPLE_BITS = 64  # for an n that is still open: on a link of bits, something always arrives


def has_formula(scenario: Scenario) -> bool:
    """Return whether its cost can be calculated. If not, it comes from one short run."""
    controller = scenario.controller
    predicts = not scenario.command or controller.fallback in (None, "predict")
    actual = scenario.plant.actual
    is_off_model = actual and (actual.A or actual.B or actual.C)
    return predicts and not (controller.uses_measurements or controller.class_name or is_off_model)


def _bits(scenario: Scenario) -> int:
    return max(scenario.code.n or 0, scenario.channel.packet_bits or 0) or _AMPLE_BITS


@np.errstate(all="ignore")
def cost_with_losses(scenario: Scenario, run_classes: bool) -> float:
    """Return a figure that ranks waits as the floor does. A gain stands in for a class not run."""
    if not has_formula(scenario) and (run_classes or not scenario.controller.class_name):
        links = Links.of(scenario, _bits(scenario)).worst()
        try:
            return _tried(scenario, analysis_of(scenario), links, _arrivals)
        except RunError:  # of a class. So it will fail in the run, which says where
            pass
    return Forecast(scenario).usual_floor(_bits(scenario))


@np.errstate(all="ignore")
def penalty_of_delays(scenario: Scenario) -> float | None:
    """Return `Forecast.of_delays` for any law, or None for a class of the user's own."""
    if scenario.controller.class_name:
        return None
    if has_formula(scenario):
        return Forecast(scenario).of_delays()
    analysis, links = analysis_of(scenario), Links.of(scenario, _bits(scenario))
    perfect = _tried(scenario, analysis.ideal, Links(links.forward, None), _at_once)
    if not 0 < perfect < np.inf:
        return None
    return _tried(scenario, analysis, links, _delays_alone) / perfect


def _at_once(link: Link) -> Integers:
    return np.arange(_TRIAL_STEPS) // link.every * link.every


def _arrivals(link: Link) -> Integers:
    """Return, for each step of a trial, the newest step that has come through."""
    rates, down = np.full(_TRIAL_STEPS, link.p), np.zeros(_TRIAL_STEPS, np.bool_)
    newest: Integers = newest_arrived(link.carry_runs(_SEED, range(1), rates, down)[1])[0]
    return newest


def _delays_alone(link: Link) -> Integers:
    """Return the same if nothing is lost, and each packet's delay is drawn on its own."""
    settings = link.settings.model_copy(update={"outages": ()})
    own = np.random.default_rng(_SEED).choice(link.own_quantiles, (1, _TRIAL_STEPS))
    due = first_arrivals(settings, link.passage, [_SEED], STREAMS[link.title], own)
    newest: Integers = newest_arrived(np.where(np.arange(_TRIAL_STEPS) % link.every, NEVER, due))[0]
    return newest


def _tried(
    scenario: Scenario, analysis: PlantAnalysis, links: Links, arrivals: Callable[[Link], Integers]
) -> float:
    """Return the cost of the scenario's law, with these arrivals on each link."""
    steps, timetable = np.arange(_TRIAL_STEPS), Timetable(scenario, analysis.nominal)
    law = build_law(scenario, analysis.model, analysis.regulator)
    sensor = IdealSensor.like(scenario, analysis.perfect_gains)
    plant = Dynamics(actual_model(scenario.plant, analysis.nominal))
    loop = IdealLoop(plant, sensor, law, timetable, _SEED, loaded=False)
    played = np.zeros_like(steps)
    if links.commands:
        commanded = arrivals(links.commands)
        least, most = (min(late, MAX_HORIZON_STEPS) for late in links.commands.lateness)
        horizon = max(most, least + scenario.controller.horizon)
        settings = scenario.controller.model_copy(update={"horizon": horizon})
        loop.commands = Commands(law, settings, least)
        serves = (commanded != NEVER) & (steps - commanded <= settings.horizon)
        if law.fallback(settings) != "predict":
            serves &= np.diff(commanded, prepend=NEVER) > 0
        played = np.where(serves, steps - commanded, -1)
    news = steps - arrivals(links.forward)
    path = loop.run(0, _TRIAL_STEPS, list(map(Ages, news.tolist(), played.tolist())))
    cost = analysis.regulator.stage_costs(*path, timetable.targets(steps.astype(np.float64))).mean()
    return float(cost) if np.isfinite(cost) else np.inf
