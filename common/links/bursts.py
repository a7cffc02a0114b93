"""Losses with memory: a chain that moves between a good and a bad state, once for each packet."""

import math
from dataclasses import dataclass

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers, spectral_radius
from treeloop.common.streams import Uniforms


@dataclass(frozen=True)
class Bursts:
    """The chances to change state, and to lose a packet in each state (Gilbert and Elliott).

    >>> round(Bursts(good_to_bad=0.05, bad_to_good=0.45).mean_loss, 3)
    0.1
    """

    good_to_bad: float
    bad_to_good: float
    loss_good: float = 0.0
    loss_bad: float = 1.0

    @classmethod
    def fitted_to(cls, lost: Flags) -> "Bursts":
        """Return the chain that has the mean loss and the mean burst length of these packets."""
        bursts, losses = int((lost & ~np.roll(lost, 1)).sum()), int(lost.sum())
        enter = bursts / (len(lost) - losses) if losses < len(lost) else 1.0
        return cls(enter, bursts / losses if losses else 1.0)

    @property
    def bad_share(self) -> float:
        """The share of the packets that meet the bad state."""
        return self.good_to_bad / (self.good_to_bad + self.bad_to_good)

    @property
    def mean_loss(self) -> float:
        return self.loss_good + self.bad_share * (self.loss_bad - self.loss_good)

    def with_mean_loss(self, p: float) -> "Bursts":
        """Return the chain with this mean loss and, as far as that allows, the same bursts."""
        contrast = self.loss_bad - self.loss_good
        share = min(1.0, max(0.0, (p - self.loss_good) / contrast)) if contrast else 0.0
        leave = min(self.bad_to_good, (1 - share) / share) if share else self.bad_to_good
        enter = leave * share / (1 - share) if share < 1 else 1.0
        return Bursts(enter, leave, self.loss_good, self.loss_bad)

    def sample(self, count: int) -> Flags:
        """Return which of so many packets are lost, by drawing the length of each stay at once."""
        draws = Uniforms().draw(0, "planning", 0, 3, count)
        leaving = np.clip([[self.good_to_bad], [self.bad_to_good]], 1e-12, 1 - 1e-12)
        stays = 1 + np.minimum(np.log1p(-draws[:2]) / np.log1p(-leaving), count).astype(np.int64)
        bad = np.searchsorted(np.cumsum(stays.T.ravel()), np.arange(count), side="right") % 2 == 1
        lost: Flags = draws[2] < np.where(bad, self.loss_bad, self.loss_good)
        return lost

    def _weighted_moves(self, arrival_weight: float) -> Floats:
        """Return the transition matrix, in which a packet that arrives counts with this weight."""
        # A bad state that is never entered must not pass for one that is never left.
        enter, leave = self.good_to_bad, self.bad_to_good if self.good_to_bad else 1.0
        losses = np.array([self.loss_good, self.loss_bad])
        weights: Floats = losses + (1 - losses) * arrival_weight
        return np.array([[1 - enter, enter], [leave, 1 - leave]], np.float64) * weights

    def all_lost(self, counts: Integers) -> Floats:
        """Return, for each count, the chance that so many packets in a row are lost."""
        state = np.tile([1 - self.bad_share, self.bad_share], (len(counts), 1))
        power = self._weighted_moves(0.0)
        for bit in range(int(counts.max()).bit_length()):
            state = np.where(counts[:, None] >> bit & 1, state @ power, state)
            power = power @ power
        total: Floats = state.sum(axis=1)
        return total

    def gallager(self, rho: float, n: int, packet_bits: int) -> float:
        """Return E, such that the mean of 2^(−ρ · bits received in t steps) falls as 2^(−E·t)."""
        whole, rest = divmod(n, packet_bits)
        packet = self._weighted_moves(2 ** (-rho * packet_bits))
        if not (each := spectral_radius(packet)):
            return rho * n  # nothing is lost
        step = np.linalg.matrix_power(packet / each, whole)
        last = spectral_radius(step @ self._weighted_moves(2 ** (-rho * rest))) if rest else 1.0
        return -whole * math.log2(each) - math.log2(max(last, 1e-300))
