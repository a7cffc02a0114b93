"""The user's own signals, in the user's units: as a table, and a step's response in a sentence."""

import re
from collections.abc import Callable
from dataclasses import replace

from treeloop.common.planning.loop_in_words import duration
from treeloop.common.scenario.labels import Label
from treeloop.scoring.summary import Signal, Spread, Summary
from treeloop.wording.numbers import number, percent, rounded
from treeloop.wording.penalty import has_heavy_tail

_FEWEST_FOR_A_PERCENTILE = 20  # runs


def _shown(summary: Summary) -> dict[str, Signal]:
    """Return all but the states without a name, and the outputs without one that repeat a state."""
    signals, required = summary.signals or {}, {each.signal for each in summary.requirements}
    shown: dict[str, Signal] = {}
    for name, each in signals.items():
        is_a_repeat = any(_is_alike(each, other) for other in shown.values())
        is_nameless = re.fullmatch(r"[xy]\d+" if is_a_repeat else r"x\d+", name)
        if each.peak and name in required:
            shown[name] = each
        elif each.peak and each.kind == "input":  # it carries the noise, and so seldom settles
            shown[name] = replace(each, overshoot=None, settling_s=None)
        elif each.peak and not is_nameless:
            shown[name] = each
    return shown


def _is_alike(first: Signal, second: Signal) -> bool:
    return (first.peak, number(first.rms)) == (second.peak, number(second.rms))


def _has_steps(summary: Summary) -> bool:
    return any(each.settling_s for each in _shown(summary).values())


def signal_header(summary: Summary) -> list[str]:
    corner = "median/95%/worst" if summary.runs > 1 else ""
    return [corner, "rms error", "peak", *(["overshoot, %", "settling, s"] * _has_steps(summary))]


def signal_rows(summary: Summary) -> list[list[str]]:
    """Return the cells under `signal_header`. There are none if most runs lost the plant."""

    def cell(spread: Spread | None, shown: Callable[[float], str]) -> str:
        if spread is None:
            return "–"
        values = [spread.median, spread.p95, spread.worst][: 3 if summary.runs > 1 else 1]
        return "/".join("∞" if each is None else shown(each) for each in values)

    rows, at_least = [], "≥ " if has_heavy_tail(summary) else ""
    for name, each in _shown(summary).items() if 2 * summary.diverged < summary.runs else ():
        rms = "∞" if each.rms is None else at_least + number(each.rms)
        row = [str(Label(name, each.unit)), rms, cell(each.peak, number)]
        if _has_steps(summary):
            row.append(cell(each.overshoot, lambda share: f"{100 * share:.1f}"))
            row.append(cell(each.settling_s, lambda seconds: rounded(seconds, zeros=False)))
        rows.append(row)
    return rows


def step_response(summary: Summary) -> str | None:
    """Return how the first signal that a step moves answers it, or None if there is none."""
    required = [each.signal for each in summary.requirements]
    shown = sorted(_shown(summary).items(), key=lambda pair: pair[0] not in required)
    for name, each in shown if summary.keeps_the_plant else ():
        if each.overshoot and each.settling_s:
            text = (
                f"After a step, {name} {_response(each.overshoot.median, each.settling_s.median)}"
            )
            if summary.runs < _FEWEST_FOR_A_PERCENTILE:
                return text
            rare = _response(each.overshoot.p95, each.settling_s.p95)
            return f"{text} in a usual run; in one of twenty it {rare}"
    return None


def _response(overshoot: float | None, settling_s: float | None) -> str:
    settles = (
        "has not settled by the end or the next change"
        if settling_s is None
        else f"settles in {duration(settling_s)}"
    )
    return f"overshoots by {percent(overshoot or 0.0)} and {settles}"
