"""The controller's end of the link, whether MQTT or a real link carries its messages."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import Rejected
from treeloop.common.laws.law import Reading, View
from treeloop.common.limits import MAX_STEP
from treeloop.common.planning.scheme import Scheme
from treeloop.common.protocol.messages import Fresh
from treeloop.controller import checkpoint
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past
from treeloop.controller.decoders.idle import IdleDecoder
from treeloop.controller.estimators.estimator import Estimator
from treeloop.controller.filters.filter import Belief
from treeloop.controller.inputs import InputLog, Report
from treeloop.controller.receiver import build_receiver, filter_for
from treeloop.controller.steering import Steering

NOT_FINITE = "the estimate or the input is no longer finite"
_KEPT_WHILE_BLIND_PACKETS = 64  # of inputs, for a fresh start whose first packets are lost
_TOO_LARGE = 1e100


class News(NamedTuple):
    """What arrived at one step."""

    step: int
    arrivals: list[Arrival]
    fresh: Fresh | None = None


class Estimate(NamedTuple):
    """What the controller makes of the plant at one step."""

    belief: Belief  # at the newest packet's time
    view: View
    is_finite: bool
    changed: int  # the earliest packet with news
    decode_s: float


class ControllerEnd:
    """Decoder, estimator and law. Packets and reports of the inputs become planned inputs.

    The decoder and the filter count only the steps that send. Between two of those, the law acts on
    the model's prediction.
    """

    def __init__(
        self,
        scheme: Scheme,
        steering: Steering,
        as_sent: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """Where commands carry their inputs with fewer digits, `as_sent` rounds them to those."""
        self._scheme, self._as_sent = scheme, as_sent
        self.steering = steering
        self._reading = self.steering.first_reading()
        self._ack_period = scheme.ack_period
        self._max_lag, self._every = scheme.decoder.max_lag, scheme.every
        self._mistaken = MAX_STEP  # the earliest packet that was filtered with a wrong input
        self._revised = MAX_STEP  # the earliest with news since the last command
        self._new_log = partial(InputLog, scheme, steering.fallback, steering.lateness)
        self.inputs = self._new_log()
        self.measured = 0  # the step of the newest packet that was of any use
        self._begin(Past(), filter_for(scheme).initial())

    def _begin(self, past: Past, anchor: Belief) -> None:
        self._use(*build_receiver(self._scheme, self.inputs.by_packet, past, anchor))

    def _go_blind(self, since: int, anchor: Belief) -> None:
        scheme = self._scheme
        decoder = IdleDecoder(scheme.sent_code(), since, scheme.decoder.max_lag)
        self._use(decoder, Estimator(filter_for(scheme), decoder, self.inputs.by_packet, anchor))

    def _use(self, decoder: Decoder, estimator: Estimator) -> None:
        if before := getattr(self, "decoder", None):
            decoder.paths_lost, decoder.paths_regained = before.paths_lost, before.paths_regained
        self.decoder, self._estimator = decoder, estimator
        self.is_blind = isinstance(decoder, IdleDecoder)  # until the encoder starts afresh
        self._carried: list[Arrival] = []  # packets from a checkpoint
        self._told_prefix = decoder.past.end

    # One step

    def take_inputs(self, applied: Report, step: int) -> None:
        """Note the inputs that a header has reported, and assume the others before `step`."""
        mistaken = self.inputs.take(applied, step)
        self._mistaken = min(self._mistaken, -(-mistaken // self._every))

    def estimate(self, news: News, steers: bool = True) -> Estimate:
        """Decode and filter up to a step. Unless it `steers`, undecoded steps are not searched."""
        step, arrivals, fresh = news.step // self._every, news.arrivals, news.fresh
        for arrival in arrivals:
            if not (self._scheme.floats and arrival.erased):
                self.measured = max(self.measured, arrival.step * self._every)
        has_inputs = fresh and self.inputs.oldest <= (fresh.step - 1) * self._every
        if fresh and has_inputs and fresh.step > self.decoder.past.start:
            self._start_afresh(fresh, self._estimator.anchor)
        started_s = perf_counter()
        self.decoder.heard, arrivals = self.inputs.known // self._every, self._carried + arrivals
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
        now = self.inputs.moved_on(belief.mean, self.decoder.step * self._every, news.step)
        view = self.steering.view(news.step, now, self._reading)
        return Estimate(belief, view, sum(map(abs, now.tolist())) < _TOO_LARGE, changed, decode_s)

    def acknowledge(self, step: int) -> tuple[int, bytes] | None:
        """Return the `upto` and the digest of this step's ACK, or None if it has none."""
        due = self._ack_period and not self.is_blind and (step + 1) % self._ack_period == 0
        return self.decoder.acknowledge() if due else None

    def skip(self, estimate: Estimate, step: int) -> None:
        """Move the law on by a step that gets no command."""
        delayed, in_transit = self.inputs.on_their_way(step)
        if self._has_expired(step):
            self.steering.rest(step)
        else:
            self.steering.skip(estimate.view, step, delayed + in_transit)

    def _has_expired(self, step: int) -> bool:
        """Return whether the newest measurement is too old when this step's input acts."""
        return step + self.steering.lateness.least - self.measured >= self._scheme.timeout

    def resting_input(self, step: int) -> Floats:
        resting = self.steering.resting_input(step)
        return self._as_sent(resting) if self._as_sent else resting

    def plan(self, estimate: Estimate, step: int) -> tuple[float, ...] | None:
        """Return a command's inputs, or None if they are not finite. This ends the step.

        For the steps that the command comes too late for, they are the old ones.
        """
        delayed, in_transit = self.inputs.on_their_way(step)
        if self._has_expired(step):
            plan = self.steering.rest(step)
        else:
            plan = self.steering.plan(estimate.view, step, delayed + in_transit)
        if in_transit:
            room = (self._scheme.horizon + 1) * self._scheme.model.inputs
            plan = np.concatenate([*in_transit, plan])[:room]
        plan = self._as_sent(plan) if self._as_sent else plan
        self.decoder.forget()
        kept = self._scheme.decoder.patience + _KEPT_WHILE_BLIND_PACKETS if self.is_blind else 0
        needed_from = (self.decoder.past.end - 1 - kept) * self._every
        self.inputs.remember(step, plan, self.resting_input(step), needed_from)
        inputs = tuple(plan.tolist())
        return inputs if estimate.is_finite and sum(map(abs, inputs)) < _TOO_LARGE else None

    def decided_since(self, changed: int) -> tuple[int, list[int]]:
        """Return the first packet with news since the last call, and the symbols from there on."""
        first, decoder = min(changed, self._told_prefix), self.decoder
        self._told_prefix = decoder.prefix
        return first, [decoder.symbols[when] for when in range(first, decoder.prefix)]

    # Going on from elsewhere

    def _start_afresh(self, fresh: Fresh, before: Belief) -> None:
        anchor = filter_for(self._scheme).afresh(before, np.array(fresh.mean), fresh.step - 1)
        self._begin(Past(fresh.step, fresh.step), anchor)

    def resume_afresh(
        self, fresh: Fresh, inputs: list[Floats], covariance: Floats | None = None
    ) -> None:
        """Go on from a fresh start, given the inputs that act from the packet before it on.

        A state that is only guessed has a `covariance`.
        """
        self._know_only(fresh.step - 1, np.array(fresh.mean), inputs)
        before = filter_for(self._scheme).initial()
        if covariance is not None:
            before = before._replace(matrix=covariance)
        self._start_afresh(fresh, before)

    def resume_blind(self, step: int, last: list[Floats]) -> None:
        """Go on at `step` knowing nothing of the plant, which is taken to be at its set point."""
        if len(last) != self._scheme.model.input_delay + 1 or not step:
            raise Rejected("inputs that do not cover the plant's delay")
        newest, since = divmod(step - 1, self._every)  # the last packet that was sent
        filter_, wanted = filter_for(self._scheme), self.steering.wanted_state(step)
        self._know_only(newest, wanted, last[:1] * since + last)
        self._go_blind(newest + 1, filter_.afresh(filter_.initial(), wanted, newest))

    def _know_only(self, packet: int, state: Floats, inputs: list[Floats]) -> None:
        """Forget all but the state at one packet's time, and the inputs that act from then on."""
        self.inputs = self._new_log(packet * self._every, inputs)
        self.measured = packet * self._every
        if self._reading:
            self._reading = Reading(packet, self._scheme.model.C @ state, state)

    def saved(self) -> bytes:
        """Return a checkpoint, from which `resume_saved` goes on."""
        steering = self.steering.saved(self._reading, self.inputs.idle)
        anchor = self._estimator.anchor
        return checkpoint.pack(
            self.decoder, anchor, self.inputs, steering, self._every, self.measured
        )

    def resume_saved(self, packed: bytes | None, step: int, later: list[Floats]) -> None:
        """Go on at `step` from a checkpoint, or else from step 0, given the inputs since then."""
        scheme, initial = self._scheme, filter_for(self._scheme).initial()
        at_rest, steering = self._new_log(), self.steering
        unmoved = steering.saved(steering.first_reading(), at_rest.idle)
        saved = checkpoint.Checkpoint(
            0, 0, Past(), initial, at_rest.certain(0), [], {}, (0, 0), unmoved
        )
        if packed is not None:
            saved = checkpoint.unpack(packed, scheme, saved)
        if len(later) != step - saved.step:
            raise Rejected("inputs that do not reach from the checkpoint to now")
        self._reading, held = steering.restore(saved.steering)
        inputs, first = saved.inputs + later, max(0, saved.past.end - 1) * self._every
        self.inputs = self._new_log(first, inputs)
        if steering.fallback == "hold" and not inputs:
            self.inputs.idle = held
        self._begin(saved.past, saved.anchor)
        self.measured = saved.measured
        self._carried, self.decoder.offers = saved.packets, saved.offers
        self.decoder.paths_lost, self.decoder.paths_regained = saved.path_counts
