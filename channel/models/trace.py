"""Replays a measured log: its losses and, with `timing`, its delays."""

from channel.models.packets import Packets
from common.links.directions import Direction
from common.links.trace import LogReplay

_BLOCK_STEPS = 64


class TraceReplay:
    def __init__(self, direction: Direction, seed: int) -> None:
        self._replay, self._packets = LogReplay(direction), Packets(direction)
        self._first, self._fates = 0, self._replay.fates(0, _BLOCK_STEPS)

    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        row = self._row(step)
        return self._packets.mask(self._fates[0][row]), 0

    def lateness(self, step: int) -> int:
        row = self._row(step)
        return int(self._fates[1][row])

    def _row(self, step: int) -> int:
        if not 0 <= step - self._first < _BLOCK_STEPS:
            self._first, self._fates = step, self._replay.fates(step, _BLOCK_STEPS)
        return step - self._first
