"""How the runs ended, and the headline that says so."""

from treeloop.common.errors import counted
from treeloop.common.planning.loop_in_words import duration
from treeloop.scoring.summarize import GROWS
from treeloop.scoring.summary import Summary
from treeloop.wording import host
from treeloop.wording.numbers import number
from treeloop.wording.penalty import penalty_and_floor
from treeloop.wording.requirements import how_it_is_missed
from treeloop.wording.signals import step_response


def diverged_at(step: int, cause: str) -> str:
    return f"Diverged at step {step:,}: {cause}"


def lost_runs(summary: Summary) -> str:
    return f"{summary.diverged:,} of {counted(summary.runs, 'run')}"


def outcome(summary: Summary) -> str:
    """Return the outcome in a sentence, with what it rests on."""
    pole = largest_pole(summary.largest_pole)
    if summary.fails_on_a_perfect_link:
        return (
            f"Fails on a perfect link: {pole if summary.largest_pole else _how_it_fails(summary)}"
        )
    if summary.unbounded == "pole":
        return f"Loses the plant: with this link's delay, {pole}"
    if summary.unbounded == "runs":
        return f"Loses the plant: {GROWS}"
    if summary.unbounded == "theory" and not summary.diverged:
        return "Loses the plant: by theory, no scheme bounds its mean square on this link"
    if not (summary.falls_per_hour and summary.simulated_s):
        return "Loses the plant"
    (low, high), time = map(_rate, summary.falls_per_hour), duration(summary.simulated_s)
    if summary.outcome == "misses a requirement":
        missed = next(each for each in summary.requirements if each.too_many)
        share = f" in {missed.missed:,} of {missed.runs:,} runs" if summary.runs > 1 else ""
        return f"Misses a requirement: {how_it_is_missed(missed, summary)}{share}"
    if summary.holds:
        is_open = any(each.met is None for each in summary.requirements)
        lead = "Holds so far" if is_open or summary.runaways != summary.came_back else "Holds"
        return f"{lead}: no fall in {time}, so at most {high} an hour"
    falls = counted(summary.diverged, "fall")
    return f"Loses the plant: {falls} in {time}, so {low} to {high} an hour"


def answer(summary: Summary) -> str:
    """Return the outcome, and where it holds, whether the requirements are shown to be met."""
    text, requirements = outcome(summary), summary.requirements
    if not (summary.holds and requirements and summary.runs > 1):
        return text
    if any(each.met is None for each in requirements):
        return f"{text}. The runs cannot tell whether each requirement is met"
    return f"{text}. {'Each' if requirements[1:] else 'The'} requirement is met"


def largest_pole(size: float | None) -> str:
    return f"its largest pole has the size {size or 0:.5g}"


def _rate(value: float) -> str:
    return number(float(f"{value:.2g}"))


def verdict(summary: Summary) -> str:
    """Return how the runs ended, with the cause."""
    if summary.runs > 1:
        return _of_many_runs(summary)
    if summary.end_unknown:
        text = f"Heard up to step {summary.steps:,}, and the run's end is unknown: {summary.cause}"
    elif summary.verdict == "completed":
        text = f"No divergence in {summary.steps:,} steps"
    elif summary.cause == GROWS:
        text = f"It had reached no limit after {summary.steps:,} steps"
    elif summary.verdict == "diverged":
        text = diverged_at(summary.steps, summary.cause)
    else:
        text = f"Stopped after {summary.steps:,} steps: {summary.cause}"
    if summary.runaways and summary.diverged:
        text += f". It ran away at step {summary.runaway_step:,}"
    elif summary.runaways:
        text = f"Ran away at step {summary.runaway_step:,}, {_return(summary)}"
    if summary.overruns:
        text += f". The quantizer was overrun at step {summary.overrun_step:,}"
    return text + host.remark(summary)


def _of_many_runs(summary: Summary) -> str:
    text = f"{summary.diverged or 'None'} of {summary.runs:,} runs of {summary.steps:,} steps"
    text += " diverged"
    if summary.runaways:
        text += f"; {summary.runaways:,} ran away (the first at step {summary.runaway_step:,})"
        text += f", and {summary.came_back:,} came back"
    return text


def _return(summary: Summary) -> str:
    """Return whether and when a single run that ran away came back."""
    if summary.came_back:
        step = summary.came_back_step
        return "and came back" if step is None else f"and came back by step {step:,}"
    until = "by" if summary.verdict == "completed" else "when it was stopped at"
    return f"and had not come back {until} step {summary.steps:,}"


def runaway_so_far(excursion: dict[str, float]) -> str | None:
    """Return the same for a run that is still going, or None if it has not run away."""
    if not excursion["runaway"]:
        return None
    back = f"came back by step {excursion['came_back_step']:,.0f}"
    back = back if excursion["came_back"] else "has not come back"
    return f"Ran away at step {excursion['runaway_step']:,.0f}, and {back}"


def headline(summary: Summary) -> str:
    """Return the outcome, how the runs ended, the penalty, and what would make it misleading."""
    text, response = verdict(summary), step_response(summary)
    in_own_terms = bool(response or summary.requirements)
    if in_own_terms and summary.runs > 1 and summary.keeps_the_plant and not summary.runaways:
        text = answer(summary)
    elif summary.outcome:
        text = f"{answer(summary)}. {text}"
    if summary.perfect_link_failures and summary.diverged and not summary.fails_on_a_perfect_link:
        text += f". {on_a_perfect_link(summary)}"
    if response:
        text += f". {response}"
    if summary.penalty is not None and not (in_own_terms or summary.fails_on_a_perfect_link):
        text += f". {penalty_and_floor(summary)}"
    if summary.float_overflows:
        text += f". Floats overflowed in {counted(summary.float_overflows, 'step')}"
    if summary.escapes_persist:
        text += ". Escapes keep coming (see controller.model_error)"
    if not summary.diverged and any(use.missed_the_worst for use in summary.traces):
        text += ". But the log's worst burst was not replayed"
    return text


def on_a_perfect_link(summary: Summary) -> str:
    """Return how the loop fails on a perfect link, for a summary in which it does."""
    failures = summary.perfect_link_failures or 0
    share = f" in {failures:,} of {summary.runs:,} runs" if summary.runs > 1 else ""
    return f"The loop fails on a perfect link too{share}: {_how_it_fails(summary)}"


def _how_it_fails(summary: Summary) -> str:
    return failure(2 * (summary.perfect_link_diverged or 0) >= (summary.perfect_link_failures or 0))


def failure(diverges: bool) -> str:
    return "it diverges" if diverges else "it does not settle at its set point"


def tone(summary: Summary) -> str:
    """Return "good", "warn" or "bad", for the colour of the headline."""
    if (summary.outcome and not summary.holds) or summary.runaways != summary.came_back:
        return "bad"
    doubts = (
        summary.verdict == "stopped",
        summary.runs > 1 and any(each.met is None for each in summary.requirements),
        host.remark(summary),
        summary.perfect_link_failures,
        summary.runaways or summary.overruns or summary.float_overflows or summary.escapes_persist,
        *(use.missed_the_worst for use in summary.traces),
    )
    return "warn" if any(doubts) else "good"
