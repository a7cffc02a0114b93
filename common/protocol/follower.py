"""A node that takes part in whichever run the observer announces."""

from abc import abstractmethod
from collections import deque
from typing import Any, Protocol

from common.errors import Rejected, RunError
from common.planning.blueprint import Blueprint
from common.protocol.messages import Hello, Message, Outcome
from common.protocol.node import Node


class Machine(Protocol):
    """One role's part in one run."""

    def receive(self, message: Message, now_s: float) -> list[Message]: ...
    def expect(self, step: int, now_s: float) -> None: ...
    def flush(self) -> list[Message]: ...


class Follower(Node):
    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self.machine: Machine | None = None
        self._past_runs: deque[str] = deque(maxlen=256)

    @abstractmethod
    def _begin(self, blueprint: Blueprint, run: str) -> Machine: ...

    def _end(self, outcome: Outcome, now_s: float) -> None:
        # After a stop the observer may come back with a new run.
        self.finished = outcome.verdict != "stopped" and not self.forever

    def _greet(self, hello: Hello, now_s: float) -> list[Message]:
        if hello.role != "observer":
            return []
        if hello.run in self._past_runs or not hello.run:
            raise Rejected("a heartbeat of an earlier run")
        out: list[Message] = []
        before = (self.run, self.state)
        if hello.run != self.run:
            if hello.state == "done":
                return []
            self._past_runs.append(self.run)
            self.machine = self._begin(self.blueprint.for_run(hello.episode), hello.run)
            self.run, self.outcome = hello.run, None
            if before[0]:
                self.rejected = 0
        assert self.machine is not None
        self.machine.expect(hello.step, now_s)
        if self.outcome is None:
            self.state, self.outcome = hello.state, hello.outcome
            if self.outcome is not None:
                out += self._flush()
                self._end(self.outcome, now_s)
        if (self.run, self.state) != before:
            out.append(self.hello(now_s))
        return out

    def _handle(self, message: Message, now_s: float) -> list[Message]:
        assert self.machine is not None
        return self.machine.receive(message, now_s)

    def _flush(self) -> list[Message]:
        return self.machine.flush() if self.machine else []

    def _chores(self, now_s: float) -> list[Message]:
        observer = self.peers.get("observer")
        if observer and now_s - observer.heard_s > self.peer_timeout_s:
            self.fail(RunError(f"the observer has been silent for {self.peer_timeout_s:g} s"))
        return []


class Worker(Follower):
    """A follower that is nothing but its machine."""

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self._begin(blueprint, "")  # a user's class that cannot be built fails now, not mid-run
