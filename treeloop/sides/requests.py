"""The new sessions that the controller's side has asked for, and is about to."""

import secrets
from collections import deque
from typing import NamedTuple

from treeloop.common.protocol.frames import Format, Frame, Request

_KEPT = 8  # several plants may call at once, or recordings of them


class Asked(NamedTuple):
    old: int  # the session that is to be replaced
    request: Request

    @property
    def new(self) -> int:
        return self.old ^ self.request.random


class Requests:
    """A request answers a frame of the same step, and keeps its random number when repeated."""

    def __init__(self, form: Format) -> None:
        self._format = form
        self.open: dict[int, Asked] = {}  # by their old sessions
        self._due = deque[Asked](maxlen=_KEPT)
        self._turn = 0

    def answer(self, frame: Frame, session: int, is_own: bool) -> None:
        """Ask, with the next command, for a session in the place of this frame's."""
        before = self.open.pop(session, None)
        random = before.request.random if before else secrets.randbits(32)
        self.open[session] = Asked(session, Request(frame.step, random, is_own))
        self._due.append(self.open[session])
        if len(self.open) > _KEPT:
            del self.open[next(iter(self.open))]

    def has_asked_for(self, session: int) -> bool:
        return any(each.new == session for each in self.open.values())

    def withdraw_from_strangers(self) -> None:
        self.open = {old: each for old, each in self.open.items() if each.request.is_own}
        self._due = deque((each for each in self._due if each.request.is_own), _KEPT)

    def clear(self) -> None:
        self.open.clear()
        self._due.clear()

    def sent_with(self, command: bytes) -> bytes:
        """Return this step's datagram. Requests take turns, and with the command if they must."""
        if not self._due:
            return command
        place, is_the_commands_turn = divmod(self._turn, 2)
        asked = self._due[place % len(self._due)]
        self._due.clear()
        self._turn += 1
        request = self._format.pack_request(asked.request, asked.old)
        if len(request + command) <= self._format.largest_command:
            return request + command
        return command if is_the_commands_turn else request
