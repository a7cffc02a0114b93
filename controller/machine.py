"""The controller's part in one run. Does no I/O."""

import logging
import math
import secrets
from itertools import accumulate, pairwise

import numpy as np

from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MERGED_STEPS, MAX_REPORTED_INPUTS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.follower import Stage
from treeloop.common.protocol.messages import (
    Ack,
    Command,
    Message,
    Order,
    Packet,
    Received,
    Rejoin,
    Resume,
    together,
)
from treeloop.controller import checkpoint
from treeloop.controller.code_check import CodeCheck
from treeloop.controller.controller_end import NOT_FINITE, ControllerEnd, Estimate, News
from treeloop.controller.steering import Steering

_REJOIN_S = 0.5
_CHECKPOINT_BYTES_PER_STEP = 1024
_LARGEST_CHECKPOINT_BYTES = 2**19


class Controller(Stage):
    """Connects a `ControllerEnd` to the emulator's messages. It sees only the channel's frames.

    When it is behind, the decoder and the filter still go through every step, so that lags, ACKs
    and rows are those of the link. Only the newest step gets a list, a plan and a command. A law
    that may keep state is moved on at every step.
    """

    def __init__(self, blueprint: Blueprint, run: str, *, is_live: bool = True) -> None:
        """Only one that `is_live` can be restarted, or meet an observer of another making."""
        super().__init__("controller", blueprint, run)
        self._blueprint = blueprint
        self.end = ControllerEnd(blueprint.scheme, Steering(blueprint, is_live))
        self._command_type = Command if blueprint.scenario.command is None else Order
        self._sends_symbols = blueprint.flips and blueprint.code_traits.has_memory
        self._waiting: list[News] = []
        self._answer: list[Message] = []
        self._checkpoint_step = 0.0 if is_live else math.inf
        self._code_check = CodeCheck(blueprint) if is_live else None
        self._epoch = 0
        self._tick: int | None = None  # of the newest frame
        self._token = ""  # of the pending request to rejoin
        self._rejoin_s = -math.inf
        self._rejoin_pause_s = _REJOIN_S if is_live else 0.0  # in memory, no time passes

    def take(self, message: Message, now_s: float) -> list[Message]:
        if isinstance(message, Received):
            return self._take_frame(message, now_s)
        if isinstance(message, Resume):
            return self._resume(message, now_s)
        raise Rejected(f"a {message.kind} message at the controller")

    def _take_frame(self, frame: Received, now_s: float) -> list[Message]:
        if frame.epoch < self._epoch:
            raise Rejected("a frame for an earlier controller")
        self._pacing.check(frame.first, frame.attempt, now_s)
        news = self._news_of(frame)
        until = frame.step if frame.reported is None else min(frame.reported, frame.step)
        applied = self.end.inputs.reported(until, frame.applied)
        if applied is None or frame.epoch != self._epoch or frame.first < self.end.inputs.known:
            return self._rejoin(now_s)
        self.end.steering.aim(frame.setpoint)
        again = frame.step == self._pacing.step
        self._pacing.accept(frame, now_s)
        if again and (self._waiting or self._answer):
            return [] if self._waiting else list(self._answer)
        self.end.take_inputs(applied, frame.step)
        self._waiting += news
        self._tick = frame.tick
        return self.answer() if len(self._waiting) >= MAX_MERGED_STEPS else []

    def _news_of(self, frame: Received) -> list[News]:
        packets = frame.packets
        if not frame.earlier:
            return [self._checked(frame.step, packets)]
        if frame.attempt or frame.first < 0 or sum(frame.earlier) > len(packets):
            raise Rejected("a frame that does not fit its earlier steps")
        bounds = pairwise((0, *accumulate(frame.earlier), len(packets)))
        return [
            self._checked(step, packets[i:j]) for step, (i, j) in enumerate(bounds, frame.first)
        ]

    def _checked(self, step: int, packets: tuple[Packet, ...]) -> News:
        blueprint, arrivals, newest = self._blueprint, [], None
        for p in packets:
            arrivals.append(
                checkpoint.checked_arrival(blueprint.scheme, step, p.step, p.base, p.bits, p.erased)
            )
            if fresh := p.fresh:
                if len(fresh.mean) != blueprint.model.states or fresh.step != p.base:
                    raise Rejected("a fresh start that does not fit its packet")
                newest = fresh if newest is None or fresh.step > newest.step else newest
        return News(step, arrivals, newest)

    def answer(self) -> list[Message]:
        """Decode the steps that are waiting, and return one command, the ACKs and the rows."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return []
        acks: list[Message] = []
        rows: list[Message] = []
        for news in waiting:
            steers = news is waiting[-1] or self.end.steering.law.has_state
            estimate, ack = self.end.estimate(news, steers), []
            if estimate.is_finite:
                rows += self._report(news.step, estimate)
                ack = self._acknowledge(news.step)
            if steers and news is not waiting[-1]:
                self.end.skip(estimate, news.step)
            acks += ack
        command = self._command(waiting[-1].step, estimate, bool(ack))
        self._answer = [command, *ack]
        return [command, *together(acks), *rows]

    def _acknowledge(self, step: int) -> list[Message]:
        offer = self.end.acknowledge(step)
        return [Ack(run=self._run, step=step, upto=offer[0], digest=offer[1])] if offer else []

    def _command(self, step: int, estimate: Estimate, ack_sent: bool) -> Command:
        """Return the command for a step, which also says if the plant or the code was lost."""
        end, blueprint = self.end, self._blueprint
        if self._code_check:
            self._code_check.look_at(end.decoder)
        inputs, resting = end.plan(estimate, step), tuple(end.resting_input(step).tolist())
        return self._command_type(
            run=self._run,
            step=step,
            epoch=self._epoch,
            inputs=inputs or (0.0,) * blueprint.model.inputs,
            ack_sent=ack_sent,
            checkpoint=None if end.is_blind else self._checkpoint(step),
            lost=None if inputs else NOT_FINITE,
            known=end.inputs.known if end.inputs.known < step else None,
            measured=end.measured if end.measured < step else None,
            afresh=tuple(estimate.belief.mean.tolist()) if end.is_blind and inputs else None,
            fallback=end.steering.fallback,
            resting=None if resting == blueprint.scheme.resting_input else resting,
            tick=self._tick,
        )

    def _report(self, step: int, estimate: Estimate) -> list[Message]:
        end, decoder, symbols = self.end, self.end.decoder, b""
        belief, changed = estimate.belief, estimate.changed
        # Only someone who knows the truth can tell the lag of a decoder of flips.
        if self._sends_symbols and not end.is_blind:
            changed, decided = end.decided_since(changed)
            symbols = np.array(decided, "<u4").tobytes()
        row = [decoder.lag, estimate.decode_s, decoder.paths_lost, decoder.paths_regained, changed]
        row += estimate.view.state.tolist() + belief.centre.tolist() + belief.size.tolist()
        row += belief.matrix.ravel().tolist()
        extra = [end.is_blind, max(0.0, step - end.inputs.known)]
        return self._telemetry.add(step, row, extra, symbols)

    # Restarts

    def _checkpoint(self, step: int) -> bytes | None:
        """Return a checkpoint, or None. Each command has one while they are small."""
        if step < self._checkpoint_step:
            return None
        packed = self.end.saved()
        pause = min(len(packed) // _CHECKPOINT_BYTES_PER_STEP, MAX_REPORTED_INPUTS)
        self._checkpoint_step = step + 1 + pause
        return packed if len(packed) <= _LARGEST_CHECKPOINT_BYTES else None

    def _rejoin(self, now_s: float) -> list[Message]:
        if now_s < self._rejoin_s + self._rejoin_pause_s:
            return []
        self._rejoin_s, self._token = now_s, secrets.token_hex(6)
        return [Rejoin(run=self._run, token=self._token)]

    def _resume(self, resume: Resume, now_s: float) -> list[Message]:
        if not self._token or resume.token != self._token:
            raise Rejected("an answer to no pending request to rejoin")
        model = self._blueprint.model
        if len(resume.inputs) % model.inputs:
            raise Rejected("inputs of the wrong size")
        later = list(np.array(resume.inputs).reshape(-1, model.inputs))
        if resume.afresh:
            self.end.resume_blind(resume.step, later)
        else:
            self.end.resume_saved(resume.checkpoint, resume.step, later)
        # These are of the epoch before, whose commands the observer would refuse.
        self._waiting, self._answer = [], []
        self._epoch, self._token = resume.epoch, ""
        self._pacing.expect(resume.step, now_s)
        if self._blueprint.scenario.controller.class_name and self._pacing.step < 0 < resume.step:
            logging.getLogger("treeloop.controller").warning(
                "controller.class starts anew at step %d: any state that it kept is lost",
                resume.step,
            )
        return []
