"""Bursty loss from a chain of two states."""

import numpy as np

from channel.models.packets import Packets
from common.links.directions import Direction, bursts_of
from common.streams import Stream


class GilbertElliott:
    def __init__(self, direction: Direction, seed: int) -> None:
        self._chain = bursts_of(direction.settings)
        self._packets = Packets(direction)
        self._draws = Stream(seed, direction.title, 2 * self._packets.count)
        self._bad: bool | None = None

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        chain = self._chain if p is None else self._chain.with_mean_loss(p)
        draws = self._draws.at(step).tolist()
        lost = []
        for move, loss in zip(draws[::2], draws[1::2], strict=True):
            if self._bad is None:  # start in the stationary law, also after a restart
                self._bad = move < chain.bad_share
            else:
                self._bad = move < (1 - chain.bad_to_good if self._bad else chain.good_to_bad)
            lost.append(loss < (chain.loss_bad if self._bad else chain.loss_good))
        return self._packets.mask(np.array(lost)), 0
