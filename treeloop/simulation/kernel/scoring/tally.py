"""`Tally` and `Excursion`, for many runs at once."""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.planning.blueprint import Blueprint
from treeloop.scoring.excursion import RUNAWAY_FACTOR
from treeloop.scoring.growth import (
    block_steps,
    grows_by_its_pole,
    is_beyond_recovery,
    is_seen_to_grow,
)
from treeloop.scoring.perfect_link import PerfectLink
from treeloop.scoring.scores import FROM_THE_PATH, FROM_THE_TARGET, Scores, columns_for

from ..structs import Flags2D, Floats3D, Floats4D, Integers2D
from .reference import BEYOND_LIMIT, COST, DISTANCE, PEAK, REGULATION, WEIGHTED

# How a run ends. The last two ask the caller to run it again: with more of the code, or elsewhere.
COMPLETED, DIVERGED, NEEDS_BLOCKS, NEEDS_ENGINE = range(4)
# The columns of `Played.counts`.
COUNTS = range(10)
STATUS, STEPS, MEMORY, OUTSIDE, CHECKED, ESCAPES, OVERRUN_STEP, PATHS_LOST, OVERFLOWS, NOISY = (
    COUNTS
)
_COUNTED = {
    "max_encoder_memory": MEMORY,
    "containment_violations": OUTSIDE,
    "containment_checked": CHECKED,
    "escapes": ESCAPES,
    "float_overflows": OVERFLOWS,
    "noise_bound_violations": NOISY,
    "overrun_step": OVERRUN_STEP,
    "paths_lost": PATHS_LOST,
    "paths_regained": PATHS_LOST,  # the next list starts from the decoded prefix
}


class Played(NamedTuple):
    """What the compiled loop leaves behind, by run."""

    counts: Integers2D
    lags: Integers2D
    silent: Flags2D
    stages: Floats3D
    x: Floats3D
    inputs: Floats4D  # as in `Timing`


@np.errstate(all="ignore")  # a floor may overflow where the link is hopeless
def scores_of(
    played: Played,
    erased: Integers,
    lqg: Floats,
    perfect: Floats,
    floor: Floats,
    blueprint: Blueprint,
    judge: PerfectLink,
) -> Scores:
    """Return the scores of a batch, given each step's erased bits and the references' stages.

    The rows of runs that are left to the engine stay empty. A figure that is not named here is zero
    for every run that the kernel finishes.
    """
    counts, own = played.counts, played.stages
    diverged = counts[:, STATUS] == DIVERGED
    steps = np.where(counts[:, STATUS] == NEEDS_ENGINE, 0, counts[:, STEPS])
    reached = np.arange(own.shape[1]) < steps[:, None]
    distances, perfect_peak = own[:, :, DISTANCE] * reached, perfect[:, :, DISTANCE].max(axis=1)
    figures = {name: counts[:, column] for name, column in _COUNTED.items()} | {
        "steps": steps,
        "diverged": diverged,
        "cost": np.where(diverged, np.inf, own[:, :, COST].mean(axis=1)),
        "perfect_link_cost": lqg[:, :, COST].mean(axis=1),
        "peak": (own[:, :, PEAK] * reached).max(axis=1),
        "max_lag": (played.lags * reached).max(axis=1),
        "damaged_bits": erased.sum(axis=1, where=reached & ~played.silent),
        "silent_steps": (played.silent & reached).sum(axis=1),
        "perfect_link_failure": _failures(judge, perfect, lqg),
        **_excursions(distances, perfect_peak, diverged),
    }
    for names, stage in ((FROM_THE_TARGET, WEIGHTED), (FROM_THE_PATH, REGULATION)):
        floor_sum, perfect_sum = (
            each[:, :, stage].sum(1, where=reached) for each in (floor, perfect)
        )
        figures[names.own] = np.where(diverged, np.inf, own[:, :, stage].mean(axis=1))
        figures[names.perfect] = perfect[:, :, stage].mean(axis=1)
        figures[names.floor] = floor_sum / perfect_sum * figures[names.perfect]
    scores = Scores(
        np.zeros((len(own), columns_for(blueprint.scenario))),
        np.bincount(played.lags[reached], minlength=1),
    )
    for name, values in figures.items():
        scores[name][:] = values
    length, last_event = blueprint.steps, blueprint.scenario.last_event
    blocks = np.arange(0, length, block_steps(length))
    highs = np.maximum.reduceat(distances, blocks, axis=1)
    perfect_highs = np.maximum.reduceat(perfect[:, :, DISTANCE], blocks, axis=1)
    scores.count_as_lost(is_seen_to_grow(blueprint, highs, perfect_highs, length, last_event))
    scores.count_as_lost(is_beyond_recovery(blueprint, played.x[:, -1]))
    scores.count_as_lost(grows_by_its_pole(blueprint, length, scores["runaway"] > 0))
    return scores


def _failures(judge: PerfectLink, perfect: Floats, lqg: Floats) -> Floats:
    own, diverged = perfect[:, :, DISTANCE], perfect[:, :, BEYOND_LIMIT].max(axis=1) > 0
    return judge.failures(own.shape[1], diverged, own.max(axis=1), own, lqg[:, :, DISTANCE])


def _excursions(distances: Floats, perfect_peak: Floats, diverged: Flags) -> dict[str, Floats]:
    far = distances > RUNAWAY_FACTOR * np.where(perfect_peak > 0, perfect_peak, np.inf)[:, None]
    runaway = far.any(axis=1)
    later = np.arange(distances.shape[1]) > distances.argmax(axis=1)[:, None]
    near_again = later & (distances <= perfect_peak[:, None])
    came_back = runaway & ~diverged & near_again.any(axis=1)
    return {
        "runaway": runaway,
        "runaway_step": np.where(runaway, far.argmax(axis=1), -1),
        "came_back": came_back,
        "came_back_step": np.where(came_back, near_again.argmax(axis=1), -1),
    }
