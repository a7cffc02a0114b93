"""Distributions of the age of news: how many steps old the controller's newest information is.

Each is a *tail*: P(age > d) for every d in `AGES`. That grid is exact for short ages and geometric
beyond, so that one vector holds both a lost packet and an outage of an hour.
"""

import math

import numpy as np

from common.arrays import Floats, Integers
from common.scenario.schema import REORDER_STEPS, LinkSettings

_EXACT_AGES = 128  # beyond it each octave has 16 ages, so that none is off by over 6%
AGES: Integers = np.concatenate(
    [np.arange(_EXACT_AGES), *(np.arange(16, 32) << j for j in range(3, 14))]
)
_UNSEEN = 1e-5  # what is rarer than this does not show in a study of the usual size


def shares(tail: Floats) -> Floats:
    """Return the probability of each of `AGES`. An age between two counts as the greater."""
    bounded = np.minimum.accumulate(np.clip(tail, 0.0, 1.0))
    return -np.diff(np.concatenate([[1.0], bounded[:-1], [0.0]]))


def usual(tail: Floats) -> Floats:
    """Return the tail without the rarest events, by which stability would outrank the cost."""
    return tail * np.exp(-_UNSEEN / np.maximum(tail, 1e-300))


def met_within(tail: Floats, steps: int) -> Floats:
    """Return the tail without the ages that most runs of so many steps never reach.

    Each stretch of stale news passes every age once, so an age's share is the rate of those that
    get that far.
    """
    rates = shares(tail)[1:] / np.diff(AGES)
    met = np.flatnonzero(rates * steps >= math.log(2))
    oldest = min(met[-1] + 1 if len(met) else 0, int(np.searchsorted(AGES[:-1], steps)))
    if tail[oldest] > 0.5:  # a backlog that only grows
        return np.minimum(tail, np.maximum(0.0, 1 - (AGES + 1) / steps))
    cut: Floats = np.maximum(tail - tail[oldest], 0.0) * (AGES[oldest] > AGES)
    return cut


def fixed(age: int) -> Floats:
    """Return the tail of an age that never varies."""
    return (age > AGES).astype(np.float64)


def tail_of(ages: Integers) -> Floats:
    """Return the tail of a sample of ages."""
    counts = np.bincount(np.minimum(ages, AGES[-1] + 1))
    beyond = len(ages) - np.cumsum(counts)
    return beyond[np.minimum(AGES, len(beyond) - 1)] / len(ages)


def at(tail: Floats, ages: Integers) -> Floats:
    """Return P(age > d) for any ages d, also between those of the grid."""
    return np.interp(ages, AGES, tail)


def adding(tail: Floats) -> Floats:
    """Return the matrix that turns a cost at each age into its mean after this further age."""
    matrix, rows = np.zeros((len(AGES), len(AGES))), np.arange(len(AGES))
    for age, share in zip(AGES, shares(tail), strict=True):
        if share:
            matrix[rows, np.minimum(np.searchsorted(AGES, AGES + age), len(AGES) - 1)] += share
    return matrix


def in_transit(link: LinkSettings) -> Floats:
    """Return the age of the newest packet that has arrived, if delays are all that happens."""
    waited = np.arange(link.longest_delay + 1) - link.delay

    def pending(held: int) -> Floats:
        return np.clip((link.jitter + held - waited) / (link.jitter + 1), 0.0, 1.0)

    missing = (1 - link.reorder) * pending(0) + link.reorder * pending(REORDER_STEPS)
    return np.cumprod(missing, dtype=np.float64)[np.minimum(AGES, link.longest_delay)]
