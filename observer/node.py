"""The observer among its peers: it announces each run, starts it, and declares its end."""

import secrets
from collections import deque
from typing import Any

from treeloop.common.errors import InputError, Rejected, RunError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Hello, Message, Request, Role, as_text
from treeloop.common.protocol.node import SILENCE_S, Node
from treeloop.observer.machine import ANOTHER_CODE, Observer

_FOR_A_SLOW_MONITOR_S = 3.0


class ObserverNode(Node):
    """Runs one `Observer` after another, each once the peers have joined its run."""

    role = "observer"
    topics = ("command", "feedback", "rejoin", "request", "measurement")

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self._needed: tuple[Role, ...] = ("channel", "controller")
        if self.needs_monitor:
            self._needed += ("monitor",)
        self._episode = -1
        self._requests: deque[str] = deque([""], maxlen=64)
        self._refused, self._refusal = "", ""
        self._ended_s = 0.0
        self._announce()

    def _announce(self) -> None:
        self._episode += 1
        self.run = secrets.token_hex(6)
        self.state, self.outcome, self.rejected = "waiting", None, 0
        self.machine = Observer(self.blueprint.for_run(self._episode), self.run)
        self._restart = False
        self._said_waiting = self._said_doubt = False

    @property
    def deadline_s(self) -> float:
        running = self.state == "running"
        return min(super().deadline_s, self.machine.deadline_s) if running else super().deadline_s

    @property
    def lingers_s(self) -> float:
        """A monitor that has not come yet would wait for ever for a run that never began."""
        never_began = self.state == "waiting" and isinstance(self.failure, InputError)
        return _FOR_A_SLOW_MONITOR_S if never_began and not self._has_met_monitor else 0.0

    def tick(self, now_s: float) -> list[Message]:
        out = self.machine.tick(now_s) if self.state == "running" else []
        return self._route(self._follow(out, now_s)) + super().tick(now_s)

    def stop(self, now_s: float) -> list[Message]:
        if self.state == "waiting":
            return super().stop(now_s)
        self.finished = True
        cause = as_text(self.failure or "the observer was stopped")
        last = self.machine.finish("stopped", cause, now_s)
        return self._follow(last, now_s) + super().stop(now_s)

    def _stood_still(self, since_s: float, now_s: float) -> None:
        """Count the time as a pause. Catching up on it would look like an outage of the link."""
        super()._stood_still(since_s, now_s)
        if self.state == "running":
            self.log.warning(
                "this process stood still for %.0f s, as when the machine sleeps. "
                "That counts as a pause",
                now_s - since_s,
            )
            self.machine.receive(Request(run=self.run, id=self.id, action="pause"), since_s)
            self.machine.receive(Request(run=self.run, id=self.id, action="resume"), now_s)

    def _status(self) -> dict[str, Any]:
        return {
            "episode": self._episode,
            "step": self.machine.step,
            "outcome": self.outcome,
            "link": self.machine.schedule.link,
            "setpoint": self.machine.schedule.setpoint,
            "request": self._requests[-1],
            "refused": self._refused,
            "refusal": self._refusal,
        }

    def _flush(self) -> list[Message]:
        return self.machine.flush()

    def _follow(self, out: list[Message], now_s: float) -> list[Message]:
        """Tell the peers at once when the machine has ended, or has paused by itself."""
        if self.state == "running" and self.machine.paused_s is not None:
            self.state = "paused"
            out = [*out, *self._flush(), self.hello(now_s)]
        if self.machine.outcome is None or self.outcome is not None:
            return out
        self.state, self.outcome, self._ended_s = "done", self.machine.outcome, now_s
        cause = self.outcome.cause and f": {self.outcome.cause}"
        self.log.info("run %s at step %d%s", self.outcome.verdict, self.outcome.steps, cause)
        return [*out, self.hello(now_s)]

    def _handle(self, message: Message, now_s: float) -> list[Message]:
        """Pass a message to the machine. A heartbeat confirms or refuses a user's request."""
        if not isinstance(message, Request):
            return self._follow(self.machine.receive(message, now_s), now_s)
        if message.id in self._requests:
            raise Rejected("the same request again")
        if message.action == "restart":
            self._restart = True
            out = self._follow(self.machine.finish("stopped", "restarted on request", now_s), now_s)
        else:
            try:
                out = self.machine.receive(message, now_s)
            except Rejected as reason:  # whoever asked is told why
                self._refused, self._refusal = message.id, str(reason)[:300]
                self.reject(str(reason), now_s)
                return [self.hello(now_s)]
            if self.state in ("running", "paused"):
                self.state = "running" if self.machine.paused_s is None else "paused"
        self._requests.append(message.id)
        return [*out, self.hello(now_s)]

    def _greet(self, hello: Hello, now_s: float) -> list[Message]:
        if hello.role == "channel":
            self.machine.outbox.may_merge = hello.merges
        known = self.peers.get(hello.role)
        back = known is None or not known.alive(now_s) or known.hello.run != hello.run
        if back and hello.role != "monitor" and hello.run == self.run and self.blueprint.lockstep:
            return self.machine.repeat(now_s)
        return []

    def _hear_of_failure(self, farewell: Hello) -> None:
        """End the run with a peer that cannot go on, rather than let the plant diverge."""
        peer = self.peers.get(farewell.role)
        is_needed = farewell.role != "monitor" and peer and peer.hello.node == farewell.node
        if farewell.lasting and is_needed and self.state in ("running", "paused"):
            self.fail(InputError(f"the {farewell.role} has quit: {farewell.failure}"))
        super()._hear_of_failure(farewell)

    def _yields_to(self, twin: Hello, now_s: float) -> bool:
        followed = {peer.hello.run for peer in self.peers.values() if peer.alive(now_s)}
        if self.state != "waiting" or self._episode:
            return twin.run in followed and self.run not in followed
        return twin.state != "waiting" or super()._yields_to(twin, now_s)

    def _joined(self, role: Role, now_s: float) -> bool:
        peer = self.peers.get(role)
        return peer is not None and peer.alive(now_s) and peer.hello.run == self.run

    def _chores(self, now_s: float) -> list[Message]:
        """Start a run, move on from one that has ended, or fail if a peer is silent too long."""
        if self.state == "waiting":
            return self._start_when_joined(now_s)
        if self.state == "done":
            return self._move_on_when_heard(now_s)
        if self.machine.doubts_the_code and not self._said_doubt:
            self._said_doubt = True
            self.log.warning(ANOTHER_CODE)
        heard_s = self.heard_until_s(now_s)
        for role in ("channel", "controller"):
            if heard_s - self.peers[role].heard_s > self.peer_timeout_s:
                self.fail(RunError(f"the {role} has been silent for {self.peer_timeout_s:g} s"))
        stalled_s = heard_s - self.machine.progress_s - self.blueprint.period_s
        if self.state == "running" and stalled_s > self.peer_timeout_s + SILENCE_S:
            device = " or the outside device" if self.blueprint.scenario.plant.external else ""
            cause = f"step {self.machine.step} got no answer from the controller{device}"
            hint = "Does the broker let its messages through?"
            self.fail(RunError(f"{cause} in {self.peer_timeout_s:g} s. {hint}"))
        return []

    def _start_when_joined(self, now_s: float) -> list[Message]:
        missing = [role for role in self._needed if not self._joined(role, now_s)]
        if self._twin and self._twin.alive(now_s):
            return []  # one of us is about to leave
        if not missing:
            self.state = "running"
            self.log.info("run %s starts", self.run)
            return [self.hello(now_s), *self._follow(self.machine.tick(now_s), now_s)]
        if not self._said_waiting and self._uptime_s(now_s) > SILENCE_S:
            self._said_waiting = True
            self.log.info("waiting for the %s", " and the ".join(missing))
        return []

    def _move_on_when_heard(self, now_s: float) -> list[Message]:
        assert self.outcome is not None
        heard = all(peer.hello.state in ("done", "gone") for peer in self.peers.values())
        if not heard and now_s - self._ended_s < 2 * SILENCE_S:
            return []
        lost = self.outcome.verdict == "diverged"
        if self._restart or (self.forever and lost and now_s - self._ended_s > SILENCE_S):
            self._announce()
            return [self.hello(now_s)]
        self.finished = not self.forever
        return []
