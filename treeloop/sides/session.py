"""The frames of one session, as the controller's side gathers them between two commands.

A *session* is the time for which the two sides share the state of the code. It has a random number,
which the controller's side draws, and which every checksum covers.
"""

from treeloop.common.errors import Rejected
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.frames import UNKNOWN, Frame, Request, Start
from treeloop.controller.decoders.decoder import Arrival
from treeloop.sides.side import LATE, REPEATED

_SPARE_STEPS = 64  # a frame may be overtaken by so many more than the scenario's delays allow


class Session:
    """Puts each step's packets together, and tells new ones from repeated and very late ones."""

    def __init__(self, blueprint: Blueprint, number: int, start: Start) -> None:
        self.number, self.start = number, start
        self.first_packet = start.fresh.step if start.fresh else 0
        self.newest = Frame(self.first_packet * blueprint.every, 0, 0, ())
        self.joining: Request | None = None  # to be sent until a frame shows that it was granted
        self._every, self._most_memory = blueprint.every, blueprint.encoder_memory
        self._all_bits = (1 << blueprint.n) - 1
        # In a ring by step: the step, and a mask of its bits that have come.
        self._received = [(-1, 0)] * (blueprint.longest_delay + _SPARE_STEPS)
        self._waiting: dict[int, Arrival] = {}

    def add(self, frame: Frame, span: range) -> None:
        """Keep a frame that has this `span` of its step's bits, or raise `Rejected`."""
        number, between = divmod(frame.step, self._every)
        base, place = number - frame.memory, frame.step % len(self._received)
        if between or base < self.first_packet or frame.memory >= self._most_memory:
            raise Rejected(UNKNOWN)
        if frame.step <= self.newest.step - len(self._received):
            raise Rejected(LATE)
        mask = (1 << span.stop) - (1 << span.start)
        step_there, mask_there = self._received[place]
        before = mask_there if step_there == frame.step else 0
        if not mask & ~before:
            raise Rejected(REPEATED)
        if before and number not in self._waiting:  # the decoder takes each step only once
            raise Rejected(LATE)
        bits = frame.bits | (self._waiting[number].bits if before else 0)
        self._waiting[number] = Arrival(number, base, bits, self._all_bits & ~(before | mask))
        self._received[place] = frame.step, before | mask
        if frame.step >= self.newest.step:
            self.newest = frame

    def is_whole(self, frame: Frame) -> bool:
        """Return whether all packets have come of the step of a frame that was just added."""
        return not self._waiting[frame.step // self._every].erased

    def take(self) -> list[Arrival]:
        """Return what has come since the last call."""
        arrivals, self._waiting = list(self._waiting.values()), {}
        return arrivals
