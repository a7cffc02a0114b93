"""One direction of the link: what it does to a step's bits, and when the rest arrives."""

from typing import NamedTuple

from channel.models import build_model
from channel.models.trace import TraceReplay
from common.links.directions import Direction
from common.links.transit import Transit

_TRANSIT_STREAMS = {"channel": "transit", "command": "order"}


class Fate(NamedTuple):
    erased: int
    flipped: int
    arrivals: tuple[int, ...]  # the step of each copy; none if nothing is left


class Carrier:
    def __init__(self, direction: Direction, seed: int) -> None:
        self._model = build_model(direction, seed)
        self._transit = Transit(direction.settings, seed, _TRANSIT_STREAMS[direction.title])
        self._everything = (1 << direction.n) - 1

    def carry(self, step: int, bits: int, p: float | None, down_until: int) -> Fate:
        """Once for each step, in order. `p` and `down_until` are the changes in force."""
        erased, flipped = self._model.damage(step, bits, p)
        arrivals = self._transit.arrivals(step)
        if not arrivals or step < down_until or erased == self._everything:
            return Fate(self._everything, 0, ())
        if isinstance(self._model, TraceReplay) and (late := self._model.lateness(step)):
            arrivals = tuple(arrival + late for arrival in arrivals)
        return Fate(erased, flipped, arrivals)
