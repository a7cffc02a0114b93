"""The margins in words: a row for each, with what gives way and what that rests on."""

from collections.abc import Callable

from treeloop.common.errors import counted
from treeloop.common.planning.loop_in_words import duration
from treeloop.common.scenario.kinds import LINKS
from treeloop.scoring.summary import Summary
from treeloop.studies.margins.answer import Margins
from treeloop.studies.margins.probe import Failure
from treeloop.studies.margins.search import Margin
from treeloop.wording.numbers import percent, rounded
from treeloop.wording.requirements import how_it_is_missed

HEADER = ("", "today", "holds up to", "beyond that", "evidence")
_SWINGS_FAR = "some runs swing 100 times as far as on a perfect link"
_CAUSES = {
    "pole": "a pole leaves the unit circle",
    "theory": "no scheme bounds the mean square",
    "growth": "it grows without bound",
    "backlog": "the gaps get too long to simulate",
    "state limit": "the plant is lost",
}
_QUANTITIES: dict[str, tuple[str, Callable[[float], str]]] = {
    "delay_s": ("Further delay", duration),
    "loss": ("Loss", percent),
    "burst": ("Mean burst", lambda packets: f"{rounded(packets, zeros=False)} packets"),
    "outage_s": ("Outage", duration),
    "dt": ("Sampling period", duration),
}


def gives_way(failure: Failure, summary: Summary) -> str:
    if failure.requirement:
        return how_it_is_missed(failure.requirement, summary)
    return _CAUSES.get(failure.cause, "the scheme cannot run")


def _name(key: str, found: Margins) -> str:
    link = LINKS[found.scenario.channel.kind]
    if key == "loss" and link.damages_bits:
        return "Bits flipped" if link.flips else "Bits erased"
    return _QUANTITIES[key][0]


def rows(found: Margins) -> list[tuple[str, ...]]:
    """Return the cells under `HEADER`, for each margin that applies."""
    cells: list[tuple[str, ...]] = []
    for key, each in found.evidence.items():
        if isinstance(each, Margin):
            name, shown = _name(key, found), _QUANTITIES[key][1]
            beyond = gives_way(each.gives_way, found.summary) if each.gives_way else "not tried"
            evidence = f"{counted(each.runs, 'run')}, {duration(each.simulated_s)}"
            mark = "*" if each.runaways else ""
            today = shown(each.today) if each.today else "0"
            largest = shown(each.largest) + mark
            cells.append((name, today, largest, beyond, evidence if each.runs else "exact"))
    return cells


def notes(found: Margins) -> list[str]:
    """Return the lines under the table."""
    lines, outage = [], found.evidence["outage_s"]
    if isinstance(outage, Margin):
        on_top = ", on top of the log's" if found.summary.traces else ""
        hit = "both directions" if found.scenario.command else "the measurements"
        began = f"The outage began at {outage.from_s:g} s."
        lines.append(f"Each holds alone. Loss and outage hit {hit}{on_top}. {began}")
    for key, each in found.evidence.items():
        name = _name(key, found)
        if isinstance(each, str):
            lines.append(f"{name}: no margin, since {each}.")
        elif each.fails_at == each.largest:
            lines.append(f"{name}: these further runs failed even at today's value.")
        elif each.largest < each.today:
            lines.append(f"{name}: that is what the better of today's directions may rise to.")
        elif each.gives_way and each.gives_way.refusal:
            lines.append(f"{name}: beyond it, {each.gives_way.refusal}.")
    if any(isinstance(each, Margin) and each.runaways for each in found.evidence.values()):
        lines.append(f"* There {_SWINGS_FAR}. A plant.state_limit forbids that.")
    return lines
