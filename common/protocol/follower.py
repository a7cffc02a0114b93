"""A node that takes part in whichever run the observer announces."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any

from treeloop.common.errors import Rejected, RunError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Hello, Message, Outcome, Role
from treeloop.common.protocol.node import SILENCE_S, Node
from treeloop.common.protocol.pacing import Pacing
from treeloop.common.protocol.telemetry import Telemetry

_LAST_FRAMES_S = 1.0


class Machine(ABC):
    """One role's part in one run. It takes all that is waiting, and then answers once."""

    @abstractmethod
    def take(self, message: Message, now_s: float) -> list[Message]:
        """Take in a message, and return what cannot wait for `answer`. May raise `Rejected`."""

    @abstractmethod
    def expect(self, step: int, now_s: float) -> None:
        """Note that the observer's heartbeat says that it is at `step`."""

    def answer(self) -> list[Message]:
        return []

    def flush(self) -> list[Message]:
        return []

    def lacks(self, step: int) -> bool:
        """Return whether the frame of `step` may still be on its way."""
        return False

    def receive(self, message: Message, now_s: float) -> list[Message]:
        return self.take(message, now_s) + self.answer()


class Follower(Node):
    """Builds a new machine for each run that the observer's heartbeat announces."""

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self.machine: Machine | None = None
        self._said_waiting = False
        self._past_runs: deque[str] = deque(maxlen=256)
        self._ending: tuple[Outcome, float] | None = None  # announced, and when

    @abstractmethod
    def _begin(self, blueprint: Blueprint, run: str) -> Machine: ...

    def _end(self, outcome: Outcome, now_s: float) -> None:
        # After a stop the observer may come back with a new run.
        self.finished = outcome.verdict != "stopped" and not self.forever

    def _greet(self, hello: Hello, now_s: float) -> list[Message]:
        """Follow the observer into its run, its state and its end."""
        if hello.role != "observer":
            return []
        if hello.run in self._past_runs or not hello.run:
            raise Rejected("a heartbeat of an earlier run")
        before = (self.run, self.state)
        if hello.run != self.run:
            if hello.state == "done":
                return []
            self._past_runs.append(self.run)
            self.machine = self._begin(self.blueprint.for_run(hello.episode), hello.run)
            self.run, self.outcome, self._ending = hello.run, None, None
            if before[0]:
                self.rejected = 0
        assert self.machine is not None
        self.machine.expect(hello.step, now_s)
        if self.outcome is None and self._ending is None:
            if hello.outcome is not None:
                self._ending = (hello.outcome, now_s)
                return self._answer(now_s)
            self.state = hello.state
        return [self.hello(now_s)] if (self.run, self.state) != before else []

    def _handle(self, message: Message, now_s: float) -> list[Message]:
        assert self.machine is not None
        return self.machine.take(message, now_s)

    def _answer(self, now_s: float) -> list[Message]:
        if self.machine is None:
            return []
        out = self.machine.answer()
        if self._ending is None:
            return out
        # The news of the end overtakes frames that are held up, and their rows are still wanted.
        outcome, heard_s = self._ending
        if self.machine.lacks(outcome.steps - 1) and now_s < heard_s + _LAST_FRAMES_S:
            return out
        self.state, self.outcome, self._ending = "done", outcome, None
        out += self._flush()
        self._end(outcome, now_s)
        return [*out, self.hello(now_s)]

    def _flush(self) -> list[Message]:
        return self.machine.flush() if self.machine else []

    def _chores(self, now_s: float) -> list[Message]:
        observer = self.peers.get("observer")
        if observer and self.heard_until_s(now_s) - observer.heard_s > self.peer_timeout_s:
            self.fail(RunError(f"the observer has been silent for {self.peer_timeout_s:g} s"))
        if not (self.run or self._said_waiting) and self._uptime_s(now_s) > SILENCE_S:
            self._said_waiting = True
            self.log.info("waiting for an observer to begin a run")
        return self._answer(now_s)


class Worker(Follower):
    """A follower that is nothing but its machine."""

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self._begin(blueprint, "")  # a user's class that cannot be built fails now, not mid-run


class Stage(Machine):
    """A machine that the frames pass through, and that reports a row for each."""

    def __init__(self, role: Role, blueprint: Blueprint, run: str) -> None:
        self._run = run
        self._pacing = Pacing(blueprint)
        self._telemetry = Telemetry(role, run)

    def expect(self, step: int, now_s: float) -> None:
        self._pacing.expect(step, now_s)

    def flush(self) -> list[Message]:
        return self._telemetry.flush()

    def lacks(self, step: int) -> bool:
        return self._pacing.step < step
