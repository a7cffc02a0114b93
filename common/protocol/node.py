"""What every process does around its machine: heartbeats, peers, and dropped messages.

Like the machines, a node does no I/O: messages and the time go in, and messages come out.
"""

import logging
import math
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from msgspec.structs import replace

from treeloop.common.defaults import PEER_TIMEOUT_S
from treeloop.common.errors import InputError, Rejected, RunError, TreeloopError, option
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Hello, Message, Outcome, Role, Rows, State, as_text
from treeloop.common.release import release
from treeloop.common.scenario.schema import ZOOMING_KEYS

HEARTBEAT_S = 1.0
SILENCE_S = 3.5
_CHORES_S = 0.1
_LOG_EVERY_S = 5.0
_HELD_BATCHES = 256
ECHO_S = 1.5  # within which a healthy node hears its own next heartbeat
# When one of these differs, it is usually because an earlier one or a key that is not listed does.
_OFTEN_DERIVED = (
    *("code.n", "code.k", "controller.estimator", "quantizer.kind", "quantizer.bits"),
    *("code.first_block", "feedback.max_memory", "controller.horizon", "quantizer.bin_width"),
    *(f"quantizer.{key}" for key in ZOOMING_KEYS),
)


@dataclass(frozen=True)
class Peer:
    hello: Hello
    heard_s: float

    def alive(self, now_s: float) -> bool:
        return self.hello.state != "gone" and now_s - self.heard_s < SILENCE_S


class Node(ABC):
    """One process of a loop. Each method that an event calls returns the messages to publish."""

    role: ClassVar[Role]
    topics: ClassVar[tuple[str, ...]]
    longest_stall_s: ClassVar[int] = 0  # that the broker should bear with, if above the usual

    def __init__(
        self,
        blueprint: Blueprint,
        *,
        forever: bool = False,
        peer_timeout_s: float = PEER_TIMEOUT_S,
        needs_monitor: bool = False,
    ) -> None:
        self.blueprint = blueprint
        self.forever = forever
        self.needs_monitor = needs_monitor
        self.outcome: Outcome | None = None
        self.peer_timeout_s = math.inf if forever or not peer_timeout_s else peer_timeout_s
        self.id = secrets.token_hex(6)
        self.log = logging.getLogger(f"treeloop.{self.role}")
        self.run = ""
        self.state: State = "waiting"
        self.peers: dict[Role, Peer] = {}
        self.rejected = 0
        self.finished = False
        self.failure: TreeloopError | None = None
        self._settings = blueprint.fingerprint()
        self._born_s: float | None = None
        self._heartbeat_s = self._chores_s = -math.inf
        self._logged_s = -math.inf
        self._awake_s = math.inf
        self._silent: set[Role] = set()
        self._twin: Peer | None = None  # another node in our role
        self._monitor_listens = True
        self._has_met_monitor = False
        self._echo_s = math.inf  # when we sent the newest of our heartbeats that has come back
        self._last_message_s = math.inf
        self._last_to_quit = ""
        self._held: deque[Message] = deque(maxlen=_HELD_BATCHES)

    # What a role fills in

    @abstractmethod
    def _handle(self, message: Message, now_s: float) -> list[Message]:
        """Take in a message of the current run. May raise `Rejected`."""

    @abstractmethod
    def _greet(self, hello: Hello, now_s: float) -> list[Message]:
        """Take in a heartbeat from a peer with the same scenario. May raise `Rejected`."""

    @abstractmethod
    def _chores(self, now_s: float) -> list[Message]:
        """Do what is due ten times a second."""

    def _hear_of_failure(self, farewell: Hello) -> None:
        """Take note that a peer has quit. If we may be waiting for it, say why, once."""
        if farewell.lasting and self.state == "waiting" and farewell.node != self._last_to_quit:
            self._last_to_quit = farewell.node
            self.log.warning("the %s has quit: %s", farewell.role, farewell.failure)

    def _answer(self, now_s: float) -> list[Message]:
        """Return what there is to send now that no more messages are waiting."""
        return []

    def _flush(self) -> list[Message]:
        return []

    def _status(self) -> dict[str, Any]:
        return {}

    def _yields_to(self, twin: Hello, now_s: float) -> bool:
        """Return whether to leave the loop to another live node of the same role."""
        return twin.uptime_s > self._uptime_s(now_s)

    def _stood_still(self, since_s: float, now_s: float) -> None:
        self._last_message_s += now_s - since_s
        for role, peer in self.peers.items():
            self.peers[role] = Peer(peer.hello, peer.heard_s + now_s - since_s)

    # What the shell calls

    @property
    def subscriptions(self) -> tuple[str, ...]:
        return ("hello/+", *self.topics)

    @property
    def deadline_s(self) -> float:
        return self._chores_s

    @property
    def lingers_s(self) -> float:
        """For how long to repeat `last_words`."""
        return 0.0

    def will(self) -> Hello:
        return Hello(run="", role=self.role, node=self.id, state="gone")

    def last_words(self) -> Hello | None:
        """Return a farewell that says why this node has failed, or None if it has not."""
        if self.failure is None:
            return None
        lasting = isinstance(self.failure, InputError)
        return replace(self.will(), failure=as_text(self.failure), lasting=lasting)

    def connected(self, now_s: float) -> list[Message]:
        return [self.hello(now_s)]

    def disconnected(self) -> None:
        self._monitor_listens = "monitor" not in self.peers

    def awake(self, now_s: float) -> None:
        """Note the time before an event. While this process stood still, no peer was silent."""
        since_s, self._awake_s = self._awake_s, now_s
        if now_s - since_s > SILENCE_S:
            self._stood_still(since_s, now_s)

    def heard_until_s(self, now_s: float) -> float:
        """Return the time up to which all messages have reached us. Silence counts only until then.

        Our own heartbeats come back behind all that was sent before them. They stay out while the
        broker is away, or while this process is too slow to read, and that is no peer's fault.
        """
        return min(now_s, self._echo_s + ECHO_S)

    def tick(self, now_s: float) -> list[Message]:
        if now_s < self._chores_s or self.finished:
            return []
        self._chores_s = now_s + _CHORES_S
        out = self._chores(now_s) + self._flush()
        self._note_silence(self.heard_until_s(now_s))
        if now_s - self._last_message_s > self.peer_timeout_s + SILENCE_S and not self.failure:
            nothing = f"the broker has passed nothing on for {self.peer_timeout_s:g} s"
            self.fail(RunError(f"{nothing}, not even our own heartbeat. Is it still running?"))
        if now_s >= self._heartbeat_s:
            out.append(self.hello(now_s))
        return self._route(out)

    def receive(self, message: Message, now_s: float) -> list[Message]:
        return self.receive_all((message,), now_s)

    def receive_all(self, waiting: Iterable[Message], now_s: float) -> list[Message]:
        """Take in all that has come since the last call, and answer only the newest."""
        out: list[Message] = []
        for message in waiting:
            if self.finished:
                break
            self._last_message_s = now_s
            try:
                if isinstance(message, Hello):
                    out += self._hear(message, now_s)
                elif self.run and message.run == self.run:
                    out += self._handle(message, now_s)
                else:
                    raise Rejected(f"a {message.kind} message of another run")
            except Rejected as reason:
                self.reject(str(reason), now_s)
        if not self.finished:
            out += self._answer(now_s)
        return self._route(out)

    def reject(self, reason: str, now_s: float) -> None:
        self.rejected += 1
        if now_s - self._logged_s >= _LOG_EVERY_S:
            self._logged_s = now_s
            self.log.warning("dropped a message: %s (%d so far)", reason, self.rejected)

    def stop(self, now_s: float) -> list[Message]:
        """Finish, and return the last messages of a process that is ending."""
        self.finished = True
        farewells = filter(None, (self.last_words(), self.will()))
        return [*self._route(self._flush()), self.hello(now_s), *farewells]

    # Peers

    def hello(self, now_s: float) -> Hello:
        """Return a heartbeat, and put off the next one."""
        self._heartbeat_s = now_s + HEARTBEAT_S
        return Hello(
            run=self.run,
            role=self.role,
            node=self.id,
            state=self.state,
            uptime_s=self._uptime_s(now_s),
            rejected=self.rejected,
            settings=self._settings,
            release=release(),
            **self._status(),
        )

    def fail(self, failure: TreeloopError) -> None:
        self.failure, self.finished = failure, True

    def _uptime_s(self, now_s: float) -> float:
        if self._born_s is None:
            self._born_s = now_s
        return max(0.0, now_s - self._born_s)

    def _hear(self, hello: Hello, now_s: float) -> list[Message]:
        """Check a heartbeat, and keep track of the peer that sent it."""
        known = self.peers.get(hello.role)
        same = known is not None and known.hello.node == hello.node
        if hello.node == self.id:
            if hello.state != "gone" and self._born_s is not None:
                self._echo_s = self._born_s + hello.uptime_s
            return []
        if hello.state == "gone":
            if known and same:
                gone = replace(known.hello, state="gone")
                self.peers[hello.role] = Peer(gone, known.heard_s)
                self._monitor_listens &= hello.role != "monitor"
            if hello.failure:
                self._hear_of_failure(hello)
            return []
        if hello.role == self.role:
            return self._hear_twin(hello, now_s)
        if known and same and hello.uptime_s < known.hello.uptime_s:
            raise Rejected(f"an old heartbeat of the {hello.role}")
        if difference := self._difference(hello):
            return self._refuse(hello, difference)
        if known and not same and known.alive(now_s):
            raise Rejected(f"a second {hello.role} on this loop")
        out = self._greet(hello, now_s)
        self.peers[hello.role] = Peer(hello, now_s)
        if hello.role == "monitor":
            self._monitor_listens, self._has_met_monitor = hello.run == self.run, True
        if not (known and same and known.alive(now_s)):
            out.append(self.hello(now_s))
        return out

    def _hear_twin(self, twin: Hello, now_s: float) -> list[Message]:
        before, self._twin = self._twin, Peer(twin, now_s)
        if self.role == "monitor":
            return []  # any number may watch
        if before is None or before.hello.node != twin.node:
            return [self.hello(now_s)]
        # One heartbeat could be a leftover of a dead node. A second, later one is not.
        if twin.uptime_s > before.hello.uptime_s and self._yields_to(twin, now_s):
            cause = f"another {self.role} is already on this loop"
            self.fail(RunError(f"{cause}. Stop it, or pass {option('loop', 'NAME')}"))
        return []

    def _difference(self, hello: Hello) -> str | None:
        differing = [
            k for k, value in hello.settings.items() if self._settings.get(k, value) != value
        ]
        if not differing:
            return None
        key = min(differing, key=lambda k: _OFTEN_DERIVED.index(k) if k in _OFTEN_DERIVED else -1)
        ours, theirs = (
            "not given" if each[key] == "None" else each[key]
            for each in (self._settings, hello.settings)
        )
        return f"{key} is {ours} here and {theirs} at the {hello.role}"

    def _refuse(self, hello: Hello, difference: str) -> list[Message]:
        """Drop a peer with another scenario if a run is under way, and otherwise fail.

        Before a run has begun, nobody knows which of the two is right.
        """
        fault = f"the scenarios differ: {difference}"
        remedy = f"Use one for all, or another {option('loop')}"
        if hello.release not in ("", release()):
            fault = f"the {hello.role} has treeloop {hello.release} and this node {release()}, "
            fault += f"and they disagree: {difference}"
            remedy = "Install the same release for all, and give all the same scenario"
        if self.state != "waiting" or hello.role == "monitor":
            raise Rejected(f"a {hello.role} with another scenario ({fault})")
        self.fail(InputError(f"{fault}. {remedy}"))
        return []

    def _note_silence(self, now_s: float) -> None:
        silent = {role for role, peer in self.peers.items() if not peer.alive(now_s)}
        if self.state in ("running", "paused"):
            for role in silent - self._silent:
                self.log.warning("the %s is silent", role)
            for role in self._silent - silent:
                self.log.info("the %s is back", role)
        self._silent = silent

    def _route(self, out: list[Message]) -> list[Message]:
        """Keep telemetry back, up to a bound, while a monitor that we know is away.

        Until a first monitor comes, it is sent, and kept too: that one may only be slow to start.
        """
        if not self._has_met_monitor:
            self._held.extend([message for message in out if type(message) is Rows])
            return out
        if self._monitor_listens or self.finished:
            while self._held:
                if (rows := self._held.pop()).run == self.run:
                    out.insert(0, rows)
            return out
        self._held.extend(message for message in out if isinstance(message, Rows))
        return [message for message in out if not isinstance(message, Rows)]
