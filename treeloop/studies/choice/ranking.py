"""Which of several schemes is best, by their runs on the same draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.planning.prediction.forecast import COST_OF_A_WRONG_BIN, Forecast
from treeloop.scoring.scores import Scores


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


class Prior(NamedTuple):
    """What the model holds against a scheme, beside its runs."""

    handicap: float = 1.0  # a factor on its cost
    loss_chance: float = 0.0  # that a run loses the plant

    def presumed_lost(self, runs: int) -> float:
        """Return the losses to presume in so many runs, unless they would have shown them."""
        expected = self.loss_chance * runs
        is_notable = self.loss_chance >= policy.NOTABLE_LOSS_CHANCE
        return expected if is_notable and expected < policy.LOSSES_SURE_TO_SHOW else 0.0


def prior_of(blueprint: Blueprint) -> Prior:
    """Return the risk of misplacing a bin for good, which a few runs may never meet."""
    is_at_risk = not (blueprint.code_traits.has_memory or blueprint.plain_code)
    if not is_at_risk or (scheme := blueprint.scheme()) is None:
        return Prior()
    steps = blueprint.scenario.steps
    with np.errstate(all="ignore"):
        share = min(1.0, Forecast(blueprint.scenario, steps).wrong_bins(scheme))
    return Prior(1 + COST_OF_A_WRONG_BIN * share, min(1.0, share * steps / blueprint.every))


def ranked(
    scores: Sequence[Scores], priors: Sequence[Prior] | None = None, tie: float = policy.TIE
) -> list[int]:
    """Return the places of the schemes, best first. They must be given with the preferred first.

    The best loses the fewest plants. Among those that do, it is the first that costs at most `tie`
    times the least. If some have fewer runs, the others' further runs decide only among those.
    """
    priors, fewest = priors or [Prior()] * len(scores), min(map(len, scores))
    order = _ranked([Scores(each.table[:fewest], each.lag_counts) for each in scores], priors, tie)
    longer = [place for place, each in enumerate(scores) if len(each) > fewest]
    if order[0] not in longer:
        return order
    again = ranked([scores[place] for place in longer], [priors[place] for place in longer], tie)
    return [*(longer[i] for i in again), *(place for place in order if place not in longer)]


def _ranked(scores: Sequence[Scores], priors: Sequence[Prior], tie: float) -> list[int]:
    seen = [each["diverged"].sum() for each in scores]
    lost = np.maximum(seen, [prior.presumed_lost(len(scores[0])) for prior in priors])
    costs, lasted = (
        np.array(link_costs(scores)),
        np.array([each["steps"].mean() for each in scores]),
    )
    means = 1 / (1 + lasted)  # where no run is survived, the one that lasts longest is best
    for alike in (lost == count for count in set(lost)):
        if (survived := np.isfinite(costs[alike]).all(axis=0)).any():
            means[alike] = costs[alike][:, survived].mean(axis=1)
    means *= [prior.handicap for prior in priors]
    order: list[int] = np.lexsort((means, lost)).tolist()
    ties = (lost == lost[order[0]]) & (means <= tie * means[order[0]])
    best = int(ties.argmax())
    return [best, *(place for place in order if place != best)]
