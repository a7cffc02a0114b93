"""Which delays a scenario was taken to have, and what they cost: in figures and in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from treeloop.common.errors import override
from treeloop.common.links.ages import late_shares
from treeloop.common.links.link import SHUFFLED_QUANTILES, Link
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.wait import with_derived_wait
from treeloop.common.planning.loop_in_words import duration
from treeloop.common.planning.prediction.delay_cost import (
    cost_with_losses,
    has_formula,
    penalty_of_delays,
)
from treeloop.common.plant.handover import share_of
from treeloop.common.plant.model import knows_time_within_a_step
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.time_keys import with_wait

_CARRIES = {"channel": "measurements", "command": "commands"}
_LOST = 1e6  # a loop that costs this much more is unstable, and the figure means nothing
_OF_ROUND_TRIP = {None: "", 1.0: " (the whole round trip)", 0.5: " (half the round trip)"}


@dataclass(frozen=True)
class LinkDelay:
    link: str  # its section
    median_s: float
    p99_s: float
    of_round_trip: float | None  # the share that it takes of a logged round trip


@dataclass(frozen=True)
class Delays:
    """What is late, and what that alone is predicted to cost."""

    links: list[LinkDelay]
    wait_s: float | Literal["arrival"]
    penalty: float | None
    loses_plant: bool


@lru_cache(maxsize=8)
def delay_figures(blueprint: Blueprint) -> Delays | None:
    """Return the summary's `delay`, or None if nothing is late and nothing waits."""
    links = [link for link in (blueprint.forward, blueprint.commands) if link]
    delayed = [link for link in links if link.delay_quantiles[-1] or link.settings.longest_delay]
    wait_s = blueprint.scenario.controller.wait_s or 0.0
    if not (delayed or wait_s):
        return None
    penalty = penalty_of_delays(blueprint.scenario)
    loses_plant = penalty is not None and not penalty < _LOST
    figures = [_figures_of(link) for link in delayed]
    return Delays(figures, wait_s, None if loses_plant else penalty, loses_plant)


def _figures_of(link: Link) -> LinkDelay:
    below = np.cumsum(late_shares(link.settings))
    whole = np.searchsorted(below, SHUFFLED_QUANTILES.clip(1e-9, 1 - 1e-9))  # the keys in steps
    median_s, p99_s = np.quantile(link.delay_quantiles + whole, [0.5, 0.99]) * link.dt
    logged = link.settings.timing and link.settings.delays
    share = link.delay_share if logged and link.settings.round_trip else None
    return LinkDelay(link.title, float(f"{median_s:.6g}"), float(f"{p99_s:.6g}"), share)


def delay_rows(figures: Delays) -> list[tuple[str, str]]:
    """Return a name and a text for each of `delay_figures`."""
    rows = [
        (
            f"Delay of {_CARRIES[link.link]}",
            f"median {duration(link.median_s)}, 99% within {duration(link.p99_s)}"
            + _OF_ROUND_TRIP[link.of_round_trip],
        )
        for link in figures.links
    ]
    if figures.wait_s == "arrival":
        rows.append(("Wait", "the law and the actuator act as soon as a packet arrives"))
    elif figures.wait_s:
        rows.append(("Wait", f"inputs act {duration(figures.wait_s)} after their sample"))
    if penalty := figures.penalty:
        rows.append(("Delay alone", f"is predicted to raise the cost {penalty:#.3g} times"))
    elif figures.loses_plant:
        rows.append(("Delay alone", "is predicted to raise the cost over a million times"))
    return rows


def delay_warnings(given: Scenario, blueprint: Blueprint) -> Iterator[str]:
    """Yield a warning wherever a delay has to be rounded, and for a wait that costs dearly."""
    scenario, plant = blueprint.scenario, blueprint.scenario.plant
    links = [link for link in (blueprint.forward, blueprint.commands) if link]
    wait_s, has_fractions = scenario.controller.wait_s, any(link.has_fractions for link in links)
    if not (has_fractions or wait_s or share_of(plant.input_delay)):
        return
    if not knows_time_within_a_step(plant):
        yield (
            "delays are rounded up to whole steps. This discrete plant has a pole at zero or on "
            "the negative real axis, so no continuous plant tells what it does within a step. If "
            "you have the continuous model, give it with plant.continuous = true"
        )
    elif plant.external and has_fractions and not wait_s:
        yield (
            "delays are rounded up to whole steps. If the outside device applies each input a "
            "fixed time after its sample, give that as controller.wait_s"
        )
    elif has_fractions and given.controller.wait_s is not None and has_formula(scenario):
        derived = with_derived_wait(with_wait(scenario, None), run_classes=False)
        own, best = (cost_with_losses(each, run_classes=False) for each in (scenario, derived))
        if own > policy.WARN_OF_WAIT * best:
            yield (
                f"controller.wait_s = {wait_s:g} suits these delays worse than "
                f"{derived.controller.wait_s:g}, which "
                f"`{override('controller.wait_s', None)}` derives"
            )
