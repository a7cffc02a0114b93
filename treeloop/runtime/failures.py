"""Notices when a node or the broker fails, and after which step."""

import math
from collections.abc import Mapping

from treeloop.common.protocol.messages import Role, Rows
from treeloop.common.protocol.node import SILENCE_S, Peer
from treeloop.records.events import Event


class Failures:
    """A failure is dated by its node's last telemetry, since silence is noticed only later."""

    def __init__(self) -> None:
        self._back_s = -math.inf  # when the broker came back; infinite while it is away
        self.begin()

    def begin(self) -> None:
        """Forget the last run."""
        self._next_step: dict[Role, int] = {}
        self._nodes: dict[Role, str] = {}
        self._away: set[Role] = set()
        self._found: list[Event] = []

    def heard(self, rows: Rows) -> None:
        self._next_step[rows.role] = rows.first + len(rows.blobs)

    def disconnected(self) -> None:
        if self._back_s < math.inf and self._next_step:
            self._note("observer", "the connection to the broker was lost")
            self._back_s = math.inf

    def reconnected(self, now_s: float) -> None:
        if self._back_s == math.inf:
            self._back_s = now_s

    def take(self, peers: Mapping[Role, Peer], now_s: float) -> list[Event]:
        """Return the new failures, as of the time up to which all messages have been heard.

        Silence around the broker's own failure is no node's fault.
        """
        for role, peer in peers.items():
            node, gone = peer.hello.node, peer.hello.state == "gone"
            if self._nodes.setdefault(role, node) != node:
                self._note(role, f"the {role} was started again")
                self._nodes[role] = node
            if peer.alive(now_s):
                self._away.discard(role)
            elif role not in self._away and now_s > self._back_s + SILENCE_S:
                self._note(role, f"the {role} {'went away' if gone else 'fell silent'}")
                self._away.add(role)
        found, self._found = self._found, []
        return found

    def _note(self, role: Role, text: str) -> None:
        self._found.append(Event(step=self._next_step.get(role, 0), kind="failure", text=text))
