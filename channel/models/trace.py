"""Replays a measured loss pattern, one entry per packet, starting over at its end."""

import numpy as np

from channel.models.packets import Packets
from common.files.traces.pattern import unpack_losses
from common.planning.blueprint import Blueprint


class TraceReplay:
    def __init__(self, blueprint: Blueprint) -> None:
        settings = blueprint.scenario.channel
        self._lost = unpack_losses(settings.losses or "")
        self._start = settings.start or 0
        self._packets = Packets(blueprint)

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        count = self._packets.count
        first = (self._start + step * count) % len(self._lost)
        return self._packets.mask(self._lost.take(first + np.arange(count), mode="wrap")), 0
