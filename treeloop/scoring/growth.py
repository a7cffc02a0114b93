"""Whether a run grows without bound. If so it has lost the plant, even if it reached no limit."""

import math

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.modes import MARGINAL_RADIUS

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

    A lost command that leaves the input at zero lowers the gain, so then the pole says nothing.
    """
    commands, fallback = blueprint.commands, blueprint.scenario.controller.fallback
    if commands and commands.worst().p and fallback == "zero":
        return False
    return (blueprint.radius or 0.0) > MARGINAL_RADIUS


def grows_by_its_pole(blueprint: Blueprint, steps: int, ran_away: Flags) -> Flags:
    """Return the same for each run, unless the run shows that its losses have steadied the loop."""
    if not has_an_unstable_pole(blueprint):
        return np.zeros_like(ran_away)
    has_losses = any(link.worst().p for link in blueprint.links if link)
    must_show = steps * math.log(blueprint.radius or 1.0) > math.log(_SURE_TO_SHOW)
    is_stable_without_link = (blueprint.perfect_radius or 0.0) <= MARGINAL_RADIUS
    if has_losses and must_show and is_stable_without_link and blueprint.model.input_range is None:
        return ran_away
    return np.ones_like(ran_away)
