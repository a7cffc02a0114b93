"""The links on which each packet, or each bit, meets its fate independently of all others."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.links.bursts import Bursts
from treeloop.common.links.link import Link


class IndependentLosses(Link):
    """Each packet is lost with the probability p."""

    is_independent = is_exact = True

    def lose(self, step: int, draws: Floats, state: None) -> tuple[Flags, None]:
        return draws < self.p, None

    def lose_runs(self, seed: int, runs: Sequence[int], rates: Floats) -> tuple[Flags, Floats]:
        lost = self._draws(seed, runs, len(rates)) < rates[:, None]
        return lost, np.zeros(lost.shape[:2])

    @cached_property
    def chain(self) -> Bursts:
        return Bursts(0.0, 1.0, self.p, self.p)


class BitErasures(IndependentLosses):
    """The binary erasure channel: each bit is lost on its own, and the receiver knows which."""

    label, default_p = "BEC", 0.3


class BitFlips(IndependentLosses):
    """The binary symmetric channel: each bit is flipped on its own, unknown to the receiver."""

    label, default_p = "BSC", 0.02


class Perfect(IndependentLosses):
    """Nothing is lost, until a change sets a loss rate. From then on it erases bits: a BEC."""

    label, default_p = "BEC", None

    def mean_loss(self) -> float:
        return 0.0
