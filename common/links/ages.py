"""Distributions of the age of news: how many steps old the controller's newest information is.

Each is a *tail*: P(age > d) for every d in `AGES`. That grid is exact for short ages and geometric
beyond, so that one vector holds both a lost packet and an outage of an hour.
"""

import math

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.links.link import SAMPLE_STEPS, Link
from treeloop.common.links.transit import NEVER, STREAMS, Passage, first_arrivals, newest_arrived
from treeloop.common.scenario.schema import REORDER_STEPS, LinkSettings
from treeloop.common.streams import PLANNING_SEED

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


def spaced(every: int) -> Floats:
    """Return the matrix that turns a cost at each age in steps into one at each age in packets."""
    identity = np.eye(len(AGES))
    return identity[np.minimum(np.searchsorted(AGES, AGES * every), len(AGES) - 1)]


def late_shares(settings: LinkSettings) -> Floats:
    """Return the chance of being 0, 1, 2, … steps late, by the keys in whole steps."""
    late = np.zeros(settings.delay + settings.jitter + 1)
    late[settings.delay :] = 1 / (settings.jitter + 1)
    return np.convolve(late, [1 - settings.reorder, *[0.0] * (REORDER_STEPS - 1), settings.reorder])


def in_transit(link: Link, all_delays: bool = True) -> Floats:
    """Return the age in steps of the newest packet that has arrived, if none is lost.

    Each delay is taken to be drawn on its own. Without `all_delays`, only the keys in whole steps
    count.
    """
    late, every = late_shares(link.settings), link.every
    if all_delays:
        further = Passage(slack=link.passage.slack).steps_late(link.delay_quantiles, 0.0)
        late = np.convolve(late, np.bincount(further) / len(further))
    missing = np.cumsum(late[::-1])[::-1][1:]
    missing = np.pad(missing, (0, 2 * every - len(missing) % every)).reshape(-1, every)
    # By the packets back, and by the steps since the newest was sent: none of them has arrived.
    none_yet = np.vstack([np.ones(every), np.cumprod(missing, axis=0)])
    since = np.arange(every)
    packets = np.minimum((AGES[:, None] - since) // every + 1, len(missing))
    tail: Floats = none_yet[packets, since].mean(axis=1)
    return tail


def lossless_tail(link: Link) -> Floats:
    """Return `in_transit` with all delays, of which the link's own come in their true order.

    That matters, since a late packet does little harm if the next one is on time.
    """
    if not link.own_delays[1]:
        return in_transit(link)
    period = len(link.own_delays_in_order) * link.every
    return tail_of(_lossless_ages(link, period * math.ceil(SAMPLE_STEPS / period)))


def _lossless_ages(link: Link, steps: int) -> Integers:
    """Return the age of the newest packet at each of so many steps, with the lost ones cut out."""
    settings, each = link.settings.model_copy(update={"outages": ()}), np.arange(steps)
    own = link.own_delays_in_order.take(each // link.every, mode="wrap")[None]
    due = first_arrivals(settings, link.passage, [PLANNING_SEED], STREAMS[link.title], own)
    newest: Integers = newest_arrived(np.where(each % link.every, NEVER, due))[0]
    return each - newest
