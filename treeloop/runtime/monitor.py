"""The monitor: it follows a loop like any node, and records each run in a folder of its own."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from treeloop.common.errors import InputError, Rejected
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.follower import Follower
from treeloop.common.protocol.messages import Hello, Message, Outcome, Request, Rows, as_text
from treeloop.common.protocol.node import ECHO_S, SILENCE_S
from treeloop.pages.report import write_report
from treeloop.records.folder import claim
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.runtime.failures import Failures
from treeloop.runtime.recorder import Recorder
from treeloop.scoring.summary import Summary
from treeloop.simulation.engine import loses_plant
from treeloop.simulation.repeats import repeats

# For the nodes to hear of a monitor that joins late, and to send what they kept. It is over
# `ECHO_S`, so that a heartbeat that we sent after joining must have come back.
_GATHERING_S = ECHO_S + 0.1
PAGE_HEARS_S = 1.5  # an open page asks for news at least once a second


class MonitorNode(Follower):
    """Records each run, and tells its listeners of the beginning, each block and the end."""

    role = "monitor"
    topics = ("telemetry/+",)
    longest_stall_s = 300  # it gives way to the nodes, so on a busy host it may starve for a while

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
        self._ended_s = self._joined_s = 0.0
        self.requests_for_the_start: list[Request] = []
        """They are sent before we join a first run, and so before that can begin."""
        self.watched_until_s = -math.inf  # so long, a page counts as open
        self._failures = Failures()

    @property
    def recording(self) -> Recording | None:
        """The newest run's, once that has a row."""
        return self.recorder.recording if self.recorder else None

    def receive_all(self, waiting: Iterable[Message], now_s: float) -> list[Message]:
        """Pass over telemetry that comes before we have a run: the nodes will send it again."""
        wanted = (each for each in waiting if self.run or not isinstance(each, Rows))
        return super().receive_all(wanted, now_s)

    def connected(self, now_s: float) -> list[Message]:
        self._failures.reconnected(now_s)
        return super().connected(now_s)

    def disconnected(self) -> None:
        self._failures.disconnected()
        super().disconnected()

    def stop(self, now_s: float) -> list[Message]:
        self._close(as_text(self.failure or "the monitor was stopped"), now_s)
        return super().stop(now_s)

    def _begin(self, blueprint: Blueprint, run: str) -> Recorder:
        self._close("the observer began a new run", self._joined_s)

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
        run_before, out = self.run, super()._greet(hello, now_s)
        if self.recorder and self.run != run_before:
            self._joined_s, self.recorder.gathered = now_s, {} if under_way else None
            early, self.requests_for_the_start = self.requests_for_the_start, []
            out = [*(replace(each, run=self.run) for each in early), *out]
        elif not self.run and under_way and hello.role not in self.peers:
            self.log.warning("a run has ended before we came. Start it with --wait-for-monitor")
        has_room = hello.node in self._rejected_by or len(self._rejected_by) < 1000
        if hello.run == self.run and has_room:
            self._rejected_by[hello.node] = hello.rejected
        return out

    def _hear_of_failure(self, farewell: Hello) -> None:
        """Quit with an observer that has quit before its run began, since none will come."""
        is_final = farewell.role == "observer" and farewell.lasting and self.state == "waiting"
        if self.only_new_runs:  # the launcher names its children's failures itself
            return
        if is_final and not self.forever:
            self.fail(InputError(f"the observer has quit: {farewell.failure}"))
        else:
            super()._hear_of_failure(farewell)

    def _end(self, outcome: Outcome, now_s: float) -> None:
        self._ended_s = now_s

    def _handle(self, message: Message, now_s: float) -> list[Message]:
        out = super()._handle(message, now_s)
        if isinstance(message, Rows):
            self._failures.heard(message)
        return out

    def _chores(self, now_s: float) -> list[Message]:
        recorder, heard_s = self.recorder, self.heard_until_s(now_s)
        if recorder and heard_s > self._joined_s + _GATHERING_S:
            self._stop_gathering(recorder, now_s)
        if recorder and recorder.recording and not (recorder.closed or self.outcome):
            for failure in self._failures.take(self.peers, heard_s):
                recorder.recording.note_failure(failure)
        if self.outcome and recorder and not recorder.closed:
            # A node's last telemetry comes before the heartbeat that says it is done.
            states = {peer.hello.state for peer in self.peers.values()}
            is_all_here = states <= {"done", "gone"} and recorder.gathered is None
            # Writing the report can hold all else up for seconds, so a page hears of a fall first.
            must_tell = self.outcome.verdict == "diverged" and now_s < self.watched_until_s
            has_waited = not must_tell or now_s - self._ended_s >= PAGE_HEARS_S
            if (is_all_here and has_waited) or heard_s - self._ended_s > SILENCE_S:
                self._close("", now_s)
                super()._end(self.outcome, now_s)
        return super()._chores(now_s)

    def _stop_gathering(self, recorder: Recorder, now_s: float) -> None:
        for reason in recorder.stop_gathering():
            self.reject(reason, now_s)

    def _close(self, cause: str, now_s: float) -> None:
        """Finish the run's record and report. `cause` is why, if the observer gave no outcome."""
        recorder = self.recorder
        if recorder is None or recorder.closed:
            return
        self._stop_gathering(recorder, now_s)
        recorder.closed = True
        if recorder.recording is None and (not self.outcome or self.outcome.verdict == "stopped"):
            return
        recording = recorder.opened()
        observer = self.peers.get("observer")
        vanished = observer is not None and observer.hello.state == "gone"
        outcome = self.outcome or Outcome(
            verdict="stopped",
            steps=recorder.observer_step,
            elapsed_s=0.0,
            cause="the observer vanished" if vanished else cause,
        )
        rejected = self.rejected + sum(self._rejected_by.values())
        lost_touch = bool(self.failure) and not (self.outcome or vanished)
        self.summary, _ = recording.close(outcome, rejected, loses_plant, lost_touch)
        if recording.folder:
            write_report([recording.folder], check=repeats)
        for listener in self.on_close:
            listener(self.summary, recording)
