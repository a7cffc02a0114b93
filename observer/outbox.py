"""Sends frames together while answers are overdue, so that none pile up in a slow broker."""

import math
from collections import deque

from treeloop.common.limits import MAX_MERGED_STEPS
from treeloop.common.protocol.messages import Coded, Message, together

_MOST_UNANSWERED = 2  # messages
_LONGEST_SILENCE_S = 0.016  # an answer can be lost. A slower clock's frames are never held


class Outbox:
    """The frames that are held back, and the newest step in each of the last messages."""

    def __init__(self) -> None:
        self.may_merge = False  # until the channel says that it reads `Coded.earlier`
        self._held: list[Coded] = []
        self._sent = deque([-1] * _MOST_UNANSWERED, _MOST_UNANSWERED)  # each message's newest step
        self._sent_s = -math.inf

    def put(self, frame: Coded, answered: int, now_s: float) -> list[Message]:
        self._held.append(frame)
        return self.release(answered, now_s)

    def release(self, answered: int, now_s: float) -> list[Message]:
        """Return what may be sent, now that the steps up to `answered` have their answer."""
        if not self._held:
            return []
        busy = self._sent[0] > answered and now_s < self._sent_s + _LONGEST_SILENCE_S
        if busy and self.may_merge and len(self._held) < MAX_MERGED_STEPS:
            return []
        self._sent_s = now_s
        return self.flush()

    def flush(self) -> list[Message]:
        held, self._held = self._held, []
        if held:
            self._sent.append(held[-1].step)
        return together(held)
