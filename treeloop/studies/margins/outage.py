"""The longest outage that a loop holds through. It cuts each direction that the scenario describes.

It is tried when the loop has settled, and at several moments after each change.
"""

import math
from dataclasses import replace
from functools import partial

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.run_length import calm_from, settled_run
from treeloop.common.plant.set_point_steps import set_point_steps
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Scenario
from treeloop.studies.margins.probe import Prober
from treeloop.studies.margins.search import Margin, margin
from treeloop.studies.margins.stresses import Stress, changed

MOST_STEPS = 1000
_MOST_CHANGES = 20  # of more, so many are spread evenly over them
_PLACES_ON_A_PATH = 5
_OFFSETS = (0, 2, 6, 16, 40, 100, 250, 600)  # steps after a change


def outage_margin(blueprint: Blueprint, prober: Prober) -> Margin:
    """Return it in steps, for a scheme that holds in runs of its scenario's length."""
    scenario = blueprint.scenario
    steps = min(blueprint.steps, settled_run(scenario, blueprint.links))
    if not scenario.require:  # more outages tell more than long runs
        scenario = changed(scenario, steps=steps)
    prober = replace(prober, most_runs=policy.MOST_OUTAGES)
    worst, *others = _moments(blueprint, steps)
    found = margin(_outage(scenario, worst, MOST_STEPS), prober)
    for first in others:
        stress = _outage(scenario, first, found.largest)
        glance = prober.scouts(stress.at(found.largest), ())
        if found.largest and (glance.failure or glance.is_doubtful):
            shorter = margin(stress, prober)
            if shorter.gives_way:
                worst, found = first, shorter
    return replace(found, from_s=round(worst * scenario.plant.dt, 9))


def _outage(scenario: Scenario, first: int, most: float) -> Stress:
    return Stress(0, 1, most, partial(_cut, scenario, first), is_whole=True)


def _cut(scenario: Scenario, first: int, length: float) -> Scenario:
    links = {
        title: changed(link, outages=(*link.outages, (first, int(length))))
        for title in ("channel", "command")
        if (link := getattr(scenario, title))
    }
    return changed(scenario, **links, steps=(scenario.steps or 0) + int(length))


def _moments(blueprint: Blueprint, steps: int) -> list[int]:
    """Return the steps at which to begin. The first is a quarter of the way through the calm."""
    scenario, timetable = blueprint.scenario, Timetable(blueprint.scenario, blueprint.nominal)
    judged = [each.steps(scenario.plant.dt) for each in scenario.require]
    steps = min([steps, *(each.stop for each in judged)])
    calm = min(calm_from(scenario), steps - 1)
    settling = (steps - calm) // 4
    moves = [each.step for each in set_point_steps(scenario, blueprint.nominal, timetable)]
    changes = sorted({*moves, *timetable.disturbances})
    changes = changes[:: math.ceil(len(changes) / _MOST_CHANGES) or 1]
    if scenario.controller.reference:
        changes = [part * calm // _PLACES_ON_A_PATH for part in range(_PLACES_ON_A_PATH)]
    soon = [step + offset for step in changes for offset in _OFFSETS if offset < settling]
    return [calm + settling, *(step for step in soon if step < steps)]
