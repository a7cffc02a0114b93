"""What the plant, the law and each direction of the link were taken to be, in one line."""

from treeloop.common.errors import counted
from treeloop.common.links.directions import Links
from treeloop.common.links.link import Link
from treeloop.common.scenario.schema import Scenario


def loop_in_words(scenario: Scenario, links: Links) -> str:
    plant = scenario.plant
    base = "Continuous plant, sampled every" if plant.continuous else "Discrete plant, steps of"
    dead_time = f", inputs {plant.input_delay:g} steps late" if plant.input_delay else ""
    if plant.input_delay_s:
        dead_time = f", dead time {duration(plant.input_delay_s)}"
    commands = _link(links.commands) if links.commands else "perfect"
    return (
        f"{base} {duration(plant.dt)}{dead_time}. {_law(scenario)}. "
        f"Measurements: {_link(links.forward)}. Commands: {commands}."
    )


def duration(seconds: float) -> str:
    """Return a time with three digits and its unit.

    >>> duration(0.04926), duration(1.5), duration(50_000)
    ('49.3 ms', '1.5 s', '13.9 h')
    """
    if seconds >= 3600:
        return f"{seconds / 3600:.3g} h" if seconds < 3.59e6 else f"{seconds / 3600:,.0f} h"
    if seconds >= 600:
        return f"{seconds / 60:.3g} min"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _law(scenario: Scenario) -> str:
    controller = scenario.controller
    name = "LQR" if controller.gain == "lqr" else "Your gain"
    if controller.class_name:
        name = controller.class_name.rpartition(":")[2]
    elif controller.pid:
        name = "PID"
    elif system := controller.system:
        name = f"Law in s ({system.sampling})" if system.continuous else "Law in z"
    elif controller.integral:
        name += " with integral action"
    given = "the last measurement" if controller.traits.holds else "a filter's estimate"
    if controller.acts_on_arrival:
        given += ", acting on arrival"
    fallback = scenario.command and controller.known_fallback
    return f"{name} on {given}" + (f', fallback "{fallback}"' if fallback else "")


def _link(link: Link) -> str:
    settings = link.settings
    harm = [_losses(link), _lateness(link)]
    if link.outages:
        harm.append(counted(len(link.outages), "outage"))
    could_lose_headers = link.title == "channel" and link.loses_packets
    if could_lose_headers and settings.header == "protected":
        harm.append("headers always arrive")
    return ", ".join(filter(None, harm)) or "perfect"


def _losses(link: Link) -> str:
    settings, share = link.settings, f"{100 * link.p:.3g}%"
    if settings.class_name:
        return settings.class_name.rpartition(":")[2]
    if link.is_log:
        return f"a log with {share} lost"
    if not link.p:
        return ""
    if not link.loses_packets:
        return f"{share} of bits {'flipped' if settings.flips else 'erased'}"
    if settings.burst:
        return f"{share} of packets lost in bursts of {settings.burst:g}"
    kind = f" ({link.label or settings.kind})" if link.has_bursts else ""
    return f"{share} of packets lost{kind}"


def _lateness(link: Link) -> str:
    settings = link.settings
    least_s = (settings.delay + link.delay_quantiles[0]) * link.dt
    most_s = (settings.longest_delay + link.delay_quantiles[-1]) * link.dt
    if not most_s:
        return ""
    least, most = duration(least_s), duration(most_s)
    return f"{most} late" if least == most else f"{least} to {most} late"
