"""The channel's part in one run. Does no I/O."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import asdict

from treeloop.channel.carrier import Fate, carrier_of
from treeloop.common.arrays import from_bytes, to_bytes
from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MERGED_STEPS, TICKS
from treeloop.common.links.arrival import Inbox
from treeloop.common.links.directions import ack_passage
from treeloop.common.links.transit import Transit
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.follower import Stage
from treeloop.common.protocol.messages import (
    Ack,
    AckStep,
    Coded,
    CodedStep,
    Command,
    Feedback,
    LinkState,
    Message,
    Order,
    Packet,
    Received,
    together,
)

_UNCHANGED = LinkState()
_NOTHING_SENT = Fate(0, 0, ())
_AWAITED_ORDERS = 1024
# A frame on its way: its step, its packet unless a threshold kept that back, and its header.
_Sent = tuple[int, Packet | None, tuple[int, ...]]


class _Due(NamedTuple):
    steps: tuple[int, ...] = ()  # none if the command is lost
    tick: int | None = None


class Channel(Stage):
    """Answers each coded frame with whatever arrives at that step, if anything.

    Frames that are taken together share one answer, which keeps what arrived at each step apart.
    """

    def __init__(self, blueprint: Blueprint, run: str) -> None:
        super().__init__("channel", blueprint, run)
        scenario, self._n = blueprint.scenario, blueprint.n
        draws = scenario.seed, blueprint.skipped_steps
        self._forward = carrier_of(blueprint.forward, *draws)
        self._commands = carrier_of(blueprint.commands, *draws) if blueprint.commands else None
        self._loses_headers = blueprint.loses_headers
        feedback, self._every = scenario.feedback, blueprint.every
        self._acks = Transit(
            feedback, scenario.seed, "feedback", ack_passage(scenario), feedback.loss
        )
        self._link = _UNCHANGED
        self._floor_has_commands = blueprint.floor_has_commands
        self._checks_packets = blueprint.code_traits.sends_floats
        self._in_flight: dict[int, list[_Sent]] = {}
        self._arrived: tuple[Packet, ...] = ()
        self._heard: tuple[int, tuple[int, ...]] = (-1, ())  # the newest header that arrived
        self._passed = -1  # the newest step that arrived, or would have if it had been sent
        self._due = OrderedDict[int, _Due]()  # of each step's command
        self._inbox = Inbox(blueprint.usual_ticks.law) if blueprint.acts_on_arrival else None
        self._in_the_inbox: dict[int, _Sent] = {}
        self._law_tick: int | None = None  # of the newest step
        # By the step at which a command arrives: the newest step that it rests on.
        self._news_in_flight: dict[int, int] = {}
        self._news = -1
        self._unanswered: CodedStep | None = None  # the newest
        self._arrivals: list[tuple[Packet, ...]] = []  # at each step without an answer

    def take(self, message: Message, now_s: float) -> list[Message]:
        if isinstance(message, Coded):
            return self._carry(message, now_s)
        if isinstance(message, Ack):
            return together([self._carry_back(ack) for ack in (*message.earlier, message)])
        if isinstance(message, Order):
            return [self._carry_order(message)]
        raise Rejected(f"a {message.kind} message at the channel")

    def _carry(self, message: Coded, now_s: float) -> list[Message]:
        frames = (*message.earlier, message)
        self._pacing.check(frames[0].step, frames[0].attempt, now_s)
        for step, frame in enumerate(frames, frames[0].step):
            fits = len(frame.bits) == (self._n + 7) // 8 and not from_bytes(frame.bits) >> self._n
            if not (fits and frame.base * self._every <= frame.step == step):
                raise Rejected("a coded frame that does not fit the code")
        out: list[Message] = []
        for frame in frames:
            if self._unanswered and not self._joins(self._unanswered, frame):
                out += self.answer()
            if frame.step > self._pacing.step:
                out += self._transmit(frame, from_bytes(frame.bits))
            self._pacing.accept(frame, now_s)
            self._unanswered = frame
            self._arrivals.append(self._arrived)
        return out

    def _joins(self, before: CodedStep, frame: CodedStep) -> bool:
        """Return whether two frames can share an answer. One that is sent again gets its own."""
        follows = frame.step == before.step + 1 and frame.epoch == before.epoch
        again = before.attempt or frame.attempt
        return follows and not again and len(self._arrivals) < MAX_MERGED_STEPS

    def answer(self) -> list[Message]:
        """Return one answer to all frames taken. The newest header says all that the others did."""
        frame, arrivals = self._unanswered, self._arrivals
        if frame is None:
            return []
        self._unanswered, self._arrivals = None, []
        received = Received(
            run=self._run,
            step=frame.step,
            epoch=frame.epoch,
            attempt=frame.attempt,
            applied=self._heard[1] if self._loses_headers else frame.applied,
            reported=max(0, self._heard[0]) if self._loses_headers else None,
            setpoint=frame.setpoint,
            packets=sum(arrivals, ()),
            earlier=tuple(map(len, arrivals[:-1])) if len(arrivals) > 1 else (),
            tick=self._law_tick,
        )
        return [received]

    def _transmit(self, frame: CodedStep, bits: int) -> list[Message]:
        """Put a step's bits on the link, note what arrives at this step, and report both."""
        step, n, link = frame.step, self._n, frame.link or _UNCHANGED
        self._link = link
        number, between = divmod(step, self._every)
        fate = (
            _NOTHING_SENT if between else self._forward.carry(step, bits, link.p, link.outage_until)
        )
        erased, flipped, packet = fate.erased, fate.flipped, None
        if frame.silent:
            erased = flipped = 0
        elif fate.arrivals:
            # A plain packet has a checksum, by which a flipped bit loses it as an erased one does.
            lost = erased | flipped if self._checks_packets else erased
            left, mask = to_bytes((bits ^ flipped) & ~lost, n), to_bytes(lost, n)
            packet = Packet(step=number, base=frame.base, bits=left, erased=mask, fresh=frame.fresh)
        self._put_on_its_way((step, packet, frame.applied), fate)
        arrived = []
        for sent, landed, applied in self._landing(step):
            self._passed = max(self._passed, sent)
            if landed is not None:
                arrived.append(landed)
                self._heard = (sent, applied) if sent > self._heard[0] else self._heard
        self._arrived = tuple(arrived)
        counts: list[float] = [erased.bit_count(), flipped.bit_count()]
        damage = to_bytes(erased, n) + to_bytes(flipped, n)
        return self._telemetry.add(step, counts, [self._news_age(step)], damage)

    def _put_on_its_way(self, sent: _Sent, fate: Fate) -> None:
        step, arrivals = sent[0], fate.arrivals
        if self._inbox and arrivals and not (fate.erased or fate.flipped):
            self._inbox.expect(step, fate.ticks)
            self._in_the_inbox[step] = sent
            return
        for arrival in arrivals:
            self._in_flight.setdefault(arrival, []).append(sent)

    def _landing(self, step: int) -> list[_Sent]:
        """Return the frames that count for this step."""
        landing: list[_Sent] = []
        for when in self._reached(self._in_flight, step):
            landing += self._in_flight.pop(when, ())
        if self._inbox:
            self._law_tick, steps = self._inbox.run_law(step)
            landing += map(self._in_the_inbox.pop, steps)
        return landing

    def _when_due(self, step: int, fate: Fate) -> _Due:
        if self._law_tick is None or not fate.arrivals:
            return _Due(fate.arrivals[:1])
        late, tick = divmod(self._law_tick + fate.ticks, TICKS)
        return _Due((step + late,), tick)

    def _reached(self, by_arrival: Mapping[int, object], step: int) -> list[int]:
        consecutive = step == self._pacing.step + 1
        return [step] if consecutive else sorted(when for when in by_arrival if when <= step)

    def _news_age(self, step: int) -> int:
        """Return the age of the newest packet that this step's input can rest on, for the floor.

        A command's fate is drawn here, before it is made, so that no draw depends on the host.
        """
        if self._pacing.step < 0:
            self._news = step - 1  # after a restart, for want of anything better
        if self._commands:
            link = self._link
            fate = self._commands.carry(step, 0, link.command_loss, link.command_outage_until)
            self._due[step] = self._when_due(step, fate)
            if len(self._due) > _AWAITED_ORDERS:
                self._due.popitem(last=False)
        if self._commands is None or self._floor_has_commands:
            self._news = max(self._news, self._passed)
            return step - self._news
        for due in self._due[step].steps:
            self._news_in_flight[due] = self._passed
        for when in self._reached(self._news_in_flight, step):
            self._news = max(self._news, self._news_in_flight.pop(when, -1))
        return step - self._news

    def _carry_order(self, order: Order) -> Command:
        if self._commands is None or order.step > self._pacing.step:
            raise Rejected("a command that this link does not expect")
        due, tick = self._due.get(order.step, _Due())
        if due:
            return Command(**{**asdict(order), "due": due, "tick": tick})
        # Says only that nothing comes, and what the observer needs in order to go on.
        kept = {key: getattr(order, key) for key in ("run", "step", "epoch", "ack_sent", "lost")}
        return Command(**kept, inputs=(), due=())

    def _carry_back(self, ack: AckStep) -> Feedback:
        if ack.step > self._pacing.step or ack.upto > ack.step + 1:
            raise Rejected("an ACK for steps that are not sent yet")
        due = self._acks.arrivals(ack.step) if self._link.acks else ()
        if not due:
            # Says only that nothing comes, which a lockstep observer needs in order to go on.
            return Feedback(run=self._run, step=ack.step)
        return Feedback(run=self._run, step=ack.step, upto=ack.upto, digest=ack.digest, due=due)
