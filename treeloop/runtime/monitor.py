"""The monitor: it follows a loop like any node, and records each run in a folder of its own."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from common.errors import Rejected, RunError
from common.planning.blueprint import Blueprint
from common.protocol.follower import Follower, Machine
from common.protocol.messages import Action, Hello, Message, Outcome, Request, Rows
from common.protocol.node import SILENCE_S
from treeloop.pages.report import write_report
from treeloop.records.folder import claim
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.runtime.failures import Failures
from treeloop.runtime.requests import Value, checked_request
from treeloop.scoring.summary import Summary
from treeloop.simulation.engine import loses_plant
from treeloop.simulation.repeats import repeats

_FUTURE_STEPS = 50_000


class Recorder(Machine):
    """The monitor's part in one run. Nothing is written before there is a row to write."""

    def __init__(self, open_recording: Callable[[], Recording]) -> None:
        self._open = open_recording
        self._observer_step = 0
        self.recording: Recording | None = None
        self.closed = False

    def take(self, message: Message, now_s: float) -> list[Message]:
        """Record a node's telemetry. The monitor answers nothing."""
        if not isinstance(message, Rows):
            raise Rejected(f"a {message.kind} message at the monitor")
        if message.first > self._observer_step + _FUTURE_STEPS:
            raise Rejected(f"telemetry of step {message.first}, far ahead of the observer")
        try:
            if not self.closed:
                self.opened().add(message)
        except RunError:
            self.closed = True  # the file may end in half a row, and nothing must follow that
            raise
        return []

    def opened(self) -> Recording:
        self.recording = self.recording or self._open()
        return self.recording

    def expect(self, step: int, now_s: float) -> None:
        self._observer_step = step


class MonitorNode(Follower):
    """Records each run, and tells its listeners of the beginning, each block and the end."""

    role = "monitor"
    topics = ("telemetry/+",)

    def __init__(
        self, blueprint: Blueprint, out: Path | None, keep: bool = True, **options: Any
    ) -> None:
        """Save runs in `out`, or in dated folders. Without `keep` they stay in memory."""
        super().__init__(blueprint, **options)
        self._out, self._keep = out, keep
        self.only_new_runs = False  # a launcher must not take another's loop for its own
        self.recorder: Recorder | None = None
        self.summary: Summary | None = None  # of the last run that was closed
        self.on_begin: list[Callable[[], object]] = []
        self.on_block: list[Callable[[Block], object]] = []
        self.on_close: list[Callable[[Summary, Recording], object]] = []
        self._rejected_by: dict[str, int] = {}
        self._ended_s = 0.0
        self._failures = Failures()

    def request(self, action: Action, value: Value = 0.0) -> Request:
        return checked_request(self.run, action, value, self.blueprint)

    def connected(self, now_s: float) -> list[Message]:
        self._failures.reconnected(now_s)
        return super().connected(now_s)

    def disconnected(self) -> None:
        self._failures.disconnected()
        super().disconnected()

    def stop(self, now_s: float) -> list[Message]:
        self._close("the monitor was stopped")
        return super().stop(now_s)

    def _begin(self, blueprint: Blueprint, run: str) -> Recorder:
        self._close("the observer began a new run")

        def on_block(block: Block) -> None:
            for listener in self.on_block:
                listener(block)

        def open_recording() -> Recording:
            folder = claim(self._out, blueprint.scenario.name) if self._keep else None
            return Recording(blueprint, folder, on_block)

        self.recorder, self._rejected_by = Recorder(open_recording), {}
        self._failures.begin()
        for listener in self.on_begin:
            listener()
        return self.recorder

    def _greet(self, hello: Hello, now_s: float) -> list[Message]:
        under_way = hello.role == "observer" and hello.state != "waiting"
        if self.only_new_runs and under_way and hello.run != self.run:
            raise Rejected("a run that began without this monitor")
        out = super()._greet(hello, now_s)
        has_room = hello.node in self._rejected_by or len(self._rejected_by) < 1000
        if hello.run == self.run and has_room:
            self._rejected_by[hello.node] = hello.rejected
        return out

    def _end(self, outcome: Outcome, now_s: float) -> None:
        self._ended_s = now_s

    def _handle(self, message: Message, now_s: float) -> list[Message]:
        out = super()._handle(message, now_s)
        if isinstance(message, Rows):
            self._failures.heard(message)
        return out

    def _chores(self, now_s: float) -> list[Message]:
        recorder = self.recorder
        if recorder and recorder.recording and not (recorder.closed or self.outcome):
            for failure in self._failures.take(self.peers, now_s):
                recorder.recording.note_failure(failure)
        if self.outcome and self.recorder and not self.recorder.closed:
            # A node's last telemetry comes before the heartbeat that says it is done.
            states = {peer.hello.state for peer in self.peers.values()}
            if states <= {"done", "gone"} or now_s - self._ended_s > SILENCE_S:
                self._close("")
                super()._end(self.outcome, now_s)
        return super()._chores(now_s)

    def _close(self, cause: str) -> None:
        """Finish the run's record and report. `cause` is why, if the observer gave no outcome."""
        recorder = self.recorder
        if recorder is None or recorder.closed:
            return
        recorder.closed = True
        if recorder.recording is None and (not self.outcome or self.outcome.verdict == "stopped"):
            return
        recording = recorder.opened()
        observer = self.peers.get("observer")
        outcome = self.outcome or Outcome(
            verdict="stopped",
            steps=0,
            elapsed_s=0.0,
            cause="the observer vanished" if observer and observer.hello.state == "gone" else cause,
        )
        rejected = self.rejected + sum(self._rejected_by.values())
        self.summary, _ = recording.close(outcome, rejected, loses_plant)
        if recording.folder:
            write_report([recording.folder], check=repeats)
        for listener in self.on_close:
            listener(self.summary, recording)
