"""When each step ends in real time, also on a host that cannot keep up.

Deadlines are multiples of the period, so that small delays do not add up. After a stall, the plant
runs at double speed until it is back on schedule. Catching up in one burst would be an outage of
the commands. If it is over 0.25 s behind, the schedule moves instead, and the time that was given
up is reported.
"""

from collections import deque

from treeloop.common.limits import MAX_BACKLOG_STEPS, MAX_MERGED_STEPS
from treeloop.common.planning.blueprint import Blueprint

_SHORTEST_STEP = 0.5  # of the period
_MOST_BEHIND_S = 0.25
_LONGEST_HOLD_S = 1.0


class Clock:
    """The schedule of one run, and the times at which its newest frames were sent."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._period_s = blueprint.period_s
        self._most_unanswered = blueprint.scenario.controller.horizon + MAX_MERGED_STEPS
        self.origin_s = 0.0  # step t is measured at origin + t · period
        self._sent_s: deque[float] = deque(maxlen=2 * MAX_BACKLOG_STEPS)
        self._given_up_s = self._patient_until_s = 0.0

    def sent(self, now_s: float) -> None:
        """Note that the frame of the next step leaves now."""
        if not self._sent_s:  # the peers have only just joined, so a first answer is on its way
            self._patient_until_s = now_s + _LONGEST_HOLD_S
        self._sent_s.append(now_s)

    def waited_s(self, steps_ago: int, now_s: float) -> float:
        """Return the seconds since the frame of that earlier step left."""
        return now_s - self._sent_s[-min(steps_ago + 1, len(self._sent_s))]

    def deadline_s(self, step: int, answered: int, now_s: float) -> float:
        """Return when the newest step ends, given that those up to `answered` have an answer.

        Answers that come, but ever later, mean that frames pile up, and the clock waits for them.
        It does not wait for a controller that has fallen silent: that is an outage.
        """
        began_s, period_s = self._sent_s[-1], self._period_s
        behind_s = began_s - self.origin_s - step * period_s
        if (excess_s := behind_s - max(_MOST_BEHIND_S, period_s)) > 0:
            self.origin_s += excess_s
            self._given_up_s += excess_s
        due_s = max(self.origin_s + (step + 1) * period_s, began_s + _SHORTEST_STEP * period_s)
        piles_up = step - answered >= self._most_unanswered and now_s < self._patient_until_s
        return max(due_s, self._patient_until_s) if piles_up else due_s

    def heard(self, late: bool, now_s: float) -> None:
        """Note that an answer has come, and whether it was for an earlier step."""
        self._patient_until_s = now_s + _LONGEST_HOLD_S if late else 0.0

    def wait_for_device(self, step: int, now_s: float) -> None:
        """Move the schedule if an outside device is slow: there is nothing to encode without it."""
        late_s = now_s - self.origin_s - step * self._period_s
        if late_s > self._period_s / 2:
            self.origin_s += late_s

    def skip(self, pause_s: float) -> None:
        self.origin_s += pause_s
        self._sent_s = deque((each + pause_s for each in self._sent_s), self._sent_s.maxlen)

    def take_given_up_s(self) -> float:
        """Return the seconds by which the schedule has moved since the last call."""
        given_up_s, self._given_up_s = self._given_up_s, 0.0
        return given_up_s
