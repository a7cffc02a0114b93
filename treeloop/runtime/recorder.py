"""The monitor's part in one run: telemetry goes in, and a recording comes out."""

from collections.abc import Callable

from treeloop.common.errors import Rejected, RunError
from treeloop.common.protocol.follower import Machine
from treeloop.common.protocol.messages import Message, Role, Rows
from treeloop.records.recording import Recording

_FUTURE_STEPS = 50_000
_MOST_GATHERED = 4096  # batches: several times what three nodes keep


class Recorder(Machine):
    """Takes in the nodes' telemetry. Nothing is written before there is a row to write.

    If the run is under way, the nodes send their earlier telemetry once they have heard of us. That
    comes after some of the newest, so at first all is only gathered, and then taken in order.
    """

    def __init__(self, open_recording: Callable[[], Recording]) -> None:
        self._open = open_recording
        self.observer_step = 0
        self.gathered: dict[tuple[int, Role], Rows] | None = None  # by their first step
        self.recording: Recording | None = None
        self.closed = False

    def take(self, message: Message, now_s: float) -> list[Message]:
        """Record a node's telemetry. The monitor answers nothing."""
        if not isinstance(message, Rows):
            raise Rejected(f"a {message.kind} message at the monitor")
        if message.first > self.observer_step + _FUTURE_STEPS:
            raise Rejected(f"telemetry of step {message.first}, far ahead of the observer")
        if self.gathered is None:
            self._record(message)
        elif len(self.gathered) < _MOST_GATHERED:
            self.gathered[message.first, message.role] = message
        return []

    def stop_gathering(self) -> list[str]:
        """Record what was gathered, and return why any of it was dropped."""
        gathered, self.gathered, reasons = self.gathered or {}, None, []
        for key in sorted(gathered):
            try:
                self._record(gathered[key])
            except Rejected as reason:
                reasons.append(str(reason))
        return reasons

    def _record(self, rows: Rows) -> None:
        try:
            if not self.closed:
                self.opened().add(rows)
        except RunError:
            self.closed = True  # the file may end in half a row, and nothing must follow that
            raise

    def opened(self) -> Recording:
        self.recording = self.recording or self._open()
        return self.recording

    def expect(self, step: int, now_s: float) -> None:
        self.observer_step = step
