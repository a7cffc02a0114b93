"""Which step a follower can believe the observer to have reached."""

from treeloop.common.errors import Rejected
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Frame

_SLACK_STEPS = 4


class Pacing:
    """Tells new frames from repeated, stale and far-future ones.

    Believing one frame from the far future would make every true frame look stale.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._steps_per_s = 0.0 if blueprint.lockstep else 1.05 / blueprint.period_s
        self._slack = 1 if blueprint.lockstep else _SLACK_STEPS
        self._reached, self._reached_s = 0, 0.0
        self.step = -1
        self._attempt = -1

    def expect(self, step: int, now_s: float) -> None:
        """Note that the observer's heartbeat says that it is at `step`."""
        if step >= self._reached:
            self._reached, self._reached_s = step, now_s

    def check(self, first: int, attempt: int, now_s: float) -> None:
        """Raise `Rejected` if a message whose first step is `first` is stale or far ahead."""
        if (first, attempt) <= (self.step, self._attempt):
            raise Rejected(f"step {first} again, at step {self.step}")
        ahead = self._slack + (now_s - self._reached_s) * self._steps_per_s
        if first > self._reached + ahead:
            raise Rejected(f"step {first}, far ahead of step {self._reached}")

    def accept(self, frame: Frame, now_s: float) -> None:
        self.step, self._attempt = frame.step, frame.attempt
        self.expect(frame.step, now_s)
