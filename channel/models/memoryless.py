"""Independent erasures of bits or packets, and independent flips."""

from channel.models.packets import Packets
from common.planning.blueprint import Blueprint
from common.streams import Stream


class PacketErasures:
    """Each packet is lost with probability p. With packets of one bit this is the BEC."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._p = blueprint.channel.p
        self._packets = Packets(blueprint)
        self._draws = Stream(blueprint.seed, "channel", self._packets.count)

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        return self._packets.mask(self._draws.at(step) < (self._p if p is None else p)), 0


class BitFlips(PacketErasures):
    """The BSC: the same draws, but they flip."""

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        return 0, super().damage(step, bits, p)[0]
