"""The controller's part in one run. Does no I/O."""

import logging
import math
import secrets
from itertools import accumulate, pairwise
from time import perf_counter
from typing import NamedTuple

import numpy as np

from common.arrays import Floats
from common.errors import Rejected
from common.laws.law import Reading, View
from common.limits import MAX_MERGED_STEPS, MAX_REPORTED_INPUTS, MAX_STEP
from common.planning.blueprint import Blueprint
from common.protocol.follower import Stage
from common.protocol.messages import (
    Ack,
    Command,
    Fresh,
    Message,
    Order,
    Packet,
    Received,
    Rejoin,
    Resume,
    together,
)
from controller import checkpoint
from controller.code_check import CodeCheck
from controller.decoders.decoder import Arrival, Decoder, Past
from controller.decoders.idle import IdleDecoder
from controller.estimators.estimator import Estimator
from controller.filters.filter import Belief
from controller.inputs import InputLog
from controller.receiver import build_blind_receiver, build_receiver, filter_for
from controller.steering import Steering

_KEPT_WHILE_BLIND_PACKETS = 64  # of inputs, for a fresh start whose first packets are lost
_REJOIN_S = 0.5
_TOO_LARGE = 1e100
_CHECKPOINT_BYTES_PER_STEP = 1024
_LARGEST_CHECKPOINT_BYTES = 2**19


class _News(NamedTuple):
    """What arrived at one step."""

    step: int
    arrivals: list[Arrival]
    fresh: Fresh | None


class Controller(Stage):
    """Decoder, estimator and control law. It sees the channel's frames and nothing else.

    When it is behind, the decoder and the filter still go through every step, so that lags, ACKs
    and rows are those of the link. Only the newest step gets a list, a plan and a command. A law
    that may keep state is moved on at every step.

    The decoder and the filter count only the steps that send. Between two of those, the law acts on
    the model's prediction.
    """

    def __init__(self, blueprint: Blueprint, run: str, *, is_live: bool = True) -> None:
        """Only one that `is_live` can be restarted, or meet an observer of another making."""
        super().__init__("controller", blueprint, run)
        self._blueprint = blueprint
        self._steering = Steering(blueprint, is_live)
        self._reading = self._steering.first_reading()
        self._command_type = Command if blueprint.scenario.command is None else Order
        self._ack_period = blueprint.scenario.feedback.period
        self._max_lag, self._every = blueprint.max_lag, blueprint.every
        self._sends_symbols = blueprint.flips and blueprint.code_traits.has_memory
        self._waiting: list[_News] = []
        self._mistaken = MAX_STEP  # the earliest packet that was filtered with a wrong input
        self._revised = MAX_STEP  # the earliest with news since the last command
        self._checkpoint_step = 0.0 if is_live else math.inf
        self._code_check = CodeCheck(blueprint) if is_live else None
        self._epoch = 0
        self._token = ""  # of the pending request to rejoin
        self._rejoin_s = -math.inf
        self._holds_input = self._steering.fallback == "hold"
        self._inputs = InputLog(blueprint, self._holds_input)
        self._begin(Past(), filter_for(blueprint).initial())

    def _begin(self, past: Past, anchor: Belief) -> None:
        self._use(*build_receiver(self._blueprint, self._inputs.by_packet, past, anchor))

    def _go_blind(self, since: int, anchor: Belief) -> None:
        self._use(*build_blind_receiver(self._blueprint, self._inputs.by_packet, since, anchor))

    def _use(self, decoder: Decoder, estimator: Estimator) -> None:
        if before := getattr(self, "decoder", None):
            decoder.paths_lost, decoder.paths_regained = before.paths_lost, before.paths_regained
        self.decoder, self._estimator = decoder, estimator
        self._answer: list[Message] = []
        self._carried: list[Arrival] = []  # packets from a checkpoint
        self._reported_prefix = decoder.past.end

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
        applied = self._inputs.reported(until, frame.applied)
        if applied is None or frame.epoch != self._epoch or frame.first < self._inputs.known:
            return self._rejoin(now_s)
        self._steering.aim(frame.setpoint)
        again = frame.step == self._pacing.step
        self._pacing.accept(frame, now_s)
        if again and (self._waiting or self._answer):
            return [] if self._waiting else list(self._answer)
        mistaken = self._inputs.take(applied, frame.step)
        self._mistaken = min(self._mistaken, -(-mistaken // self._every))
        self._waiting += news
        return self.answer() if len(self._waiting) >= MAX_MERGED_STEPS else []

    def _news_of(self, frame: Received) -> list[_News]:
        packets = frame.packets
        if not frame.earlier:
            return [self._checked(frame.step, packets)]
        if frame.attempt or frame.first < 0 or sum(frame.earlier) > len(packets):
            raise Rejected("a frame that does not fit its earlier steps")
        bounds = pairwise((0, *accumulate(frame.earlier), len(packets)))
        return [
            self._checked(step, packets[i:j]) for step, (i, j) in enumerate(bounds, frame.first)
        ]

    def _checked(self, step: int, packets: tuple[Packet, ...]) -> _News:
        blueprint, arrivals, newest = self._blueprint, [], None
        for p in packets:
            arrivals.append(
                checkpoint.checked_arrival(blueprint, step, p.step, p.base, p.bits, p.erased)
            )
            if fresh := p.fresh:
                if len(fresh.mean) != blueprint.model.states or fresh.step != p.base:
                    raise Rejected("a fresh start that does not fit its packet")
                newest = fresh if newest is None or fresh.step > newest.step else newest
        return _News(step, arrivals, newest)

    def answer(self) -> list[Message]:
        """Decode the steps that are waiting, and return one command, the ACKs and the rows."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return []
        acks: list[Message] = []
        rows: list[Message] = []
        for news in waiting:
            steers = news is waiting[-1] or self._steering.law.has_state
            belief, changed, decode_s = self._decode(news, steers)
            now = self._inputs.moved_on(belief.mean, self.decoder.step * self._every, news.step)
            view = self._steering.view(news.step, now, self._reading)
            if finite := sum(map(abs, now.tolist())) < _TOO_LARGE:
                acted_on = belief if view.state is belief.mean else belief._replace(mean=view.state)
                rows += self._report(news.step, changed, acted_on, decode_s)
            if steers and news is not waiting[-1]:
                delayed, in_transit = self._inputs.on_their_way(news.step)
                self._steering.skip(view, news.step, delayed + in_transit)
            ack = self._acknowledge(news.step) if finite else []
            acks += ack
        command = self._command(waiting[-1].step, belief, view, finite, bool(ack))
        self._answer = [command, *ack]
        return [command, *together(acks), *rows]

    def _decode(self, news: _News, steers: bool) -> tuple[Belief, int, float]:
        """Return the belief at the newest packet's time, the earliest revised, and the seconds."""
        step, arrivals, fresh = news.step // self._every, news.arrivals, news.fresh
        has_inputs = fresh and self._inputs.oldest <= (fresh.step - 1) * self._every
        if fresh and has_inputs and fresh.step > self.decoder.past.start:
            filter_, mean = filter_for(self._blueprint), np.array(fresh.mean)
            anchor = filter_.afresh(self._estimator.anchor, mean, fresh.step - 1)
            self._begin(Past(fresh.step, fresh.step), anchor)
        started_s = perf_counter()
        self.decoder.heard, arrivals = self._inputs.known // self._every, self._carried + arrivals
        is_quiet = news.step % self._every and step == self.decoder.step and not arrivals
        changed = step + 1 if is_quiet else self.decoder.advance(step, arrivals)
        since, self._carried, self._mistaken = min(changed, self._mistaken), [], MAX_STEP
        self._revised = min(self._revised, since)
        self._estimator.reading = self._reading
        if steers:
            belief, self._revised = self._estimator.estimate(self._revised), MAX_STEP
        else:
            belief = self._estimator.follow(since)
        self._reading, decode_s = self._estimator.reading, perf_counter() - started_s
        if self.decoder.gave_up or self.decoder.lag > self._max_lag:
            self._go_blind(step + 1, belief)
        return belief, changed, decode_s

    def _acknowledge(self, step: int) -> list[Message]:
        due = self._ack_period and (step + 1) % self._ack_period == 0
        offer = self.decoder.acknowledge() if due else None
        return [Ack(run=self._run, step=step, upto=offer[0], digest=offer[1])] if offer else []

    def _command(
        self, step: int, belief: Belief, view: View, finite: bool, ack_sent: bool
    ) -> Command:
        """Return the command for a step, which also says if the plant or the code was lost."""
        decoder, blind = self.decoder, isinstance(self.decoder, IdleDecoder)
        plan = self._plan(view, step)
        inputs, lost = tuple(plan.tolist()), None
        if not (finite and sum(map(abs, inputs)) < _TOO_LARGE):
            lost, inputs = "the estimate or the input is no longer finite", (0.0,) * len(inputs)
        if self._code_check:
            self._code_check.look_at(decoder)
        decoder.forget()
        kept = self._blueprint.patience + _KEPT_WHILE_BLIND_PACKETS if blind else 0
        self._inputs.remember(step, plan, (decoder.past.end - 1 - kept) * self._every)
        return self._command_type.unchecked(
            run=self._run,
            step=step,
            epoch=self._epoch,
            inputs=inputs,
            ack_sent=ack_sent,
            checkpoint=None if blind else self._checkpoint(step),
            lost=lost,
            known=self._inputs.known if self._inputs.known < step else None,
            afresh=tuple(belief.mean.tolist()) if blind and not lost else None,
            fallback=self._steering.fallback,
        )

    def _plan(self, view: View, step: int) -> Floats:
        """Return a command's inputs. For the steps that it comes too late for, they are the old."""
        delayed, in_transit = self._inputs.on_their_way(step)
        plan = self._steering.plan(view, step, delayed + in_transit)
        return np.concatenate([*in_transit, plan]) if in_transit else plan

    def _report(self, step: int, changed: int, belief: Belief, decode_s: float) -> list[Message]:
        decoder, symbols, blind = self.decoder, b"", isinstance(self.decoder, IdleDecoder)
        # Only someone who knows the truth can tell the lag of a decoder of flips.
        if self._sends_symbols and not blind:
            changed = min(changed, self._reported_prefix)
            decided = [decoder.symbols[when] for when in range(changed, decoder.prefix)]
            symbols, self._reported_prefix = np.array(decided, "<u4").tobytes(), decoder.prefix
        row = [decoder.lag, decode_s, decoder.paths_lost, decoder.paths_regained, changed]
        mean, centre, size, matrix = belief
        row += mean.tolist() + centre.tolist() + size.tolist() + matrix.ravel().tolist()
        return self._telemetry.add(step, row, [blind, max(0, step - self._inputs.known)], symbols)

    # Restarts

    def _checkpoint(self, step: int) -> bytes | None:
        """Return a checkpoint, or None. Each command has one while they are small."""
        if step < self._checkpoint_step:
            return None
        steering = self._steering.saved(self._reading, self._inputs.last)
        anchor = self._estimator.anchor
        packed = checkpoint.pack(self.decoder, anchor, self._inputs, steering, self._every)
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
        model = self._blueprint.model
        if len(resume.inputs) % model.inputs:
            raise Rejected("inputs of the wrong size")
        later = list(np.array(resume.inputs).reshape(-1, model.inputs))
        (self._resume_blind if resume.afresh else self._resume_saved)(resume, later)
        self._waiting.clear()  # of the epoch before, whose commands the observer would refuse
        self._epoch, self._token = resume.epoch, ""
        self._pacing.expect(resume.step, now_s)
        if self._blueprint.scenario.controller.class_name and self._pacing.step < 0 < resume.step:
            logging.getLogger("treeloop.controller").warning(
                "controller.class starts anew at step %d: any state that it kept is lost",
                resume.step,
            )
        return []

    def _resume_saved(self, resume: Resume, later: list[Floats]) -> None:
        blueprint, initial = self._blueprint, filter_for(self._blueprint).initial()
        at_rest, steering = InputLog(blueprint, self._holds_input), self._steering
        unmoved = steering.saved(steering.first_reading(), at_rest.last)
        saved = checkpoint.Checkpoint(
            0, Past(), initial, at_rest.certain(0), [], {}, (0, 0), unmoved
        )
        if resume.checkpoint is not None:
            saved = checkpoint.unpack(resume.checkpoint, blueprint, saved)
        if len(later) != resume.step - saved.step:
            raise Rejected("inputs that do not reach from the checkpoint to now")
        self._reading, held = steering.restore(saved.steering)
        inputs, first = saved.inputs + later, max(0, saved.past.end - 1) * self._every
        self._inputs = InputLog(blueprint, self._holds_input, first, inputs)
        if self._holds_input and not inputs:
            self._inputs.last = held
        self._begin(saved.past, saved.anchor)
        self._carried, self.decoder.offers = saved.packets, saved.offers
        self.decoder.paths_lost, self.decoder.paths_regained = saved.path_counts

    def _resume_blind(self, resume: Resume, last: list[Floats]) -> None:
        """Go on knowing nothing of the plant, which is taken to be at its set point."""
        blueprint, filter_ = self._blueprint, filter_for(self._blueprint)
        if len(last) != blueprint.model.input_delay + 1 or not resume.step:
            raise Rejected("inputs that do not cover the plant's delay")
        newest, since = divmod(resume.step - 1, self._every)  # the last packet that was sent
        inputs = last[:1] * since + last
        self._inputs = InputLog(blueprint, self._holds_input, newest * self._every, inputs)
        wanted = self._steering.wanted_state(resume.step)
        anchor = filter_.afresh(filter_.initial(), wanted, newest)
        if self._reading:
            self._reading = Reading(newest, blueprint.model.C @ wanted, wanted)
        self._go_blind(newest + 1, anchor)
