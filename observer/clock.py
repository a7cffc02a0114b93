"""When each step ends in real time, also on a host that cannot keep up.

Deadlines are multiples of the period, so that small delays do not add up. A clock that is behind
gains on them at twice its speed, and not in one burst, which would be an outage of the commands.
Time that it cannot make up is given up, and reported.
"""

from collections import deque

from common.limits import MAX_BACKLOG_STEPS, MAX_MERGED_STEPS
from common.planning.blueprint import Blueprint

_SHORTEST_STEP = 0.5  # of the period
_MOST_BEHIND_S = 0.25
_LONGEST_HOLD_S = 1.0


class Clock:
    def __init__(self, blueprint: Blueprint) -> None:
        self._period_s = blueprint.period_s
        self._most_unanswered = blueprint.scenario.controller.horizon + MAX_MERGED_STEPS
        self.origin_s = 0.0  # step t is measured at origin + t · period
        self._sent_s: deque[float] = deque(maxlen=2 * MAX_BACKLOG_STEPS)
        self._given_up_s = self._patient_until_s = 0.0

    def sent(self, now_s: float) -> None:
        """The frame of the next step leaves."""
        self._sent_s.append(now_s)

    def waited_s(self, steps_ago: int, now_s: float) -> float:
        """Since the frame of that step left."""
        return now_s - self._sent_s[-min(steps_ago + 1, len(self._sent_s))]

    def deadline_s(self, step: int, answered: int, now_s: float) -> float:
        """Of the newest step. The steps up to `answered` have their answer.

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
        """An answer has come."""
        self._patient_until_s = now_s + _LONGEST_HOLD_S if late else 0.0

    def wait_for_device(self, step: int, now_s: float) -> None:
        """A slow device holds the clock up: without its measurement there is nothing to encode."""
        late_s = now_s - self.origin_s - step * self._period_s
        if late_s > self._period_s / 2:
            self.origin_s += late_s

    def skip(self, pause_s: float) -> None:
        self.origin_s += pause_s
        self._sent_s = deque((each + pause_s for each in self._sent_s), self._sent_s.maxlen)

    def take_given_up_s(self) -> float:
        """Since the last call."""
        given_up_s, self._given_up_s = self._given_up_s, 0.0
        return given_up_s
