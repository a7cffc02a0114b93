"""How the filter behind a quantizer gets over a push, which it is not told of.

A measurement that lies beyond the span is not sent: a zooming quantizer sends an escape in its
place, and widens its bins. The controller is blind in each such step, while the error grows.
"""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import LEVELS_PER_OCTAVE, Zoom, half_spans, scale_of
from treeloop.common.planning.sizing.zooming import SettledFilter
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.noise import per_component
from treeloop.common.scenario.schema import Scenario

_MOST_PACKETS = 400  # that are followed: enough to zoom out a millionfold, and in again slowly
_OVER = 1e-3  # of its peak. An error that has fallen to this is over
_MOST_PUSHES = 8  # the largest stand for all, so that a long schedule is quick to plan for
_LEFT_BY_NOISE = 0.5  # the share of a span that is taken to be free for a push
_LOST_LEVEL = 100 * LEVELS_PER_OCTAVE  # bins that had to widen this far never caught up


class Recovery(NamedTuple):
    """A row for each packet after a push, without noise and without losses."""

    errors: Floats  # of the predicted state, before the packet's measurement
    remaining: Floats  # after it
    scales: Floats  # of the bins


def pushes_of(scenario: Scenario, model: LinearModel) -> list[Floats]:
    """Return the scheduled pushes, as jumps of the filter's state."""
    jumps = {change.push for change in scenario.changes if change.push and any(change.push)}
    largest = sorted(jumps, key=lambda jump: (max(map(abs, jump)), jump))[-_MOST_PUSHES:]
    return [model.padded(per_component(jump, model.plant_states)) for jump in largest]


def followed(settled: SettledFilter, push: Floats, zoom: Zoom | None = None) -> Recovery:
    """Return how the filter follows a push. Without a `zoom`, every measurement fits."""
    half = _LEFT_BY_NOISE * half_spans(zoom.bits) * settled.widths if zoom else np.inf
    rows: list[tuple[Floats, Floats, float]] = []
    error, level, peak = push, 0, 0.0
    while len(rows) < _MOST_PACKETS and level < _LOST_LEVEL:
        innovation, scale = settled.C @ error, scale_of(level)
        escapes = (np.abs(innovation) > scale * half).any()
        remaining = error if escapes else error - settled.update.gain @ innovation
        rows.append((error, remaining, scale))
        if zoom:
            level = zoom.narrowed(zoom.widened(level) if escapes else level)
        error, peak = settled.model.A @ remaining, max(peak, float(np.abs(error).max()))
        if not level and np.abs(error).max() < _OVER * peak:
            break
    return Recovery(*map(np.array, zip(*rows, strict=True)))


def added_covariance(settled: SettledFilter, recovery: Recovery) -> Floats:
    """Return the sum of the squared errors that a push adds: its own, and those of wider bins."""
    of_bins = settled.update.gain * settled.widths
    widened = float((recovery.scales**2 - 1).sum()) / 12
    covariance: Floats = recovery.remaining.T @ recovery.remaining + widened * of_bins @ of_bins.T
    return covariance
