"""One direction of the link in one run: what it does to a step's bits, and when they arrive."""

from typing import NamedTuple

import numpy as np

from common.arrays import pack_bits
from common.links import transit
from common.links.custom import CustomChannel
from common.links.link import Link
from common.streams import Stream


class Fate(NamedTuple):
    erased: int  # a mask of the step's bits
    flipped: int
    arrivals: tuple[int, ...]  # the step of each copy; none if nothing is left


class Carrier:
    """Joins a link's own losses and delays to the outages and delays that any link can have."""

    def __init__(self, link: Link, seed: int) -> None:
        self._link, self._state = link, None
        self._custom = CustomChannel(link, seed) if link.settings.class_name else None
        self._draws = Stream(seed, link.title, link.draws_per_packet * link.packets)
        self._packet_of_bit = np.arange(link.n) // link.packet_bits
        stream = transit.STREAMS[link.title]
        self._transit = transit.Transit(link.settings, seed, stream, passage=link.passage)
        self._everything = (1 << link.n) - 1

    def carry(self, step: int, bits: int, p: float | None, down_until: int) -> Fate:
        """Return the fate of a step's bits. Call it once for each step that sends, in order.

        `p` and `down_until` are the changes in force: a loss rate, and the end of an outage.
        """
        if self._custom:
            (erased, flipped), late = self._custom.damage(step, bits), 0.0
        else:
            link = self._link = self._link if p is None else self._link.at(p)
            sent = step // link.every
            lost, self._state = link.lose(sent, self._draws.at(sent), self._state)
            hit, late = pack_bits(lost[self._packet_of_bit]), link.delay(sent, self._state)
            erased, flipped = (0, hit) if link.settings.flips else (hit, 0)
        arrivals = self._transit.arrivals(step, late)
        if not arrivals or step < down_until or erased == self._everything:
            return Fate(self._everything, 0, ())
        return Fate(erased, flipped, arrivals)
