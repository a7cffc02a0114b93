"""One direction of the link in one run: what it does to a step's bits, and when they arrive."""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import pack_bits, pack_rows
from treeloop.common.links import transit
from treeloop.common.links.custom import CustomChannel
from treeloop.common.links.link import Link
from treeloop.common.links.memoryless import IndependentLosses
from treeloop.common.streams import Stream

# A link that joins late runs through so many earlier steps. Two chains of bursts that meet the same
# draws agree from the first time that they are in the same state, which is long before their end.
_WARM_UP_STEPS = 1024


class Fate(NamedTuple):
    erased: int  # a mask of the step's bits
    flipped: int
    arrivals: tuple[int, ...]  # the step of each copy, in order; none if nothing is left
    ticks: int = 0  # that the first copy takes, in a loop that acts on arrival


class Carrier:
    """Joins a link's own losses and delays to the outages and delays that any link can have."""

    def __init__(self, link: Link, seed: int) -> None:
        self._link, self._state = link.for_seed(seed), None
        self._custom = CustomChannel(link, seed) if link.settings.class_name else None
        self._draws = Stream(seed, link.title, link.draws_per_packet * link.packets)
        self._packet_of_bit = np.arange(link.n) // link.packet_bits
        stream = transit.STREAMS[link.title]
        self._transit = transit.Transit(link.settings, seed, stream, passage=link.passage)
        self._everything, self._flips = (1 << link.n) - 1, link.settings.flips
        self._coming: dict[tuple[float, int], int] = {}  # by loss rate and step

    def carry(self, step: int, bits: int, p: float | None, down_until: int) -> Fate:
        """Return the fate of a step's bits. Call it once for each step that sends, in order.

        `p` and `down_until` are the changes in force: a loss rate, and the end of an outage.
        """
        if self._custom:
            (erased, flipped), late = self._custom.damage(step, bits), 0.0
        else:
            link = self._link = self._link if p is None else self._link.at(p)
            sent = step // link.every
            hit, late = self._hit(link, sent), link.delay(sent, self._state)
            erased, flipped = (0, hit) if self._flips else (hit, 0)
        arrivals = self._transit.arrivals(step, late)
        if not arrivals or step < down_until or erased == self._everything:
            return Fate(self._everything, 0, ())
        ticks = self._transit.ticks(step, late) if self._link.sending_ticks else 0
        return Fate(erased, flipped, arrivals, ticks)

    def _hit(self, link: Link, sent: int) -> int:
        """Return a mask of the bits that the link damages at this one of its steps."""
        if type(link).lose is not IndependentLosses.lose:
            lost, self._state = link.lose(sent, self._draws.at(sent), self._state)
            return pack_bits(lost[self._packet_of_bit])
        # Without a state, the coming steps can be worked out at once.
        if (link.p, sent) not in self._coming:
            lost, _ = link.lose(sent, self._draws.from_step(sent), None)
            masks = enumerate(pack_rows(lost[:, self._packet_of_bit]), sent)
            self._coming = {(link.p, when): mask for when, mask in masks}
        return self._coming[link.p, sent]


class LateCarrier(Carrier):
    """The carrier of a run whose step 0 meets what the link does at a later step."""

    def __init__(self, link: Link, seed: int, skipped_steps: int) -> None:
        super().__init__(link, seed)
        self._skipped = skipped_steps

    def carry(self, step: int, bits: int, p: float | None, down_until: int) -> Fate:
        skipped, every = self._skipped, self._link.every
        if step == 0:
            for earlier in range(max(0, skipped - every * _WARM_UP_STEPS), skipped, every):
                super().carry(earlier, 0, p, 0)
        fate = super().carry(skipped + step, bits, p, skipped + down_until)
        return fate._replace(arrivals=tuple(arrival - skipped for arrival in fate.arrivals))


def carrier_of(link: Link, seed: int, skipped_steps: int) -> Carrier:
    return LateCarrier(link, seed, skipped_steps) if skipped_steps else Carrier(link, seed)
