"""Independent erasures of bits or packets, and independent flips."""

from channel.models.packets import Packets
from common.links.directions import Direction
from common.streams import Stream


class PacketErasures:
    """Each packet is lost with probability p. With packets of one bit this is the BEC."""

    def __init__(self, direction: Direction, seed: int) -> None:
        self._p = direction.twin.p
        self._packets = Packets(direction)
        self._draws = Stream(seed, direction.title, self._packets.count)

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        return self._packets.mask(self._draws.at(step) < (self._p if p is None else p)), 0


class BitFlips(PacketErasures):
    """The BSC: the same draws, but they flip."""

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        return 0, super().damage(step, bits, p)[0]
