"""One short run with unlimited bits, always on the same draws, by which to rank two settings."""

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.laws.choice import build_law
from treeloop.common.laws.commands import Commands
from treeloop.common.laws.ideal_loop import Ages, IdealLoop, IdealSensor
from treeloop.common.limits import MAX_HORIZON_STEPS
from treeloop.common.links.directions import Links
from treeloop.common.links.link import Link
from treeloop.common.links.transit import NEVER, newest_arrived
from treeloop.common.planning.sizing.plant_analysis import analysis_of
from treeloop.common.plant.dynamics import Dynamics, actual_model
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import PLANNING_SEED

_STEPS, _PARTS = 2000, 20  # tells costs apart that differ by a few percent
_AMPLE_BITS = 64  # for an n that is still open: on a link of bits, something always arrives


def nominal_bits(scenario: Scenario) -> int:
    return max(scenario.code.n or 0, scenario.channel.packet_bits or 0) or _AMPLE_BITS


def costs_of_a_short_run(scenario: Scenario, on_the_true_plant: bool) -> Floats:
    """Return the mean cost in each part of a run over the links, at their worst scheduled rates.

    Unless it is `on_the_true_plant`, it meets no load and no plant class.
    """
    analysis, links = analysis_of(scenario), Links.of(scenario, nominal_bits(scenario)).worst()
    steps, timetable = np.arange(_STEPS), Timetable(scenario, analysis.nominal)
    law = build_law(scenario, analysis.model, analysis.regulator)
    sensor = IdealSensor.like(scenario, analysis.perfect_gains)
    plant = Dynamics(actual_model(scenario.plant, analysis.nominal))
    if on_the_true_plant:
        plant = Dynamics.of(scenario.plant, analysis.nominal)
    loop = IdealLoop(plant, sensor, law, timetable, PLANNING_SEED, loaded=on_the_true_plant)
    played = np.zeros_like(steps)
    if links.commands:
        commanded = _newest(links.commands)
        least, most = (min(late, MAX_HORIZON_STEPS) for late in links.commands.lateness)
        horizon = max(most, least + scenario.controller.horizon)
        settings = scenario.controller.model_copy(update={"horizon": horizon})
        loop.commands = Commands(law, settings, (least, most), loop.resting)
        serves = (commanded != NEVER) & (steps - commanded <= settings.horizon)
        if law.fallback(settings) != "predict":
            serves &= np.diff(commanded, prepend=NEVER) > 0
        played = np.where(serves, steps - commanded, -1)
    news = steps - _newest(links.forward)
    path = loop.run(0, _STEPS, list(map(Ages, news.tolist(), played.tolist())))
    costs = analysis.regulator.stage_costs(*path, timetable.targets(steps.astype(np.float64)))
    means: Floats = costs.reshape(_PARTS, -1).mean(axis=1)
    return np.where(np.isnan(means), np.inf, means)


def _newest(link: Link) -> Integers:
    """Return, for each step, the newest step that has come through, or `NEVER`."""
    rates, down = np.full(_STEPS, link.p), np.zeros(_STEPS, np.bool_)
    newest: Integers = newest_arrived(link.carry_runs(PLANNING_SEED, range(1), rates, down)[1])[0]
    return newest
