"""The observer's part in one run. Does no I/O."""

import heapq
import math
from collections.abc import Sequence
from operator import le

import numpy as np
from msgspec.structs import replace

from treeloop.common.arrays import to_bytes
from treeloop.common.errors import InputError, Rejected
from treeloop.common.limits import MAX_DELAY_STEPS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.checks import check_before_the_end
from treeloop.common.plant.takeovers import Takeover
from treeloop.common.protocol.messages import (
    Actuate,
    Coded,
    Command,
    Feedback,
    Measurement,
    Message,
    Outcome,
    Rejoin,
    Request,
    Resume,
    Sample,
    Verdict,
)
from treeloop.common.protocol.telemetry import Telemetry
from treeloop.observer.clock import Clock
from treeloop.observer.floats import FloatPacker
from treeloop.observer.outbox import Outbox
from treeloop.observer.plant import Plant
from treeloop.observer.plant_end import PlantEnd
from treeloop.observer.schedule import Schedule

RETRY_S = 1.0
ANOTHER_CODE = "the controller acknowledges other bits than were sent, as with another code.seed"
_LONGEST_FEEDBACK_STEPS = 3 * MAX_DELAY_STEPS


class Observer:
    """Connects the plant, its sensor and a `PlantEnd` to the emulator's messages.

    A step is measured, sent, and then ends: at its deadline in real time, or with its command in
    lockstep. The first `tick` starts the run.
    """

    def __init__(self, blueprint: Blueprint, run: str) -> None:
        self._blueprint = blueprint
        self._run = run
        self._lockstep = blueprint.lockstep
        self._state_limit = blueprint.state_limit.tolist()
        self._plant = None if blueprint.scenario.plant.external else Plant(blueprint)
        self.end = PlantEnd(blueprint.scheme, blueprint.scenario.clock.late)
        self._actuator, self._encoder = self.end.actuator, self.end.encoder
        self._telemetry = Telemetry("observer", run)
        self.schedule = Schedule(blueprint)
        self.outbox = Outbox()
        self.step = 0
        self.deadline_s = -math.inf
        self.progress_s = 0.0
        self.outcome: Outcome | None = None
        self.paused_s: float | None = None
        self._started_s: float | None = None
        self._clock = Clock(blueprint)
        self._frame: Coded | None = None  # None while an outside device is being asked
        self._sample = Sample(run=run, step=0, u=())
        self._measured: list[list[float]] = []
        self._latency_s = -1.0
        self._acks: list[tuple[int, int, bytes]] = []  # a heap of (due, upto, digest)
        self._awaits_feedback = False
        self._feedback_step = -1
        self._epoch = 0
        self._token = ""
        self._checkpoint: tuple[int, bytes | None] | None = (0, None)
        self._sends_symbols = blueprint.flips and not blueprint.plain_code
        self._pushed = False
        self._takeovers = blueprint.takeovers()
        self._within_step: list[Takeover] = []  # the inputs of the step that has just ended

    def tick(self, now_s: float) -> list[Message]:
        if now_s < self.deadline_s:
            return []
        if self._started_s is None:
            self._started_s = self._clock.origin_s = now_s
            return self._sense((), now_s)
        if self._frame is not None and (not self._lockstep or self._answered()):
            return self._end_step(now_s)
        return self.repeat(now_s)

    def repeat(self, now_s: float) -> list[Message]:
        """Send again what a peer has not answered."""
        if self.outcome or self.paused_s is not None or self._started_s is None:
            return []
        if self._lockstep or self._frame is None:
            self.deadline_s = now_s + RETRY_S
        if self._frame is None:
            return [self._sample]
        self._frame = replace(self._frame, attempt=self._frame.attempt + 1, epoch=self._epoch)
        return [*self.outbox.flush(), self._frame]

    def receive(self, message: Message, now_s: float) -> list[Message]:
        """Take in a message, and return what to send. In lockstep, a command ends the step."""
        if self.outcome is not None:
            return []
        if type(message) is Request:
            return self._obey(message, now_s)
        if self._started_s is None:
            raise Rejected(f"a {message.kind} message before the first step")
        if isinstance(message, Command):
            out = self._take_command(message, now_s)
            out += self.outbox.release(self._actuator.answered, now_s)
        elif isinstance(message, Feedback):
            out = self._take_feedback(message)
        elif isinstance(message, Rejoin):
            return self._resume(message, now_s)
        elif isinstance(message, Measurement):
            return self._take_measurement(message, now_s)
        else:
            raise Rejected(f"a {message.kind} message at the observer")
        if self._lockstep and self._answered() and self.paused_s is None and not self.outcome:
            out += self._end_step(now_s)
        return out

    def flush(self) -> list[Message]:
        return self.outbox.flush() + self._telemetry.flush()

    def finish(self, verdict: Verdict, cause: str, now_s: float) -> list[Message]:
        if self.outcome is None:
            started_s = now_s if self._started_s is None else self._started_s
            elapsed_s = max(0.0, (self.paused_s or now_s) - started_s)
            self.outcome = Outcome(
                verdict=verdict, steps=self.step, elapsed_s=elapsed_s, cause=cause[:300]
            )
            self.deadline_s = math.inf
        return self.flush()

    @property
    def doubts_the_code(self) -> bool:
        """Whether an ACK was wrong. Where no bits flip, a decoder of our code is never wrong."""
        return bool(self._encoder.wrong_acks) and not self._blueprint.flips

    def _diverge(self, cause: str, now_s: float) -> list[Message]:
        cause = f"{cause}; {ANOTHER_CODE}" if self.doubts_the_code else cause
        return self.finish("diverged", cause, now_s)

    # One step

    def _sense(self, u: tuple[float, ...], now_s: float) -> list[Message]:
        self.progress_s = now_s
        push = self.schedule.reach(self.step)
        if self._plant is None:
            self._frame, self._sample = None, Sample(run=self._run, step=self.step, u=u)
            return self.repeat(now_s)
        if self._within_step:
            self._plant.advance_through(self._within_step)
        elif u:
            self._plant.advance(self._actuator.driving(1))
        self._pushed, self._plant.load = push is not None, self.schedule.load
        if push is not None:
            self._plant.push(push)
        return self._send(self._plant.x, None, now_s)

    def _send(self, x: list[float] | None, y: list[float] | None, now_s: float) -> list[Message]:
        """Measure unless y is given, encode, and send. End the run if the plant is lost."""
        blueprint, step = self._blueprint, self.step
        cause = None if x is None else self._out_of_range(x)
        if y is None and self._plant is not None and not cause:
            y = self._plant.measure()
        if cause or y is None or not sum(map(abs, y)) < 1e100:
            return self._diverge(cause or "the measurement is not finite", now_s)
        between = step % blueprint.every > 0
        while self._acks and self._acks[0][0] <= step and not between:
            self._encoder.acknowledge(*heapq.heappop(self._acks)[1:])
        bits = self.end.encode(y, step)
        self._frame = Coded(
            run=self._run,
            step=step,
            epoch=self._epoch,
            applied=self._actuator.report(step),
            base=self._encoder.base,
            bits=to_bytes(bits, blueprint.n),
            link=self.schedule.link,
            setpoint=self.schedule.setpoint,
            fresh=self.end.fresh,
            silent=between or self.end.quantizer.silent,
        )
        self._measured = [x or [0.0] * blueprint.nominal.states, y, [x is not None]]
        self._latency_s = -1.0
        if step in self.schedule.pauses and self.paused_s is None:
            self.paused_s = now_s
        self._clock.sent(self.paused_s or now_s)
        self._set_deadline(now_s)
        return self.outbox.put(self._frame, self._actuator.answered, now_s)

    def _set_deadline(self, now_s: float) -> None:
        if self.paused_s is not None:
            self.deadline_s = math.inf
        elif not self._lockstep and self._frame is not None:
            self.deadline_s = self._clock.deadline_s(self.step, self._actuator.answered, now_s)
        else:
            self.deadline_s = now_s + (0.0 if self._answered() else RETRY_S)

    def _out_of_range(self, x: Sequence[float]) -> str | None:
        within = list(map(le, map(abs, x), self._state_limit))
        if all(within):
            return None
        i, plant = within.index(False), self._blueprint.scenario.plant
        if i >= len(plant.states):
            return f"{plant.states[0].name} grew without bound, so the plant was lost"
        name, limit = plant.state_names[i], self._state_limit[i]
        if math.isnan(x[i]):
            return f"{name} is not a number"
        given = ", plant.state_limit" if limit in (plant.state_limit or ()) else ""
        return f"|{name}| passed {limit:.3g}{given}, so the plant was lost"

    def _answered(self) -> bool:
        return self._actuator.has(self.step) and not self._awaits_feedback

    def _end_step(self, now_s: float) -> list[Message]:
        actuator, quantizer = self._actuator, self.end.quantizer
        self._deliver()
        u, age = actuator.apply(self.step)
        x, y, has_state = self._measured
        # In the order of `telemetry.layout` and `extra_layout`.
        row = [*x, *u, *self.end.fed_through(y, +1), *has_state]
        row += [self._encoder.memory, age, self._latency_s]
        extra = [*actuator.acting, quantizer.level, quantizer.escaped]
        extra += [actuator.missed(self.step, age), self._pushed, *self._pace(now_s)]
        if isinstance(quantizer, FloatPacker):
            extra += [quantizer.silent, quantizer.overflowed]
        extra += self._time_the_inputs(u, age)
        symbol = self.end.symbol.to_bytes(4, "little") if self._sends_symbols else b""
        rows = self._telemetry.add(self.step, row, extra, symbol)
        self.step += 1
        self._awaits_feedback = False
        if self.step == self._blueprint.steps:
            return rows + self.finish("completed", "", now_s)
        out = self._sense(u, now_s)
        return rows + out if self.outcome else out + rows

    def _time_the_inputs(self, u: tuple[float, ...], age: int) -> list[float]:
        """On arrival, find when the step's inputs act. Return what its row says of its command."""
        if self._takeovers is None:
            return []
        arrives, commanded = self._actuator.arrival(self.step, self._blueprint.command_delay)
        if self._actuator.missed(self.step, age):
            arrives = None  # also in a repeat of the run, where the host is on time
        inputs = np.array(commanded), np.array(u)
        self._within_step = self._takeovers.step(self.step, arrives, *inputs)
        return [-1 if arrives is None else arrives, *commanded]

    def _pace(self, now_s: float) -> tuple[float, float, float]:
        """Return the frames without an answer, the oldest one's wait, and the time given up."""
        unanswered = self.step - self._actuator.answered
        waited_s = self._clock.waited_s(unanswered - 1, now_s) if unanswered else self._latency_s
        return unanswered, waited_s, self._clock.take_given_up_s()

    # What arrives

    def _take_command(self, command: Command, now_s: float) -> list[Message]:
        """Hand a command to the actuator, and its input to an outside device if there is one."""
        if command.epoch != self._epoch:
            raise Rejected("a command of an earlier controller")
        if command.afresh is not None and len(command.afresh) != self._blueprint.model.states:
            raise Rejected("a fresh start of the wrong size")
        self._actuator.take(command, self.step if self._frame else self.step - 1)
        if command.lost is not None:
            return self._diverge(command.lost, now_s)
        self._deliver()
        if not self._lockstep and self._frame is not None:
            self._clock.heard(command.step < self.step, now_s)
            self._set_deadline(now_s)
        if command.step < self.step:
            return []
        self._latency_s = self._clock.waited_s(0, now_s)
        self._awaits_feedback = command.ack_sent and self._feedback_step < self.step
        if self._plant is not None:
            return []
        return [Actuate(run=self._run, step=self.step, u=self._actuator.input_for(self.step)[0])]

    def _deliver(self) -> None:
        for command in self._actuator.deliver(self.step):
            if command.checkpoint is not None:
                known = command.step if command.known is None else command.known
                self._checkpoint = (known, command.checkpoint)
            if command.afresh is not None:
                self.end.start_afresh(command.afresh)
                self._checkpoint = None

    def _take_feedback(self, message: Feedback) -> list[Message]:
        for feedback in (*message.earlier, message):
            if feedback.step > self.step or feedback.upto > feedback.step + 1:
                raise Rejected("an ACK for steps that are not sent yet")
            if feedback.step <= self._feedback_step:
                raise Rejected(f"the ACK of step {feedback.step} again")
            if any(due > feedback.step + _LONGEST_FEEDBACK_STEPS for due in feedback.due):
                raise Rejected("an ACK that is due in the far future")
            self._feedback_step = feedback.step
            self._awaits_feedback &= feedback.step < self.step
            for due in feedback.due:
                heapq.heappush(self._acks, (due, feedback.upto, feedback.digest))
        return []

    def _take_measurement(self, measurement: Measurement, now_s: float) -> list[Message]:
        model = self._blueprint.nominal
        x = None if measurement.x is None else list(measurement.x)
        if self._frame is not None or measurement.step != self.step:
            raise Rejected(f"a measurement for step {measurement.step}, at step {self.step}")
        if len(measurement.y) != model.outputs or (x is not None and len(x) != model.states):
            raise Rejected("a measurement of the wrong size")
        self._clock.wait_for_device(self.step, self.paused_s or now_s)
        return self._send(x, self.end.fed_through(measurement.y, -1), now_s)

    def _resume(self, rejoin: Rejoin, now_s: float) -> list[Message]:
        """Hand a restarted controller what the last one left with us."""
        if rejoin.token == self._token:
            raise Rejected("the same request to rejoin again")
        since, checkpoint = self._checkpoint or (0, None)
        inputs = self._actuator.last_inputs(self.step - since) if self._checkpoint else None
        afresh = inputs is None
        if inputs is None:  # it was away too long, and gets only what is yet to act on the plant
            inputs = self._actuator.last_inputs(self._blueprint.model.input_delay + 1) or ()
        self._actuator.restart(self.step)
        self._token, self._awaits_feedback = rejoin.token, False
        self._epoch += 1
        resume = Resume(
            run=self._run,
            token=rejoin.token,
            epoch=self._epoch,
            step=self.step,
            checkpoint=None if afresh else checkpoint,
            inputs=inputs,
            afresh=afresh,
        )
        return [resume, *self.repeat(now_s)]

    def _obey(self, request: Request, now_s: float) -> list[Message]:
        soonest = self.step if self._started_s is None else self.step + 1
        if request.step is not None:
            self._check_named_step(request.step, soonest)
            self._telemetry.changes += self.schedule.request((request, *request.more), request.step)
        elif request.action not in ("pause", "resume"):
            self._telemetry.changes += self.schedule.request([request], soonest)
        elif self._started_s is None:
            raise Rejected("a pause before the first step")
        elif request.action == "pause" and self.paused_s is None:
            self.paused_s, self.deadline_s = now_s, math.inf
        elif request.action == "resume" and self.paused_s is not None:
            self._clock.skip(now_s - self.paused_s)
            self._started_s += now_s - self.paused_s
            self.paused_s, self.progress_s = None, now_s
            self._set_deadline(now_s)
        return []

    def _check_named_step(self, step: int, soonest: int) -> None:
        if step < soonest:
            raise Rejected(
                f"step: {step:,} has passed, and the soonest is now {soonest:,}. Name it before "
                "the run begins, or have the loop pause ahead of it"
            )
        try:
            check_before_the_end(self._blueprint.scenario, step)
        except InputError as error:
            raise Rejected(str(error)) from None
