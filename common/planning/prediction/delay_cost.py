"""What a scenario's delays and its wait cost, with unlimited bits.

State feedback on the model has a formula. Any other loop is tried in a short run, always on the
same noise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Integers
from treeloop.common.errors import RunError
from treeloop.common.laws.choice import build_law
from treeloop.common.laws.commands import Commands
from treeloop.common.laws.ideal_loop import Ages, IdealLoop, IdealSensor
from treeloop.common.limits import MAX_HORIZON_STEPS
from treeloop.common.links import ages
from treeloop.common.links.directions import Links
from treeloop.common.links.link import Link
from treeloop.common.links.transit import NEVER, newest_arrived
from treeloop.common.planning.prediction.forecast import Forecast
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis, analysis_of
from treeloop.common.plant.dynamics import Dynamics, actual_model
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import PLANNING_SEED

_TRIAL_STEPS = 2000  # tells costs apart that differ by a few percent, unless one burst rules them
_AMPLE_BITS = 64  # for an n that is still open: on a link of bits, something always arrives
_GROUP_GROWTH = 4  # so that a log of a million packets takes six trials


class _Trial(NamedTuple):
    cost: float
    loses_plant: bool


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
            return _tried(scenario, analysis_of(scenario), links, _ages_with_losses).cost
        except RunError:  # of a class. So it will fail in the run, which says where
            pass
    return Forecast(scenario).usual_floor(_bits(scenario))


@np.errstate(all="ignore")
def penalty_of_delays(scenario: Scenario) -> float | None:
    """Return `Forecast.of_delays` for any law. It is infinite if the delays lose the plant.

    It is None for a class of the user's own, and for a loop that fails on a perfect link.
    """
    if scenario.controller.class_name:
        return None
    analysis, links = analysis_of(scenario), Links.of(scenario, _bits(scenario))
    # The formula takes the controller to know which inputs act. It does not if commands jitter.
    least, most = links.commands.lateness if links.commands else (0, 0)
    if has_formula(scenario) and least == most:
        return Forecast(scenario).of_delays(_bits(scenario))
    perfect = _tried(scenario, analysis.ideal, Links(links.forward, None), _at_once)
    if perfect.loses_plant or not perfect.cost:
        return None
    cost = 0.0
    for share, ages_by_link in _typical_stretches(links):
        late = _tried(scenario, analysis, links, ages_by_link.__getitem__)
        cost += np.inf if late.loses_plant else share * late.cost
    return cost / perfect.cost


def _at_once(link: Link) -> Integers:
    return np.arange(_TRIAL_STEPS) % link.every


def _ages_with_losses(link: Link) -> Integers:
    """Return, for each step of a trial, the age of the newest step that has come through."""
    rates, down = np.full(_TRIAL_STEPS, link.p), np.zeros(_TRIAL_STEPS, np.bool_)
    _, due = link.carry_runs(PLANNING_SEED, range(1), rates, down)
    newest: Integers = newest_arrived(due)[0]
    return np.arange(_TRIAL_STEPS) - newest


def _typical_stretches(links: Links) -> Iterator[tuple[float, dict[Link, Integers]]]:
    """Yield a few trials' ages without losses, each with the share of a log that it stands for.

    The stretch with the most delay stands for itself, and calmer ones for ever more of their like.
    So a few seconds of congestion in a long log are met, and get their true weight.
    """
    count = -(-max(ages.period_of_delays(link) for link in links if link) // _TRIAL_STEPS)
    whole = {link: ages.lossless_ages(link, count * _TRIAL_STEPS) for link in links if link}
    harm = np.square(np.sum([*whole.values()], axis=0))
    shift = _centring_shift(harm)
    stretches = {link: np.roll(each, shift).reshape(count, -1) for link, each in whole.items()}
    worst_first = np.argsort(-np.roll(harm, shift).reshape(count, -1).sum(axis=1), kind="stable")
    starts = [_GROUP_GROWTH**i for i in range(count.bit_length()) if _GROUP_GROWTH**i < count]
    for alike in np.split(worst_first, starts):
        middle = alike[len(alike) // 2]
        yield len(alike) / count, {link: each[middle] for link, each in stretches.items()}


def _centring_shift(harm: Integers) -> int:
    """Return the roll that puts the worst half of a trial's steps in the middle of the first trial.

    There the congestion is neither cut in two nor mixed with the start of the run.
    """
    so_far, half = np.cumsum(np.concatenate([harm, harm[:_TRIAL_STEPS]])), _TRIAL_STEPS // 2
    return half // 2 - int((so_far[half:] - so_far[:-half]).argmax())


def _tried(
    scenario: Scenario, analysis: PlantAnalysis, links: Links, ages_on: Callable[[Link], Integers]
) -> _Trial:
    """Run the scenario's law, where the newest that each link has brought has these ages."""
    steps, timetable = np.arange(_TRIAL_STEPS), Timetable(scenario, analysis.nominal)
    law = build_law(scenario, analysis.model, analysis.regulator)
    sensor = IdealSensor.like(scenario, analysis.perfect_gains)
    plant = Dynamics(actual_model(scenario.plant, analysis.nominal))
    loop = IdealLoop(plant, sensor, law, timetable, PLANNING_SEED, loaded=False)
    played = np.zeros_like(steps)
    if links.commands:
        commanded = np.maximum(steps - ages_on(links.commands), NEVER)
        least, most = (min(late, MAX_HORIZON_STEPS) for late in links.commands.lateness)
        horizon = max(most, least + scenario.controller.horizon)
        settings = scenario.controller.model_copy(update={"horizon": horizon})
        loop.commands = Commands(law, settings, least)
        serves = (commanded != NEVER) & (steps - commanded <= settings.horizon)
        if law.fallback(settings) != "predict":
            serves &= np.diff(commanded, prepend=NEVER) > 0
        played = np.where(serves, steps - commanded, -1)
    news = np.minimum(ages_on(links.forward), steps + 1)  # none is older than the trial
    path = loop.run(0, _TRIAL_STEPS, list(map(Ages, news.tolist(), played.tolist())))
    cost = analysis.regulator.stage_costs(*path, timetable.targets(steps.astype(np.float64))).mean()
    if not np.isfinite(cost):
        return _Trial(np.inf, loses_plant=True)
    limit, states = scenario.plant.state_limit or np.inf, analysis.nominal.plant_states
    return _Trial(float(cost), bool((np.abs(path.x[:, :states]) > limit).any()))
