"""Whether a run grows without bound. If so it has lost the plant, even if it reached no limit."""

import math

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.dynamics import actual_model
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.common.plant.timetable import first_load

_MOST_BLOCKS, _FEWEST_BLOCKS = 64, 8
# A run is seen to grow if all through its last quarter it gets this many times as far as ever in
# its first half, and as ever on a perfect link. One burst does not last so long.
_OVER_ITS_PAST, _OVER_A_PERFECT_LINK = 2.0, 30.0
_SURE_TO_SHOW = 1e6  # a pole that grows this much in a run makes it run away


def block_steps(steps: int) -> int:
    """Return the least power of two that cuts a run into at most `_MOST_BLOCKS`."""
    return 1 << ((max(steps, 1) - 1) // _MOST_BLOCKS).bit_length()


class Highs:
    """The furthest distance in each block of one run, however long that gets."""

    def __init__(self) -> None:
        self.by_block, self._block_steps = np.zeros(_MOST_BLOCKS), 1

    def add(self, steps: Floats, distances: Floats) -> None:
        while self._block_steps < block_steps(int(steps[-1]) + 1):
            merged = self.by_block.reshape(-1, 2).max(axis=1)
            self.by_block = np.append(merged, np.zeros_like(merged))
            self._block_steps *= 2
        np.fmax.at(self.by_block, steps.astype(np.int64) // self._block_steps, distances)


def is_seen_to_grow(highs: Floats, perfect_peak: Floats, steps: int, last_event: int) -> Flags:
    """Judge runs by the whole blocks after their schedule. `highs` has a row for each run."""
    size = block_steps(steps)
    calm = highs[:, last_event // size + 1 : steps // size]
    if (count := calm.shape[1]) < _FEWEST_BLOCKS:
        return np.zeros(len(highs), np.bool_)
    past, lasting = calm[:, : count // 2].max(axis=1), calm[:, -(count // 4) :].min(axis=1)
    is_far = (lasting > _OVER_A_PERFECT_LINK * perfect_peak) & (perfect_peak > 0)
    grows: Flags = is_far & (lasting > _OVER_ITS_PAST * past)
    return grows


def has_an_unstable_pole(blueprint: Blueprint) -> bool:
    """Return whether the loop's largest pole says that it grows.

    Lost commands that leave the input at rest lower the gain, and then the pole says nothing.
    """
    commands, fallback = blueprint.commands, blueprint.scenario.controller.fallback
    if commands and commands.worst().p and fallback in ("zero", "predict"):
        return False
    return (blueprint.radius or 0.0) > MARGINAL_RADIUS


def grows_by_its_pole(blueprint: Blueprint, steps: int, ran_away: Flags) -> Flags:
    """Return which runs an unstable pole loses: all but those that their losses have steadied."""
    if not has_an_unstable_pole(blueprint):
        return np.zeros_like(ran_away)
    has_losses = any(link.worst().p for link in blueprint.links if link)
    must_show = steps * math.log(blueprint.radius or 1.0) > math.log(_SURE_TO_SHOW)
    is_stable_without_link = (blueprint.perfect_radius or 0.0) <= MARGINAL_RADIUS
    if has_losses and must_show and is_stable_without_link and blueprint.model.input_range is None:
        return ran_away
    return np.ones_like(ran_away)


def is_beyond_recovery(blueprint: Blueprint, last_x: Floats) -> Flags:
    """Return which runs end with an unstable mode so far out that no input can bring it back."""
    scenario, model = blueprint.scenario, actual_model(blueprint.scenario.plant, blueprint.nominal)
    if model.input_range is None or scenario.plant.class_name:
        return np.zeros(len(last_x), np.bool_)
    poles, vectors = np.linalg.eig(model.A.T)
    modes, growth = vectors.T, np.abs(poles) - MARGINAL_RADIUS
    later_loads = [np.array(each.load) for each in scenario.changes if each.load]
    loads = [first_load(scenario.plant), *later_loads]
    strongest = np.abs(model.input_range).max(axis=0) + np.abs(np.hstack(loads)).max()
    by_inputs = np.abs(modes @ model.drive) @ np.tile(strongest, model.driving_steps)
    by_noise = np.abs(modes @ model.G) @ model.process.bound
    is_lost: Flags = np.abs(last_x @ modes.T) * growth > by_inputs + by_noise
    return np.asarray(is_lost.any(axis=1))
