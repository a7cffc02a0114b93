"""How much is simulated where the user gives no number of runs.

It is counted in steps, so every installation gives the same answer.
"""

import math
from collections.abc import Callable, Sequence

from treeloop.common.limits import MAX_RUNS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.scoring.requirements import compliance, runs_to_show
from treeloop.scoring.scores import Scores


def effort_of(blueprint: Blueprint) -> int:
    """Return the steps that a verdict on a scheme rests on, unless the runs are given."""
    from treeloop.simulation.kernel.support import unsupported

    if unsupported(blueprint):
        return policy.ENGINE_STEPS
    return policy.CLASS_STEPS if blueprint.scenario.has_classes else policy.KERNEL_STEPS


def usual_runs(blueprint: Blueprint) -> int:
    """Return the runs with which a study begins: fewer where they are long."""
    affordable = effort_of(blueprint) // blueprint.steps
    return max(policy.FEWEST_RUNS, min(policy.USUAL_RUNS, affordable))


def runs_to_decide(blueprint: Blueprint, scores: Scores) -> int:
    """Return how many runs there should be next: as many as now, if each requirement is decided."""
    found = compliance(blueprint.scenario, scores)
    chances = [each.chance for each in found if each.met is None and each.runs]
    if not chances:
        return len(scores)
    affordable = policy.EFFORTS_TO_DECIDE * effort_of(blueprint) // blueprint.steps
    most = min(math.ceil(policy.MISSES_TO_DECIDE / min(chances)), affordable, MAX_RUNS)
    enough = runs_to_show(min(chances))
    wanted = enough if len(scores) < enough else 2 * len(scores)
    return max(len(scores), min(wanted, most))


def until_decided(
    blueprints: Sequence[Blueprint], first: int, score: Callable[[range], list[Scores]]
) -> list[Scores]:
    """Give all the same runs, from the `first` so many on. `score` makes further ones for each."""
    scores = score(range(first))
    while (wanted := max(map(runs_to_decide, blueprints, scores))) > len(scores[0]):
        more = score(range(len(scores[0]), wanted))
        scores = list(map(Scores.join, zip(scores, more, strict=True)))
    return scores
