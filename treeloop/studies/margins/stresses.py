"""The ways in which a link gets worse. Each leaves the scheme's sizes as they are."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from treeloop.common.limits import MAX_DELAY_STEPS
from treeloop.common.links.link import Link
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.run_length import TIME_SCALES, has_its_own_length
from treeloop.common.plant.handover import share_of
from treeloop.common.plant.model import knows_time_within_a_step
from treeloop.common.scenario.schema import Scenario, Section

Part = TypeVar("Part", bound=Section)

MOST_BURST = 1000  # packets
_MOST_LOSS, _MOST_FLIPS = 0.99, 0.49


class Stress(NamedTuple):
    """One quantity, from today's value up to the most that is tried."""

    today: float
    first_step: float
    most: float
    at: Callable[[float], Scenario]
    is_whole: bool = False
    worse_today: float = 0.0  # the search starts at the better direction, and reports the worse


def changed(section: Part, **keys: Any) -> Part:
    return section.model_copy(update=keys)


def _at_least(scenario: Scenario, time_scale: float) -> Scenario:
    """Return the scenario with runs that are long enough for this many steps' time scale."""
    needed = max(scenario.last_event, 0) + math.ceil(TIME_SCALES * time_scale)
    return changed(scenario, steps=max(scenario.steps or 0, needed))


def further_delay(written: Scenario, blueprint: Blueprint) -> Stress:
    """Each measurement takes so many seconds longer. A derived wait or timeout follows it."""
    scenario, plant = blueprint.scenario, blueprint.scenario.plant
    is_open = written.controller.wait_s is None and not blueprint.acts_on_arrival
    follows = is_open and knows_time_within_a_step(plant) and not written.plant.external

    def at(seconds: float) -> Scenario:
        channel = changed(scenario.channel, delay_s=(scenario.channel.delay_s or 0.0) + seconds)
        channel = changed(channel, max_bytes=None)  # n and the horizon are already fitted to it
        wait_s = scenario.controller.wait_s
        if follows:
            wait_s = share_of((float(wait_s or 0.0) + seconds) / plant.dt) * plant.dt
        timeout_s = written.controller.timeout_s
        controller = changed(scenario.controller, wait_s=wait_s or 0.0, timeout_s=timeout_s)
        later = changed(scenario, channel=channel, controller=controller)
        return _at_least(later, seconds / plant.dt)

    room = max(MAX_DELAY_STEPS - blueprint.longest_delay, 1)
    return Stress(0.0, plant.dt / 4, room * plant.dt, at)


def loss(written: Scenario, blueprint: Blueprint) -> Stress | str:
    """Each direction loses at least this share. A log loses it on top of its own."""
    scenario, links = blueprint.scenario, [link for link in blueprint.links if link]
    if scenario.channel.class_name:
        return "a channel.class has no loss rate"
    today = min(map(_loss_of, links))

    def at(p: float) -> Scenario:
        def raised(own: float | None) -> float | None:
            if own is None:
                return None
            return p if p < today else max(own, p)  # less than today is for the region's edge

        sections = {
            link.title: _losing(scenario, link, raised(_loss_of(link)) or 0.0, link.settings.burst)
            for link in links
        }
        if scenario.channel.kind == "perfect":
            header = (
                written.channel.header if "header" in written.channel.model_fields_set else "lost"
            )
            sections["channel"] = changed(sections["channel"], header=header)
        changes = tuple(
            changed(each, p=raised(each.p), command_loss=raised(each.command_loss))
            for each in scenario.changes
        )
        return changed(scenario, **sections, changes=changes)

    most = min(_MOST_FLIPS if blueprint.flips else _MOST_LOSS, 0.999 * scenario.channel.loss_bad)
    return Stress(today, 0.02, max(today, most), at, worse_today=max(map(_loss_of, links)))


def _loss_of(link: Link) -> float:
    return (link.settings.added_loss or 0.0) if link.is_log else link.p


def _losing(scenario: Scenario, link: Link, p: float, burst: float | None) -> Section:
    """Return a link's section with this loss rate, and this mean burst or else its own."""
    section: Section = getattr(scenario, link.title)
    if link.is_log:
        return changed(section, added_loss=p)
    if burst or link.settings.bad_to_good:
        burst = max(burst or _burst_of(link), _shortest_burst(link, p))
    if link.title == "command":
        return changed(section, loss=p, burst=burst)
    if burst:
        chain = {"good_to_bad": None, "bad_to_good": None, "burst": burst}
        return changed(section, kind="gilbert-elliott", p=p, **chain)
    kind = link.settings.kind
    return changed(section, kind="packet" if kind == "perfect" else kind, p=p)


def _shortest_burst(link: Link, p: float) -> float:
    """Return the mean burst without which a chain cannot be in its bad state often enough."""
    good, bad = link.settings.loss_good, link.settings.loss_bad
    return (p - good) / max(bad - p, 1e-9)


def _burst_of(link: Link) -> float:
    return 1 / link.chain.bad_to_good if link.has_bursts else 1 / (1 - link.p)


def burst(written: Scenario, blueprint: Blueprint) -> Stress | str:
    """As many packets are lost as today, in bursts of at least this mean length."""
    scenario = blueprint.scenario
    links = [link for link in blueprint.links if link and _has_bursts_to_vary(link)]
    if not links:
        return "it needs a rate of lost packets"

    def at(length: float) -> Scenario:
        sections = {
            link.title: _losing(scenario, link, link.p, max(length, _burst_of(link)))
            for link in links
        }
        time_scale = 0 if has_its_own_length(written) else length * blueprint.every
        return _at_least(changed(scenario, **sections), time_scale)

    today, worse = min(map(_burst_of, links)), max(map(_burst_of, links))
    return Stress(today, today / 4, max(today, MOST_BURST), at, worse_today=worse)


def _has_bursts_to_vary(link: Link) -> bool:
    return link.loses_packets and link.is_exact and 0 < link.p < 1 and not link.settings.class_name
