"""Which of several schemes is best, by their runs on the same draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.prediction.forecast import Forecast
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.requirements import compliance
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import mean_interval


def link_costs(scores: Sequence[Scores]) -> list[Floats]:
    """Return the costs of each scheme's runs, less what a far start or a set point adds to all.

    That is the regulation cost, and whatever a scheme's undisturbed path costs beyond the others'.
    """
    with np.errstate(all="ignore"):
        apart = (each["perfect_weighted_cost"] - each["perfect_regulation_cost"] for each in scores)
        of_paths = np.array([each.mean() for each in apart])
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


def may_be_dearer(rival: Scores, holder: Scores) -> bool:
    """Return whether a rival may cost clearly more in a usual run, for no sure gain in the mean.

    A few runs of a heavy-tailed cost cannot tell. And one outage can make up both means, so that
    they tie. Where a plant is lost, costs do not decide.
    """
    if rival["diverged"].any() or holder["diverged"].any():
        return False
    count = min(len(rival), len(holder))
    ours, theirs = (costs[:count] for costs in link_costs([rival, holder]))
    with np.errstate(all="ignore"):
        interval = mean_interval(np.log(ours / theirs))
    if interval is None or interval[1] <= math.log(policy.ADVICE_MAY_COST):
        return False
    runs_scatter, means_tie = interval[0] < 0, policy.TIE * ours.mean() >= theirs.mean()
    return bool(runs_scatter or means_tie)


def loss_chance(blueprint: Blueprint) -> float:
    """Return the model's chance that a baseline misplaces a bin for good in a run, if notable."""
    is_at_risk = not (blueprint.code_traits.has_memory or blueprint.plain_code)
    if not is_at_risk or (scheme := blueprint.as_planned()) is None:
        return 0.0
    steps = blueprint.steps
    with np.errstate(all="ignore"):
        chance = Forecast(blueprint.scenario, steps).wrong_bins(scheme) * steps / blueprint.every
    return min(1.0, chance) if chance >= policy.NOTABLE_LOSS_CHANCE else 0.0


class Entrant(NamedTuple):
    """A scheme's runs, and what counts against it beside them."""

    scenario: Scenario
    scores: Scores
    loss_chance: float = 0.0  # by the model
    is_bound_by_floor: bool = False  # if so, a mean cost below the floor's is luck
    handicap: float = 1.0  # a factor on its cost

    @property
    def presumed_lost(self) -> float:
        """The losses that the model expects; or with enough runs, the bins seen to be misplaced.

        A short run can end before such a bin has lost the plant.
        """
        expected = self.loss_chance * len(self.scores)
        if expected < policy.LOSSES_SURE_TO_SHOW:
            return expected
        return float(np.count_nonzero(self.scores["overrun_step"] >= 0))

    @property
    def misses_too_many(self) -> int:
        """The runs that miss a requirement, beyond those that may."""
        return sum(each.too_many for each in compliance(self.scenario, self.scores))

    def fair_mean(self, costs: Floats, runs: Flags) -> float:
        """Return the mean of its costs over these runs, with the handicap and without mere luck."""
        floor = self.scores["floor_regulation_cost"][runs].mean() if self.is_bound_by_floor else 0.0
        return self.handicap * float(np.fmax(costs[runs].mean(), floor))

    def first_runs(self, count: int) -> "Entrant":
        return self._replace(scores=self.scores.of_runs(slice(count)))


def ranked(entrants: Sequence[Entrant], tie: float = policy.TIE) -> list[int]:
    """Return the places of the schemes, best first. They must be given with the preferred first.

    The best loses the fewest plants, and then has the fewest misses beyond what the requirements
    allow. Among those that do, it is the first that costs at most `tie` times the least. If some
    have fewer runs, the others' further runs decide only among those.
    """
    fewest = min(len(each.scores) for each in entrants)
    order = _ranked([each.first_runs(fewest) for each in entrants], tie)
    longer = [place for place, each in enumerate(entrants) if len(each.scores) > fewest]
    if order[0] not in longer:
        return order
    again = ranked([entrants[place] for place in longer], tie)
    return [*(longer[i] for i in again), *(place for place in order if place not in longer)]


def _ranked(entrants: Sequence[Entrant], tie: float) -> list[int]:
    lost = np.array([max(each.scores["diverged"].sum(), each.presumed_lost) for each in entrants])
    costs, harm = np.array(link_costs([each.scores for each in entrants])), np.empty(len(lost))
    for count in set(lost):
        alike: list[int] = np.flatnonzero(lost == count).tolist()
        survived = np.asarray(np.isfinite(costs[alike]).all(axis=0))
        for place in alike:
            if survived.any():
                harm[place] = entrants[place].fair_mean(costs[place], survived)
            else:  # there is no cost to compare, so the one that lasts longest is best
                harm[place] = 1 / (1 + entrants[place].scores["steps"].mean())
    missed = np.array([each.misses_too_many for each in entrants])
    order: list[int] = np.lexsort((harm, missed, lost)).tolist()
    is_as_safe = (lost == lost[order[0]]) & (missed == missed[order[0]])
    best = int((is_as_safe & (harm <= tie * harm[order[0]])).argmax())
    return [best, *(place for place in order if place != best)]
