"""The same continuous loop with a longer sampling period. All that it schedules keeps its time."""

import math

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.run_length import has_its_own_length
from treeloop.common.scenario.schema import Change, LinkSettings, Scenario
from treeloop.studies.choice.variants import variant
from treeloop.studies.margins.stresses import Part, Stress, changed

_MOST_TIMES_SLOWER = 1000


def slower_sampling(written: Scenario, blueprint: Blueprint) -> Stress | str:
    """The bins are worked out anew for the same n and k, and so is a derived wait."""
    if cause := _tied_to_its_period(written):
        return cause
    dt, code = written.plant.dt, blueprint.scenario.code
    plant = changed(written.plant, external=False)
    given = changed(written, plant=plant, require=blueprint.scenario.require)
    if not blueprint.plain_code:
        kind = blueprint.scenario.quantizer.kind
        given = variant(given, code.n, code.k, estimator=blueprint.estimator, quantizer=kind)
    steps = blueprint.steps

    def at(period: float) -> Scenario:
        slower = _resampled(given, dt / period)
        length = math.ceil(steps * dt / period) if has_its_own_length(written) else steps
        return changed(slower, plant=changed(slower.plant, dt=period), steps=length)

    return Stress(dt, dt / 4, _MOST_TIMES_SLOWER * dt, at)


def _tied_to_its_period(scenario: Scenario) -> str | None:
    plant, controller = scenario.plant, scenario.controller
    noise, system = plant.process_noise, controller.system
    if not plant.continuous or plant.class_name:
        return "it needs a continuous linear plant"
    if not noise.intensity and noise.kind != "none":
        return "it needs process noise by intensity"
    is_discrete = system and not system.continuous and (system.A or len(system.den or ()) > 1)
    if is_discrete or controller.class_name or controller.reference:
        return "the law or its reference is made for today's period"
    return None


def _resampled(scenario: Scenario, ratio: float) -> Scenario:
    """Return the scenario with what counts in steps multiplied by a ratio below 1."""
    plant = scenario.plant
    links = {
        title: _link(link, ratio, plant.dt)
        for title in ("channel", "command")
        if (link := getattr(scenario, title))
    }
    return changed(
        scenario,
        **links,
        plant=changed(plant, input_delay=round(plant.input_delay * ratio, 9)),
        changes=tuple(_change(each, ratio) for each in scenario.changes),
    )


def _link(link: Part, ratio: float, dt: float) -> Part:
    assert isinstance(link, LinkSettings)
    outages = tuple((round(first * ratio), math.ceil(size * ratio)) for first, size in link.outages)
    in_seconds = {
        "delay_s": link.delay * dt or link.delay_s,
        "jitter_s": link.jitter * dt or link.jitter_s,
    }
    return changed(link, delay=0, jitter=0, outages=outages, **in_seconds)


def _change(change: Change, ratio: float) -> Change:
    lengths = {key: getattr(change, key) for key in ("outage", "command_outage")}
    shorter = {key: math.ceil(length * ratio) for key, length in lengths.items() if length}
    return changed(change, step=math.ceil(round(change.step * ratio, 9)), **shorter)
