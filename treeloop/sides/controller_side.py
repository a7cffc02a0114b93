"""`ControllerSide`: the controller's decoder, estimator and law, behind compact frames.

Whatever goes wrong has one remedy: it asks for a new session, which begins with a fresh start. That
serves a restart of either side, a decoder that has fallen too far behind, and step counts that have
drifted far apart. It keeps its session until the plant's side has granted the new one.
"""

import logging
import secrets
from bisect import bisect_right
from dataclasses import replace
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected, TreeloopError
from treeloop.common.files.text import excerpt
from treeloop.common.planning.checks import check_change
from treeloop.common.plant.targets import Course, target_of
from treeloop.common.protocol.frames import UNKNOWN, Command, Frame, Start
from treeloop.common.protocol.messages import NO_COMMAND, Fresh
from treeloop.common.scenario.other_forms import live_change_in_our_terms
from treeloop.common.scenario.schema import Change
from treeloop.controller.controller_end import NOT_FINITE, ControllerEnd, News
from treeloop.controller.inputs import Report
from treeloop.controller.steering import Steering
from treeloop.scenarios import Overrides, Source
from treeloop.sides.requests import Requests
from treeloop.sides.session import Session
from treeloop.sides.side import LATE, START_PACKETS, Side, least_patience
from treeloop.sides.start_filter import wide_covariance
from treeloop.sides.step_count import StepCount

_MOST_PACKETS_BEHIND = 64


class ControllerSide(Side):
    """The controller's end of a real link: frames in, and commands out.

    Pass whatever arrives to `receive`. Once a step, whether or not a frame has come, call `command`
    and send its bytes. Either side may be started first, or again, and the other follows.

    Args:
        scenario: the same as the `PlantSide`'s.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        key: the same as the `PlantSide`'s, and with the same default.

    Attributes:
        scenario: with every derived value.
        estimate: the state that the last command rests on, or None while no session runs.
        has_frame: whether the newest frame has come whole since the last command, so that the next
            need wait for nothing.
        sessions: how many it has begun. Each after the first is a fresh start.
        drops: how many frames were dropped, by cause: "unknown" (damaged, or of another key,
            scenario or run), "repeated" or "late".

    >>> import treeloop
    >>> plant_side, controller_side = treeloop.PlantSide("template"), ControllerSide("template")
    >>> frame = plant_side.measure([0.0])
    >>> [controller_side.receive(arrived) for arrived in (frame, frame, b"noise")]
    [True, False, False]
    >>> dict(controller_side.drops)
    {'repeated': 1, 'unknown': 1}
    """

    def __init__(
        self, scenario: Source, overrides: Overrides = None, *, key: bytes | str | None = None
    ) -> None:
        super().__init__(scenario, overrides, key)
        blueprint = self._blueprint
        self.estimate: Floats | None = None
        self.has_frame, self.sessions = False, 0
        self._limits = _in_single_precision(blueprint.model.input_range)
        self._end = self._new_end()  # a user's class that cannot be built fails now
        self._session: Session | None = None
        self._requests = Requests(self._format)
        self._probes = False  # whether the next command asks if the own plant is still there
        self._count = StepCount(self._frame_delays, self._command_delays[1])
        self._is_far_behind = False  # with decoding, even after the newest frame
        self._aimed: tuple[float, ...] | None = None
        changes = ((each.step, each.setpoint) for each in self.scenario.changes if each.setpoint)
        self._setpoints = [(0, None), *sorted(changes, key=itemgetter(0))]

    @property
    def step(self) -> int:
        """The plant's step that the next command is for, as far as this side can tell."""
        return self._count.step

    @property
    def lag(self) -> int:
        """How many of the newest packets were not decoded when the last command was made."""
        return self._end.decoder.lag

    def receive(self, frame: bytes) -> bool:
        """Take in a `frame` whenever one comes. Return whether it is of use.

        If it is not, it is counted in `drops`, unless it is empty.
        """
        return self._receive(frame)

    def command(self) -> bytes:
        """Return this step's command, which ends the step.

        It is empty until a first frame has come, and while this side waits for the plant's.
        """
        self.has_frame = False
        command, self._probes = self._next_command(), False
        return self._requests.sent_with(command)

    def aim(self, setpoint: ArrayLike) -> None:
        """Steer to the state `setpoint` from the next command on, in place of the scenario's.

        For a plant that is given as a transfer function, it is the output.
        """
        try:
            numbers = np.asarray(setpoint, np.float64).ravel().tolist()
            change = Change(step=0, setpoint=tuple(numbers))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"setpoint: must be finite numbers, got {excerpt(setpoint)}") from None
        change = live_change_in_our_terms(change, self.scenario.plant)
        check_change(self.scenario, self._blueprint.nominal, change, "")
        self._check_room_to_rest(change.setpoint)
        self._aimed = change.setpoint

    def _check_room_to_rest(self, setpoint: tuple[float, ...] | None) -> None:
        blueprint, sizes = self._blueprint, self._blueprint.datagrams
        course = Course.holding(target_of(blueprint.nominal, setpoint))
        needed = sizes.least_command(0, rests_at_zero=False)
        if course.resting_input(blueprint.model).any() and needed > sizes.limit:
            raise InputError(
                f"setpoint: commands must carry the input that holds it, which takes "
                f"channel.max_bytes ≥ {needed}"
            )

    # Frames

    def _take(self, data: bytes) -> None:
        frame, session = self._format.unpack_frame(data, self.step), self._session
        if session and self._is_of(session, data, frame):
            self._follow(session, frame)
        elif frame.caller is not None and self._verifies(data, frame, frame.caller):
            self._answer_call(frame, frame.caller)
        elif frame.start:
            self._take_granted(data)
        else:
            raise Rejected(UNKNOWN)

    def _is_of(self, session: Session, data: bytes, frame: Frame) -> bool:
        if session.joined is not None and frame.caller == session.joined:
            return self._verifies(data, frame, session.joined)
        if not self._verifies(data, frame, session.number):
            return False
        session.joined = None
        return True

    def _follow(self, session: Session, frame: Frame) -> None:
        """Use a frame of the session, and ask for a new one if it shows the need."""
        is_newest = frame.step >= session.newest.step
        if frame.step > session.heard:
            session.heard, self._probes = frame.step, False
            if self._requests.open and session.joined is None:
                self._requests.withdraw_from_strangers()
        if not self._can_follow(frame):
            if is_newest:
                self._ask_own_plant(session, frame)
            raise Rejected(UNKNOWN if is_newest else LATE)
        session.add(frame, self._format.span(frame.packet))
        if is_newest:
            self.has_frame = session.is_whole(frame)
            if self._end.is_blind or self._is_far_behind or not self._count.correct(frame):
                self._ask_own_plant(session, frame)

    def _can_follow(self, frame: Frame) -> bool:
        ahead = (frame.step - self.step) // self._blueprint.every
        if frame.is_broken or ahead > _MOST_PACKETS_BEHIND:
            return False
        return self._reported(frame) is not None

    def _ask_own_plant(self, session: Session, frame: Frame) -> None:
        number = session.number if frame.caller is None else frame.caller
        self._requests.answer(frame, number, is_own=session.joined is None)

    def _answer_call(self, frame: Frame, caller: int) -> None:
        """Join a plant that has just begun, or else ask it for a session, unless ours works."""
        session = self._session
        is_early = frame.step // self._blueprint.every <= START_PACKETS
        if session is None and frame.start and is_early:
            self._begin(caller ^ secrets.randbits(32), frame, frame.start, joined=caller)
            return
        has_missed_its_start = self._requests.has_asked_for(caller)
        if session and session.joined is None and not has_missed_its_start:
            calls = session.callers.count(caller, frame.step, self.step, session.heard)
            self._probes |= calls > 0
            if calls < least_patience(self._blueprint):
                raise Rejected(UNKNOWN)
        self._requests.answer(frame, caller, is_own=False)

    def _take_granted(self, data: bytes) -> None:
        """Begin the session that we asked for, if this is one of its first frames."""
        for asked in self._requests.open.values():
            frame = self._format.unpack_frame(data, asked.request.step)
            if frame.start and frame.start.packet > 0 and self._verifies(data, frame, asked.new):
                self._requests.clear()
                self._begin(asked.new, frame, frame.start, keeps_law=asked.request.is_own)
                return
        raise Rejected(UNKNOWN)

    def _begin(
        self,
        number: int,
        frame: Frame,
        start: Start,
        joined: int | None = None,
        keeps_law: bool = False,
    ) -> None:
        if self.sessions and not (keeps_law and self._session):
            self._end = self._new_end()
        if start.packet:
            self._start_afresh(start)
        self._session = session = Session(self._blueprint, number, start.packet)
        session.joined = joined
        self.sessions, self._is_far_behind = self.sessions + 1, False
        self._count.begin(frame.step)
        self._follow(session, frame)

    def _start_afresh(self, start: Start) -> None:
        """Set the decoder and the estimator to a start. One of plain packets leaves us to guess."""
        blueprint, end = self._blueprint, self._end
        delay, width = blueprint.model.input_delay, blueprint.model.inputs
        if start.state:
            inputs = list(np.reshape(start.inputs, (-1, width)))
            end.resume_afresh(Fresh(step=start.packet, mean=start.state), inputs[:delay])
            if end.steering.fallback == "hold":
                end.inputs.idle = inputs[-1]
            return
        step = start.packet * blueprint.every
        guess = Fresh(step=start.packet, mean=tuple(end.steering.wanted_state(step).tolist()))
        inputs = [end.resting_input(step)] * (delay + blueprint.every)
        end.resume_afresh(guess, inputs, wide_covariance(blueprint))

    def _reported(self, frame: Frame) -> Report | None:
        """Return the inputs that a frame newly confirms, or None if we never planned them."""
        inputs = self._end.inputs
        unreported = frame.step - inputs.known - len(frame.ages)
        older = [self._format.older_age(frame)] * unreported
        report = inputs.reported(frame.step, [*older, *frame.ages])
        if report is None and self._blueprint.plain_code:  # they were left out for want of room
            return inputs.reported(frame.step, [*[NO_COMMAND] * unreported, *frame.ages])
        return report

    # Commands

    def _new_end(self) -> ControllerEnd:
        scheme = self._blueprint.scheme
        no_flips = replace(scheme.decoder, flip_p=None)  # a frame comes unharmed, or not at all
        steering = Steering(self._blueprint)
        return ControllerEnd(replace(scheme, decoder=no_flips), steering, self._as_sent)

    def _next_command(self) -> bytes:
        if (session := self._session) is None:
            self._count.step += 1
            return b""
        if (step := self._count.advance(session.newest.step)) is None:
            return b""
        try:
            return self._format.pack_command(self._decide(session, step), session.number)
        except Rejected as cause:
            logging.getLogger("treeloop").warning("%s, so the controller starts afresh", cause)
            self._session, self.estimate = None, None
            return b""

    def _as_sent(self, plan: Floats) -> Floats:
        """Return the inputs as the 32-bit floats of a command, and still within their limits."""
        rounded = plan.astype(np.float32).reshape(-1, self._blueprint.model.inputs)
        within: Floats = np.minimum(np.maximum(rounded, self._limits[0]), self._limits[1])
        return within.ravel()

    @np.errstate(all="ignore")
    def _decide(self, session: Session, step: int) -> Command:
        """Return the command for a step, or raise `Rejected` with why the session cannot go on."""
        end, scheduled = self._end, bisect_right(self._setpoints, step, key=itemgetter(0)) - 1
        end.steering.aim(self._aimed or self._setpoints[scheduled][1])
        if (applied := self._reported(session.newest)) is None:
            raise Rejected("the actuator has applied an input that is no longer known here")
        end.take_inputs(applied, step)
        arrivals = session.take()
        try:
            estimate = end.estimate(News(step, arrivals))
        except TreeloopError:
            raise
        except (OverflowError, ValueError) as error:  # such as a prediction that overflows
            raise Rejected(f"the estimator has failed with '{error}'") from None
        if arrivals:
            undecoded = self.lag - (step - session.newest.step) // self._blueprint.every
            self._is_far_behind = undecoded > _MOST_PACKETS_BEHIND + self._blueprint.patience
        ack = end.acknowledge(step)
        if not estimate.is_finite or (inputs := end.plan(estimate, step)) is None:
            raise Rejected(NOT_FINITE)
        self.estimate = estimate.view.state[: self._blueprint.model.plant_states].copy()
        is_unconfirmed = session.joined is not None and step >= self._patience
        resting = tuple(end.resting_input(step).tolist())
        return Command(
            step=step,
            inputs=inputs,
            measured=end.measured,
            resting=resting if any(resting) else None,
            ack=ack[0] if ack else None,
            joins=None if session.joined is None else session.joined ^ session.number,
            probes=self._probes or is_unconfirmed,
        )


def _in_single_precision(limits: Floats | None) -> Floats:
    """Return the lowest and the highest 32-bit floats within each input's limits."""
    largest = float(np.finfo(np.float32).max)
    wanted = np.array([[-largest], [largest]]) if limits is None else limits.clip(-largest, largest)
    rounded, inwards = wanted.astype(np.float32), np.array([[largest], [-largest]], np.float32)
    is_outside = (rounded - wanted) * inwards < 0
    return np.where(is_outside, np.nextafter(rounded, inwards), rounded).astype(np.float64)
