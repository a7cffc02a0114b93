"""Each requirement in a sentence: whether it is met, and by how much."""

from treeloop.common.errors import counted
from treeloop.common.planning.loop_in_words import duration
from treeloop.scoring.requirements import Compliance, Limit, runs_to_show
from treeloop.scoring.summary import Summary
from treeloop.wording.numbers import percent

_KEPT = {
    "lowest": "stays above {}",
    "highest": "stays under {}",
    "rms": "has an rms error of at most {}",
    "overshoot": "overshoots by at most {}",
    "settling_s": "settles within {}",
}
_PASSED = {
    "lowest": "goes below {}",
    "highest": "passes {}",
    "rms": "has an rms error over {}",
    "overshoot": "overshoots by over {}",
    "settling_s": "takes over {} to settle",
}


def _value(limit: Limit, value: float, requirement: Compliance, summary: Summary) -> str:
    if limit.on == "overshoot":
        return percent(value)
    if limit.on == "settling_s":
        return duration(value)
    unit = summary.signals[requirement.signal].unit if summary.signals else ""
    return f"{value:.4g} {unit}".rstrip()


def _said(words: dict[str, str], limit: Limit, requirement: Compliance, summary: Summary) -> str:
    return words[limit.on].format(_value(limit, limit.limit, requirement, summary))


def how_it_is_missed(requirement: Compliance, summary: Summary) -> str:
    """Return the limit that most runs pass, as in "pressure passes 1.9 bar"."""
    limit = max(requirement.limits, key=lambda each: each.missed)
    return f"{requirement.signal} {_said(_PASSED, limit, requirement, summary)}"


def standing(requirement: Compliance) -> str:
    if requirement.runs == 1:
        return "Missed" if requirement.missed else "Kept in this run"
    if requirement.met is None:
        return "Cannot tell"
    return "Met" if requirement.met else "Missed"


def in_words(requirement: Compliance, summary: Summary) -> str:
    """Return what the runs did, and what that says of the share that may miss it."""
    since = f"from {requirement.from_s:g} s on, " if requirement.from_s else ""
    if requirement.until_s:
        since = f"from {requirement.from_s:g} to {requirement.until_s:g} s, "
    if not requirement.runs:
        return f"{since}no run has shown enough of {requirement.signal} to judge it"
    passed = [each for each in requirement.limits if each.missed]
    parts = [_of_a_limit(each, requirement, summary) for each in passed or requirement.limits]
    text = f"{since}{requirement.signal} {' and '.join(parts)}"
    if requirement.runs == 1:
        return text
    low, high = map(percent, requirement.interval)
    share = f"{low} to {high}" if requirement.missed else f"at most {high}"
    text += f". That is {requirement.missed:,} of {requirement.runs:,} runs, so {share}"
    text += f", where {percent(requirement.chance)} may miss it"
    if requirement.met is None and requirement.runs < (enough := runs_to_show(requirement.chance)):
        text += f". Showing that takes at least {enough:,} runs"
    return text


def _of_a_limit(limit: Limit, requirement: Compliance, summary: Summary) -> str:
    text = _said(_PASSED if limit.missed else _KEPT, limit, requirement, summary)
    if 0 < limit.missed < requirement.missed:
        text += f" in {counted(limit.missed, 'run')}"
    elif limit.missed and not requirement.too_many:
        text = f"only rarely {text}"
    if limit.worst is None:
        return text
    worst = _value(limit, limit.worst, requirement, summary)
    return f"{text} ({worst})" if requirement.runs == 1 else f"{text} (at worst {worst})"


def requirement_rows(summary: Summary) -> list[tuple[str, str]]:
    """Return the standing and the sentence of each. Without the plant, they say nothing new."""
    shown = summary.requirements if summary.diverged < summary.runs else []
    return [(standing(each), f"{in_words(each, summary)}.") for each in shown]
