"""The controller's part in one run. Does no I/O."""

import math
import secrets
from time import perf_counter

import numpy as np

from common.arrays import Floats
from common.errors import Rejected
from common.limits import MAX_REPORTED_INPUTS
from common.planning.blueprint import Blueprint
from common.protocol.messages import Ack, Command, Message, Received, Rejoin, Resume
from common.protocol.pacing import Pacing
from common.protocol.telemetry import Telemetry
from controller import checkpoint
from controller.decoders.decoder import Arrival, Past
from controller.filters.hypercuboid import Belief
from controller.law import Law
from controller.receiver import build_receiver, filter_for

_REJOIN_S = 0.5
_CHECKPOINT_BYTES_PER_STEP = 1024
_LARGEST_CHECKPOINT_BYTES = 2**19


class Controller:
    """Decoder, estimator and control law. It sees the channel's frames and nothing else."""

    def __init__(self, blueprint: Blueprint, run: str, *, checkpoints: bool = True) -> None:
        self._blueprint, self._run = blueprint, run
        self._law = Law(blueprint)
        self._ack_period = blueprint.scenario.feedback.period
        self._horizon = blueprint.scenario.controller.horizon
        self._max_lag = blueprint.max_lag
        self._sends_symbols = blueprint.flips and blueprint.is_tree
        self._pacing = Pacing(blueprint)
        self._telemetry = Telemetry("controller", run)
        self._checkpoint_step = 0.0 if checkpoints else math.inf
        self._epoch = 0
        self._token = ""  # of the pending request to rejoin
        self._rejoin_s = -math.inf
        self._begin(Past(), filter_for(blueprint).initial())
        self.flush = self._telemetry.flush
        self.expect = self._pacing.expect

    def _begin(self, past: Past, anchor: Belief) -> None:
        self._inputs: dict[int, Floats] = {}  # as applied, from the anchor's step on
        self._oldest_input = self._known = max(0, past.end - 1)
        self._plans: dict[int, Floats] = {}  # the commands that the actuator may still hold
        self._answer: list[Message] = []
        self._carried: list[Arrival] = []  # packets from a checkpoint
        self._reported_prefix = past.end
        self.decoder, self._estimator = build_receiver(self._blueprint, self._inputs, past, anchor)

    def receive(self, message: Message, now_s: float) -> list[Message]:
        if isinstance(message, Received):
            return self._take_frame(message, now_s)
        if isinstance(message, Resume):
            return self._resume(message, now_s)
        raise Rejected(f"a {message.kind} message at the controller")

    def _take_frame(self, frame: Received, now_s: float) -> list[Message]:
        if frame.epoch < self._epoch:
            raise Rejected("a frame for an earlier controller")
        self._pacing.check(frame, now_s)
        arrivals = [
            checkpoint.checked_arrival(
                self._blueprint, frame.step, p.step, p.base, p.bits, p.erased
            )
            for p in frame.packets
        ]
        applied = self._applied(frame) if frame.epoch == self._epoch else None
        if applied is None:
            return self._rejoin(now_s)
        again = frame.step == self._pacing.step and self._answer
        self._pacing.accept(frame, now_s)
        if again:
            return list(self._answer)
        self._inputs.update(enumerate(applied, self._known))
        self._known = frame.step
        return self._control(frame.step, arrivals)

    def _applied(self, frame: Received) -> list[Floats] | None:
        """The inputs since the last frame, or None if the report is beyond us."""
        count, width = frame.step - self._known, self._blueprint.model.inputs
        if not 0 <= count <= len(frame.applied):
            return None
        inputs = []
        for step, age in enumerate(frame.applied[len(frame.applied) - count :], self._known):
            if age < 0:
                inputs.append(np.zeros(width))
            elif step - age in self._plans and age <= self._horizon:
                inputs.append(self._plans[step - age][age * width : (age + 1) * width])
            else:
                return None
        return inputs

    def _control(self, step: int, arrivals: list[Arrival]) -> list[Message]:
        decoder, started_s = self.decoder, perf_counter()
        changed = decoder.advance(step, self._carried + arrivals)
        self._carried = []
        belief = self._estimator.estimate(changed)
        decode_s = perf_counter() - started_s
        plan = self._law.plan(belief.mean, step)
        inputs = tuple(plan.tolist())
        lost = decoder.gave_up
        if decoder.lag > self._max_lag:
            lost = f"the decoder fell more than {self._max_lag} steps behind"
        if not abs(max(inputs, key=abs) + sum(inputs)) < 1e100:
            lost, inputs = "the estimate or the input is no longer finite", (0.0,) * len(inputs)
        rows = [] if lost else self._report(step, changed, belief, decode_s)
        due = self._ack_period and (step + 1) % self._ack_period == 0
        offer = decoder.acknowledge() if due and not lost else None
        self._forget(step)
        self._plans[step] = plan
        command = Command(
            run=self._run,
            step=step,
            epoch=self._epoch,
            inputs=inputs,
            ack_sent=offer is not None,
            checkpoint=self._checkpoint(step),
            lost=lost,
        )
        self._answer = [command]
        if offer is not None:
            self._answer.append(Ack(run=self._run, step=step, upto=offer[0], digest=offer[1]))
        return self._answer + rows

    def _report(self, step: int, changed: int, belief: Belief, decode_s: float) -> list[Message]:
        decoder, symbols = self.decoder, b""
        if self._sends_symbols:  # only someone who knows the truth can tell this decoder's lag
            changed = min(changed, self._reported_prefix)
            decided = [decoder.symbols[when] for when in range(changed, decoder.prefix)]
            symbols, self._reported_prefix = np.array(decided, "<u4").tobytes(), decoder.prefix
        row = [decoder.lag, decode_s, decoder.paths_lost, decoder.paths_regained, changed]
        for array in belief:
            row += array.ravel().tolist()
        return self._telemetry.add(step, row, symbols)

    def _forget(self, step: int) -> None:
        self.decoder.forget()
        while self._oldest_input < self.decoder.past.end - 1:
            del self._inputs[self._oldest_input]
            self._oldest_input += 1
        while self._plans and next(iter(self._plans)) < step - self._horizon:
            del self._plans[next(iter(self._plans))]

    # Restarts

    def _checkpoint(self, step: int) -> bytes | None:
        """One with every command while they are small, and fewer as they grow."""
        if step < self._checkpoint_step:
            return None
        packed = checkpoint.pack(self.decoder, self._estimator.anchor, self._inputs)
        pause = min(len(packed) // _CHECKPOINT_BYTES_PER_STEP, MAX_REPORTED_INPUTS)
        self._checkpoint_step = step + 1 + pause
        return packed if len(packed) <= _LARGEST_CHECKPOINT_BYTES else None

    def _rejoin(self, now_s: float) -> list[Message]:
        if now_s < self._rejoin_s + _REJOIN_S:
            return []
        self._rejoin_s, self._token = now_s, secrets.token_hex(6)
        return [Rejoin(run=self._run, token=self._token)]

    def _resume(self, resume: Resume, now_s: float) -> list[Message]:
        if not self._token or resume.token != self._token:
            raise Rejected("an answer to no pending request to rejoin")
        blueprint, initial = self._blueprint, filter_for(self._blueprint).initial()
        saved = checkpoint.Checkpoint(0, Past(), initial, [], [], {}, (0, 0))
        if resume.checkpoint is not None:
            saved = checkpoint.unpack(resume.checkpoint, blueprint, initial)
        if len(resume.inputs) != (resume.step - saved.step) * blueprint.model.inputs:
            raise Rejected("inputs that do not reach from the checkpoint to now")
        self._begin(saved.past, saved.anchor)
        later = np.array(resume.inputs).reshape(-1, blueprint.model.inputs)
        self._inputs.update(enumerate([*saved.inputs, *later], self._known))
        self._known, self._carried = resume.step, saved.packets
        self.decoder.offers = saved.offers
        self.decoder.paths_lost, self.decoder.paths_regained = saved.path_counts
        self._epoch, self._token = resume.epoch, ""
        self._pacing.expect(resume.step, now_s)
        return []
