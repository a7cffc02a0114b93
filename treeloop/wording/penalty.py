"""The penalty in a few words, and what can make it misleading."""

from treeloop.common.planning.choice import policy
from treeloop.scoring.below_floor import Cause
from treeloop.scoring.summary import Summary
from treeloop.wording.numbers import number, rounded

_BELOW_FLOOR = {
    "estimator": "the floor's Kalman filter expects no push, load or model error, and another "
    "estimator can follow those better",
    "law": "the law is not the best for this plant, its limits and the length of the run, so "
    "older or coarser news can even help it",
    "chance": "the floor holds only in the mean over many long runs",
}
_FAR_BELOW_FLOOR = {
    "estimator": "mostly a difference of estimators, and not of links",
    "law": "worse news helps this law",
    "chance": "chance",
}
_FAR_BELOW = 0.9  # of the floor. The headline explains such a penalty, and a caution any other
_DIFFERS = 1.05  # a regulation penalty that is nearer to the penalty tells nothing new


def differ(penalty: float | None, regulation_penalty: float | None) -> bool:
    low, high = sorted([penalty or 0.0, regulation_penalty or 0.0])
    return 0 < _DIFFERS * low < high


def regulation_differs(summary: Summary) -> bool:
    """Return whether the loop's own movement makes its penalty say something else of the link."""
    if summary.diverged:
        return differ(summary.penalty_median, summary.regulation_penalty_median)
    return differ(summary.penalty, summary.regulation_penalty)


def at_the_floor(summary: Summary) -> str:
    return "with ideal packets" if summary.sends_floats else "with unlimited bits"


def why_below_floor(cause: Cause | None) -> str | None:
    return cause and f"The penalty can lie below the floor: {_BELOW_FLOOR[cause]}."


def _far_below_floor(summary: Summary) -> str:
    """Return in brackets why the penalty is far below the floor, or nothing if it is not."""
    if summary.below_floor and (summary.penalty or 0) < _FAR_BELOW * (summary.floor or 0):
        return f" (below the floor: {_FAR_BELOW_FLOOR[summary.below_floor]})"
    return ""


def has_heavy_tail(summary: Summary) -> bool:
    """Return whether a heavy tail makes a figure misleading. One run claims no variance."""
    if summary.diverged or not summary.heavy_tail:
        return False
    return summary.runs > 1 or summary.heavy_tail == "mean"


def least_penalty(summary: Summary) -> float | None:
    """Return the mean penalty. One with a heavy tail is at least a floor that binds it."""
    if summary.penalty is None or summary.below_floor or not has_heavy_tail(summary):
        return summary.penalty
    return max(summary.penalty, summary.floor or 0.0)


def penalty_and_floor(summary: Summary) -> str:
    """Return what a run's headline says of its cost."""
    text = f"Penalty {number(summary.penalty)}"
    if has_heavy_tail(summary):
        text = f"Penalty at least {number(least_penalty(summary))} (heavy-tailed)"
    if summary.floor is not None:
        text += f", floor {number(summary.floor)}{_far_below_floor(summary)}"
    if regulation_differs(summary):
        text += f". Regulation penalty {number(summary.regulation_penalty)}"
    return text


def _mean_and_usual(summary: Summary, mean: float | None, median: float | None) -> str:
    """Return a mean, with the usual run's figure if the mean says little of that."""
    if mean is None:
        return f"{rounded(median, 'infinite')} in a usual run"
    figure = f"at least {rounded(mean)}" if has_heavy_tail(summary) else rounded(mean)
    if mean > policy.NEAR * (median or mean):
        return f"{rounded(median)} in a usual run (mean {figure})"
    return figure


def telling_penalty(summary: Summary) -> str:
    """Return the penalty that says more of the link, and why it is far below the floor if it is."""
    if not summary.perfect_weighted_cost:
        return "no cost"
    if regulation_differs(summary):
        figure = _mean_and_usual(
            summary, summary.regulation_penalty, summary.regulation_penalty_median
        )
        return f"regulation penalty {figure}"
    figure = _mean_and_usual(summary, least_penalty(summary), summary.penalty_median)
    return f"penalty {figure}{_far_below_floor(summary)}"


def explained_cost(summary: Summary) -> str:
    """Return the penalty and the floor, for a reader who knows neither."""
    if summary.penalty is None and summary.penalty_median is None:
        return "Infinite in a usual run." if summary.diverged else "Zero, even on a perfect link."
    penalty = _mean_and_usual(summary, least_penalty(summary), summary.penalty_median)
    floor = "mean floor" if summary.penalty is None else "floor"
    text = f"Simulated penalty {penalty}, {floor} {rounded(summary.floor)}"
    if reason := _far_below_floor(summary):
        return f"{text}{reason}."
    text += f" {at_the_floor(summary)}. A perfect link costs 1."
    if regulation_differs(summary):
        text += f" Counted from the undisturbed path: {telling_penalty(summary)}."
    elif summary.below_floor:
        text += f" {why_below_floor(summary.below_floor)}"
    return text
