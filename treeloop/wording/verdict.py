"""How the runs ended, and the headline that says so."""

from treeloop.common.errors import counted
from treeloop.scoring.summary import Summary
from treeloop.wording import host
from treeloop.wording.penalty import penalty_and_floor


def diverged_at(step: int, cause: str) -> str:
    return f"Diverged at step {step:,}: {cause}"


def lost_runs(summary: Summary) -> str:
    return f"{summary.diverged:,} of {counted(summary.runs, 'run')}"


def verdict(summary: Summary) -> str:
    """Return the outcome with its cause."""
    if summary.runs > 1:
        return _of_many_runs(summary)
    if summary.end_unknown:
        text = f"Heard up to step {summary.steps:,}, and the run's end is unknown: {summary.cause}"
    elif summary.verdict == "completed":
        text = f"No divergence in {summary.steps:,} steps"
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
    """Return the verdict, the penalty and the floor, and what would make them misleading."""
    text = verdict(summary)
    if summary.perfect_link_failures:
        text = f"{on_a_perfect_link(summary)}. Over this link: {text[0].lower()}{text[1:]}"
    if summary.penalty is not None and summary.perfect_link_failures != summary.runs:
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
    failures, diverged = summary.perfect_link_failures or 0, summary.perfect_link_diverged or 0
    share = f" in {failures:,} of {summary.runs:,} runs" if summary.runs > 1 else ""
    return fails_on_a_perfect_link(2 * diverged >= failures, share)


def fails_on_a_perfect_link(diverges: bool, share: str = "") -> str:
    how = "it diverges" if diverges else "it does not settle at its set point"
    return f"The loop fails on a perfect link too{share}: {how}"


def tone(summary: Summary) -> str:
    """Return "good", "warn" or "bad", for the colour of the headline."""
    if summary.diverged or summary.perfect_link_failures or summary.runaways != summary.came_back:
        return "bad"
    doubts = (
        summary.verdict == "stopped",
        host.remark(summary),
        summary.runaways or summary.overruns or summary.float_overflows or summary.escapes_persist,
        *(use.missed_the_worst for use in summary.traces),
    )
    return "warn" if any(doubts) else "good"
