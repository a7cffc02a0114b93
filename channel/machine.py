"""The channel's part in one run. Does no I/O."""

from channel.models import build_model
from channel.transit import Transit
from common.arrays import from_bytes, to_bytes
from common.errors import Rejected
from common.planning.blueprint import Blueprint
from common.protocol.messages import Ack, Coded, Feedback, LinkState, Message, Packet, Received
from common.protocol.pacing import Pacing
from common.protocol.telemetry import Telemetry

_UNCHANGED = LinkState()


class Channel:
    """Answers every coded frame with a frame of whatever arrives at that step, if anything."""

    def __init__(self, blueprint: Blueprint, run: str) -> None:
        scenario = blueprint.scenario
        self._run, self._n = run, blueprint.n
        self._model = build_model(blueprint)
        self._forward = Transit(scenario.channel, scenario.seed, "transit")
        self._backward = Transit(
            scenario.feedback, scenario.seed, "feedback", scenario.feedback.loss
        )
        self._pacing = Pacing(blueprint)
        self._telemetry = Telemetry("channel", run)
        self._link = _UNCHANGED
        self._in_flight: dict[int, list[Packet]] = {}
        self._arrived: tuple[Packet, ...] = ()
        self.expect = self._pacing.expect
        self.flush = self._telemetry.flush

    def receive(self, message: Message, now_s: float) -> list[Message]:
        if isinstance(message, Coded):
            return self._carry(message, now_s)
        if isinstance(message, Ack):
            return [self._carry_back(message)]
        raise Rejected(f"a {message.kind} message at the channel")

    def _carry(self, frame: Coded, now_s: float) -> list[Message]:
        self._pacing.check(frame, now_s)
        bits = from_bytes(frame.bits)
        if len(frame.bits) != (self._n + 7) // 8 or bits >> self._n or frame.base > frame.step:
            raise Rejected("a coded frame that does not fit the code")
        rows = self._transmit(frame, bits) if frame.step > self._pacing.step else []
        self._pacing.accept(frame, now_s)
        received = Received(
            run=self._run,
            step=frame.step,
            epoch=frame.epoch,
            attempt=frame.attempt,
            applied=frame.applied,
            packets=self._arrived,
        )
        return [received, *rows]

    def _transmit(self, frame: Coded, bits: int) -> list[Message]:
        step, n, everything = frame.step, self._n, (1 << self._n) - 1
        self._link = frame.link or _UNCHANGED
        erased, flipped = self._model.damage(step, bits, self._link.p)
        arrivals = self._forward.arrivals(step)
        if not arrivals or step < self._link.outage_until:
            erased, flipped = everything, 0
        mask = to_bytes(erased, n)
        if erased != everything:
            left = to_bytes((bits ^ flipped) & ~erased, n)
            packet = Packet(step=step, base=frame.base, bits=left, erased=mask)
            for arrival in arrivals:
                self._in_flight.setdefault(arrival, []).append(packet)
        consecutive = step == self._pacing.step + 1
        due = [step] if consecutive else sorted(when for when in self._in_flight if when <= step)
        self._arrived = tuple(packet for when in due for packet in self._in_flight.pop(when, ()))
        counts: list[float] = [erased.bit_count(), flipped.bit_count()]
        return self._telemetry.add(step, counts, mask + to_bytes(flipped, n))

    def _carry_back(self, ack: Ack) -> Feedback:
        if ack.step > self._pacing.step or ack.upto > ack.step + 1:
            raise Rejected("an ACK for steps that are not sent yet")
        due = self._backward.arrivals(ack.step) if self._link.acks else ()
        if not due:
            # Says only that nothing comes, which a lockstep observer needs in order to go on.
            return Feedback(run=self._run, step=ack.step)
        return Feedback(run=self._run, step=ack.step, upto=ack.upto, digest=ack.digest, due=due)
