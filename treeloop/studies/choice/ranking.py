"""Which of several schemes is best, by their runs on the same draws."""

import math
from collections.abc import Sequence

import numpy as np

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.planning.prediction.forecast import COST_OF_A_WRONG_BIN, Forecast
from treeloop.scoring.scores import FROM_THE_PATH, Scores
from treeloop.scoring.summary import penalties_of


def link_costs(scores: Sequence[Scores]) -> list[Floats]:
    """Return the costs of each scheme's runs, less what a far start or a set point adds to all.

    That is the regulation cost, and whatever a scheme's undisturbed path costs beyond the others'.
    """
    with np.errstate(all="ignore"):
        of_paths = np.array(
            [
                (each["perfect_weighted_cost"] - each["perfect_regulation_cost"]).mean()
                for each in scores
            ]
        )
    if not np.isfinite(of_paths).all():
        return [each["weighted_cost"] for each in scores]
    beyond = of_paths - of_paths.min()
    return [each["regulation_cost"] + more for each, more in zip(scores, beyond, strict=True)]


def beats(rival: Scores, holder: Scores) -> bool:
    """Return whether the rival is better by more than luck, on the same draws.

    Logarithms keep one bad run from hiding a steady difference.
    """
    lost = rival["diverged"].sum(), holder["diverged"].sum()
    if lost[0] != lost[1]:
        return bool(lost[0] < lost[1])
    ours, theirs = link_costs([rival, holder])
    both = np.isfinite(ours) & np.isfinite(theirs) & (ours > 0) & (theirs > 0)
    if both.sum() < 2 or ours[both].mean() >= theirs[both].mean():
        return False
    gains = np.log(theirs[both] / ours[both])
    standard_error = gains.std(ddof=1) / math.sqrt(len(gains))
    return bool(gains.mean() > policy.CONVINCING_ERRORS * standard_error)


def ranked(scores: Sequence[Scores], handicaps: Sequence[float] | None = None) -> list[int]:
    """Return the places of the schemes, best first. They must be given with the preferred first.

    The best loses the fewest plants. Among those that do, it is the first that costs nearly the
    least, once each cost is multiplied by its handicap. If some have fewer runs, the further runs
    of the others decide only among those.
    """
    factors, fewest = list(handicaps or [1.0] * len(scores)), min(map(len, scores))
    order = _ranked([Scores(each.table[:fewest], each.lag_counts) for each in scores], factors)
    longer = [place for place, each in enumerate(scores) if len(each) > fewest]
    if order[0] not in longer:
        return order
    again = ranked([scores[place] for place in longer], [factors[place] for place in longer])
    return [*(longer[i] for i in again), *(place for place in order if place not in longer)]


def _ranked(scores: Sequence[Scores], handicaps: list[float]) -> list[int]:
    lost = np.array([each["diverged"].sum() for each in scores])
    costs = np.array(link_costs(scores))
    means = np.empty(len(scores))
    for count in set(lost):  # by the runs that all of them survive, or else by how long they last
        alike = lost == count
        survived = np.isfinite(costs[alike]).all(axis=0)
        lasted = np.array([each["steps"].mean() for each in scores])[alike]
        means[alike] = (
            costs[alike][:, survived].mean(axis=1) if survived.any() else 1 / (1 + lasted)
        )
    means *= handicaps
    order = np.lexsort((means, lost)).tolist()
    ties = (lost == lost[order[0]]) & (means <= policy.TIE * means[order[0]])
    best = int(ties.argmax()) if ties.any() else order[0]
    return [best, *(place for place in order if place != best)]


def is_ruled_by_a_few(scores: Scores) -> bool:
    """Return whether the mean penalty lies well above that of a usual run."""
    penalties = penalties_of(scores, FROM_THE_PATH)
    return bool(penalties.mean() > policy.MEAN_OVER_MEDIAN * np.median(penalties))


def unseen_risk(blueprint: Blueprint) -> float:
    """Return a handicap for misplacing a bin for good, which few runs may never have met."""
    if blueprint.code_traits.has_memory or blueprint.plain_code:
        return 1.0
    if (scheme := blueprint.scheme()) is None:
        return 1.0
    with np.errstate(all="ignore"):
        share = Forecast(blueprint.scenario).wrong_bins(scheme)
    return 1 + COST_OF_A_WRONG_BIN * share if math.isfinite(share) else math.inf
