"""Whether a run grows without bound. If so it has lost the plant, even if it reached no limit."""

import math

import numpy as np

from treeloop.common.arrays import Flags, Floats, spectral_radius
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.poles import poles_are_exact
from treeloop.common.planning.run_length import mean_burst
from treeloop.common.plant.dynamics import actual_model
from treeloop.common.plant.modes import MARGINAL_RADIUS, STABLE_RADIUS
from treeloop.common.plant.timetable import first_load

_MOST_BLOCKS, _FEWEST_BLOCKS = 64, 8
# A run is seen to grow if all through its last quarter it gets this many times as far as ever in
# its first half, and as in its second half on a perfect link. One burst does not last so long.
_OVER_ITS_PAST, _OVER_A_PERFECT_LINK = 2.0, 30.0
_SETTLED = 1e-3  # of its peak. Without noise, a perfect link comes nearer than any other could
_LONGEST_OVER_MEAN_BURST = 10  # one burst in 20,000 is longer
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


def is_seen_to_grow(
    blueprint: Blueprint, highs: Floats, perfect_highs: Floats, steps: int, last_event: int
) -> Flags:
    """Judge runs by the whole blocks after their schedule. The highs have a row for each run."""
    size = block_steps(steps)
    calm = slice(last_event // size + 1, steps // size)
    own, perfect = highs[:, calm], perfect_highs[:, calm]
    if (count := own.shape[1]) < _FEWEST_BLOCKS:
        return np.zeros(len(highs), np.bool_)
    past, lasting = own[:, : count // 2].max(axis=1), own[:, -(count // 4) :].min(axis=1)
    settled = np.maximum(perfect[:, count // 2 :].max(axis=1), _SETTLED * perfect_highs.max(axis=1))
    stays_far: Flags = (lasting > _OVER_A_PERFECT_LINK * settled) & (settled > 0)
    if stays_far.any() and _is_stopped_only_by_limits(blueprint):
        return stays_far
    grows: Flags = stays_far & (lasting > _OVER_ITS_PAST * past)
    if grows.any() and _is_only_adrift(blueprint, size * (count // 4)):
        return np.zeros_like(grows)
    return grows


def _is_only_adrift(blueprint: Blueprint, steps: int) -> bool:
    """Return whether one burst can keep a stable plant far out for so long, and then end."""
    links = [link for link in blueprint.links if link]
    gaps: list[float] = [link.worst_burst * link.every for link in links if link.is_log]
    gaps += [_LONGEST_OVER_MEAN_BURST * mean_burst(link) for link in links]
    plant = actual_model(blueprint.scenario.plant, blueprint.nominal)
    return max(gaps) >= steps and spectral_radius(plant.A) < STABLE_RADIUS


def _is_stopped_only_by_limits(blueprint: Blueprint) -> bool:
    """Return whether a run that stays far out has grown until its input swings between limits."""
    is_limited = blueprint.model.input_range is not None
    may_be_limited = is_limited or not poles_are_exact(blueprint.scenario)
    return may_be_limited and (blueprint.latest_radius or 0.0) > MARGINAL_RADIUS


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
