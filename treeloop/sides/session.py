"""The frames of one session, as the controller's side gathers them between two commands.

A *session* is the time for which the two sides share the state of the code. Every tag covers its
number, into which each side has put a random number of its own.
"""

from treeloop.common.errors import Rejected
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.frames import Frame
from treeloop.controller.decoders.decoder import Arrival
from treeloop.sides.callers import Callers
from treeloop.sides.side import LATE, REPEATED

_SPARE_STEPS = 64  # a frame may be overtaken by so many more than the scenario's delays allow


class Session:
    """Puts each step's packets together, and tells new ones from repeated and very late ones."""

    def __init__(self, blueprint: Blueprint, number: int, first_packet: int) -> None:
        self.number, self.first_packet = number, first_packet
        self.joined: int | None = None
        """The plant's own first session, until a frame shows that the plant has taken up ours."""
        self.newest = Frame(-1)  # that was of use
        self.heard = -1  # the step of the newest, whether of use or not
        self.callers = Callers(blueprint.scheme.timeout)
        self._every, self._all_bits = blueprint.every, (1 << blueprint.n) - 1
        # In a ring by step: the step, and a mask of its bits that have come.
        self._received = [(-1, 0)] * (blueprint.longest_delay + _SPARE_STEPS)
        self._waiting: dict[int, Arrival] = {}

    def add(self, frame: Frame, span: range) -> None:
        """Keep a frame that has this `span` of its step's bits, or raise `Rejected`."""
        number, place = frame.step // self._every, frame.step % len(self._received)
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
        base = max(number - frame.memory, self.first_packet)
        self._waiting[number] = Arrival(number, base, bits, self._all_bits & ~(before | mask))
        self._received[place] = frame.step, before | mask
        if frame.step >= self.newest.step:
            self.newest = frame

    def is_whole(self, frame: Frame) -> bool:
        """Return whether all packets have come of the step of a frame that was just added."""
        return not self._waiting[frame.step // self._every].erased

    def take(self) -> list[Arrival]:
        """Return the bits that have come since the last call. A start's own frame has none."""
        arrivals, self._waiting = self._waiting.values(), {}
        return [each for each in arrivals if each.step >= self.first_packet]
