"""How long a run must be to show the long run."""

import math

import numpy as np

from treeloop.common.links.directions import Links
from treeloop.common.links.link import Link
from treeloop.common.planning.poles import loop_poles, poles_by_design
from treeloop.common.planning.sizing.plant_analysis import analysis_of
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.common.scenario.schema import Scenario

FEWEST_STEPS = 1000
MOST_STEPS = 150_000  # of a derived length: half a minute in the engine
TIME_SCALES = 20  # in a run, before its length is rounded up
# A pole this near to 1 is a constant or an unused integrator, which no length of run lets settle.
_ON_THE_CIRCLE = 1e-7


def long_run(scenario: Scenario, links: Links, run_classes: bool = True) -> int:
    """Return the steps that cover the logs, the schedule and the loop's slowest time scale.

    It can be over `MOST_STEPS`. Without `run_classes`, the LQR stands in for a law's class.
    """
    return max(steps_of_logs(links), settled_run(scenario, links, run_classes))


def has_its_own_length(written: Scenario) -> bool:
    """Return whether a requirement's share is of runs whose length the user has given."""
    return bool(written.require and written.steps)


def for_a_verdict(written: Scenario, scenario: Scenario, links: Links) -> Scenario:
    """Return `written` for `design` and `margins`, whose runs are never short of the long run.

    A requirement's share is of runs as long as the user's, so a log does not lengthen those. And an
    rms keeps to their time, since further calm steps would dilute it.
    """
    needed = settled_run if has_its_own_length(written) else long_run
    steps = max(written.steps or 0, needed(scenario, links))
    whole = {"until_s": round((written.steps or steps) * written.plant.dt, 9)}
    require = tuple(
        each.model_copy(update=whole) if each.rms and not each.until_s else each
        for each in written.require
    )
    return written.model_copy(update={"steps": steps, "require": require})


def settled_run(scenario: Scenario, links: Links, run_classes: bool = True) -> int:
    """Return the long run for many that meet a log at different places, and together cover it."""
    if not run_classes:
        without = scenario.controller.model_copy(update={"class_name": None})
        scenario = scenario.model_copy(update={"controller": without})
    scales = [*_time_constants(scenario, links), _round_trip(scenario, links)]
    scales += [mean_burst(link) for link in links if link]
    scales.append(_time_constant_with_losses(scenario, links))
    settling = _rounded_up(max(FEWEST_STEPS, TIME_SCALES * max(scales)))
    return calm_from(scenario) + settling


def calm_from(scenario: Scenario) -> int:
    """Return the step by which all that is scheduled has come, and each requirement counts."""
    judged_from = (each.steps(scenario.plant.dt).start for each in scenario.require)
    return max(scenario.last_event, 0, *judged_from)


def steps_of_logs(links: Links) -> int:
    """Return the steps that it takes to go through the longest measured log, or 0 for none."""
    return max((link.steps * link.every for link in links if link and link.is_log), default=0)


def _time_constants(scenario: Scenario, links: Links) -> list[float]:
    """Return the steps in which each mode of the closed loop, or unstable one, changes by e."""
    analysis = analysis_of(scenario)
    usual = _usual_lateness(links.forward), _usual_lateness(links.commands)
    closed = loop_poles(scenario, analysis, analysis.perfect_gains[-1], usual)
    if closed is None:  # the LQR stands in
        closed = poles_by_design(analysis)
    open_loop = np.abs(np.linalg.eigvals(analysis.nominal.A))
    rates = np.abs(np.log(np.maximum([*closed, *open_loop[open_loop > MARGINAL_RADIUS]], 1e-9)))
    constants: list[float] = (1 / rates[rates > _ON_THE_CIRCLE]).tolist()
    return constants


def _time_constant_with_losses(scenario: Scenario, links: Links) -> float:
    """Return that of the slowest mode, where a law gets the newest measurement as it is.

    Losses make that older on average, which can bring the loop to the edge of stability.
    """
    forward = links.forward.worst()
    if not (scenario.controller.traits.holds and 0 < forward.p < 1) or forward.is_log:
        return 0.0
    older = forward.p * (mean_burst(forward) or forward.every / (1 - forward.p))
    whole, fraction = divmod(_usual_lateness(forward) + older, 1)
    analysis, rate = analysis_of(scenario), 0.0
    for age, weight in ((int(whole), 1 - fraction), (int(whole) + 1, fraction)):
        late = age, _usual_lateness(links.commands)
        poles = loop_poles(scenario, analysis, analysis.perfect_gains[-1], late)
        if poles is None:
            return 0.0
        rate += weight * math.log(max(poles.max(), 1e-9))
    return 1 / abs(rate) if abs(rate) > _ON_THE_CIRCLE else 0.0


def _usual_lateness(link: Link | None) -> int:
    """Return the median steps. Where they vary, the loop at that delay stands in."""
    if link is None:
        return 0
    middle = link.passage.steps_late(np.median(link.own_quantiles), 0.5)
    return link.settings.delay + link.settings.jitter // 2 + int(middle)


def _round_trip(scenario: Scenario, links: Links) -> float:
    """Return the most steps from a change of the state to the input that answers it."""
    _, on_the_way = links.round_trip
    return scenario.plant.input_delay + scenario.code.spacing + on_the_way


def mean_burst(link: Link) -> float:
    """Return the steps that a burst of losses lasts. A log's are all met anyway."""
    if link.is_log or not link.has_bursts:
        return 0.0
    return link.every / (max(link.chain.bad_to_good, 1e-9) * link.packets)


def _rounded_up(steps: float) -> int:
    """Return the next of 1, 2, 5, 10, …, so that every machine derives the same."""
    decade: int = 10 ** math.floor(math.log10(steps))
    return next(each * decade for each in (1, 2, 5, 10) if each * decade >= steps * (1 - 1e-6))
