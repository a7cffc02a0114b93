"""`ControllerSide`: the controller's decoder, estimator and law, behind compact frames.

Whatever goes wrong has one remedy: it asks for a new session, and the plant's side starts afresh
from its own estimate of the state. That serves a restart of either side, a decoder that has fallen
too far behind, and step counts that have drifted far apart.
"""

import logging
import secrets
from bisect import bisect_right
from collections import deque
from operator import itemgetter
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected, TreeloopError
from treeloop.common.files.text import excerpt
from treeloop.common.planning.checks import check_change
from treeloop.common.protocol.frames import UNKNOWN, Command, Frame, Request, Start
from treeloop.common.scenario.other_forms import live_change_in_our_terms
from treeloop.common.scenario.schema import Change
from treeloop.controller.controller_end import NOT_FINITE, ControllerEnd, News
from treeloop.controller.inputs import Report
from treeloop.controller.steering import Steering
from treeloop.scenarios import Overrides, Source
from treeloop.sides.session import Session
from treeloop.sides.side import Side
from treeloop.sides.step_count import StepCount

# With more packets than these to make up for, a fresh start is quicker than decoding them.
_MOST_PACKETS_BEFORE_JOINING = 8
_MOST_PACKETS_BEHIND = 64
_KEPT_REQUESTS = 8


class ControllerSide(Side):
    """The controller's end of a real link: frames in, and commands out.

    Pass whatever arrives to `receive`. Once a step, whether or not a frame has come, call `command`
    and send its bytes. Either side may be started first, or again, and the other follows.

    Args:
        scenario: the same as the `PlantSide`'s.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.

    Attributes:
        scenario: with every derived value.
        estimate: the state that the last command rests on, or None while no session runs.
        has_frame: whether the newest frame has come whole since the last command, so that the next
            need wait for nothing.
        sessions: how many it has begun. Each after the first is a fresh start.
        drops: how many frames were dropped, by cause: "unknown" (damaged, or of another scenario
            or run), "repeated" or "late".

    >>> import treeloop
    >>> plant_side, controller_side = treeloop.PlantSide("template"), ControllerSide("template")
    >>> frame = plant_side.measure([0.0])
    >>> [controller_side.receive(arrived) for arrived in (frame, frame, b"noise")]
    [True, False, False]
    >>> dict(controller_side.drops)
    {'repeated': 1, 'unknown': 1}
    """

    def __init__(self, scenario: Source, overrides: Overrides = None) -> None:
        super().__init__(scenario, overrides)
        blueprint = self._blueprint
        self.estimate: Floats | None = None
        self.has_frame, self.sessions = False, 0
        self._limits = _in_single_precision(blueprint.model.input_range)
        self._end = self._new_end()  # a user's class that cannot be built fails now
        self._session: Session | None = None
        self._next_number = secrets.randbits(32)  # of the session that it asks for
        self._requests = deque[Request](maxlen=_KEPT_REQUESTS)  # for the frames it cannot follow
        self._turn = 0  # picks the one of those that is sent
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
        session, requests, self.has_frame = self._session, self._next_request(), False
        if session is None:
            self._count.step += 1
            return requests
        if session.joining:
            requests += self._format.pack_request(session.joining)
        if (step := self._count.advance(session.newest.step)) is None:
            return requests
        try:
            return requests + self._format.pack_command(self._decide(session, step), session.number)
        except Rejected as cause:
            logging.getLogger("treeloop").warning("%s, so the controller starts afresh", cause)
            self._session, self.estimate = None, None
            return requests

    def aim(self, setpoint: ArrayLike) -> None:
        """Steer to the state `setpoint` from the next command on, in place of the scenario's.

        For a plant that is given as a transfer function, it is the output.

        The plant's side is not told, so its resting input stays that of the scenario's set point.
        """
        try:
            numbers = np.asarray(setpoint, np.float64).ravel().tolist()
            change = Change(step=0, setpoint=tuple(numbers))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"setpoint: must be finite numbers, got {excerpt(setpoint)}") from None
        change = live_change_in_our_terms(change, self.scenario.plant)
        check_change(self.scenario, self._blueprint.nominal, change, "")
        self._aimed = change.setpoint

    # Frames

    def _take(self, data: bytes) -> None:
        frame = self._format.unpack_frame(data, self.step)
        session = self._session_of(frame, data)
        if session is None and (start := self._awaited_start(frame, data)):
            session = self._begin_session(start, frame.step)
        if session is None or self._reported(frame) is None:
            self._ask_afresh(frame, data)
            raise Rejected(UNKNOWN)
        is_newest = frame.step >= session.newest.step
        session.add(frame, self._format.span(frame.packet))
        if is_newest:
            self.has_frame = session.is_whole(frame)
            opens = frame.start is not None and frame.start.fresh is None
            session.joining = (
                Request(frame.step, crc32(data), session.number, True) if opens else None
            )
            if self._end.is_blind or self._is_far_behind or not self._count.correct(frame):
                self._ask_afresh(frame, data)

    def _session_of(self, frame: Frame, data: bytes) -> Session | None:
        """Return the running session if the frame is of it, and not far ahead of our count."""
        session, ahead = self._session, (frame.step - self.step) // self._blueprint.every
        if session is None or frame.start not in (None, session.start):
            return None
        is_ours = self._belongs(frame, data, session.number)
        return session if is_ours and ahead <= _MOST_PACKETS_BEHIND else None

    def _belongs(self, frame: Frame, data: bytes, number: int) -> bool:
        """Return whether a frame's checksum fits the session of this number.

        Until a controller has joined, the plant's side uses its run's number in place of that.
        """
        start = frame.start
        return self._format.belongs(data, frame, start.run if start and not start.fresh else number)

    def _awaited_start(self, frame: Frame, data: bytes) -> Start | None:
        """Return the frame's start if we asked for it, or have no session and a run begins."""
        start = frame.start
        if start is None or (self._session and not start.fresh):
            return None
        return start if self._belongs(frame, data, self._next_number) else None

    def _begin_session(self, start: Start, step: int) -> Session | None:
        """Begin and return a session that we hear of at `step`, unless it began too long ago."""
        # A join has a number of its own, since a fresh start may be under way with the other.
        number = secrets.randbits(32)
        if start.fresh:
            number, self._next_number = self._next_number, number
            self._requests.clear()
        session = Session(self._blueprint, number, start)
        if step // self._blueprint.every - session.first_packet > _MOST_PACKETS_BEFORE_JOINING:
            return None
        self._resume_from(start)
        self._session, self.sessions = session, self.sessions + 1
        self._count.begin(step)
        self._is_far_behind = False
        return session

    def _resume_from(self, start: Start) -> None:
        """Set the decoder and the estimator to a session's start. Within a run the law goes on."""
        if self.sessions and not (self._session and self._session.start.run == start.run):
            self._end = self._new_end()
        if start.fresh:
            inputs = np.reshape(start.inputs, (-1, self._blueprint.model.inputs))
            self._end.resume_afresh(start.fresh, list(inputs))

    def _ask_afresh(self, frame: Frame, data: bytes) -> None:
        self._requests.append(Request(frame.step, crc32(data), self._next_number, False))

    def _next_request(self) -> bytes:
        """Return one of this step's requests. They take turns, in case another plant sends too."""
        if not self._requests:
            return b""
        self._turn += 1
        request = self._requests[self._turn % len(self._requests)]
        self._requests.clear()
        return self._format.pack_request(request)

    def _reported(self, frame: Frame) -> Report | None:
        """Return the inputs that a frame newly confirms, or None if we never planned them."""
        inputs = self._end.inputs
        on_time = [self._blueprint.command_delay] * (frame.step - inputs.known - len(frame.ages))
        return inputs.reported(frame.step, [*on_time, *frame.ages])

    # Commands

    def _new_end(self) -> ControllerEnd:
        steering = Steering(self._blueprint)
        return ControllerEnd(self._blueprint.scheme, steering, self._as_sent, self._resting_input)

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
        return Command(step, inputs, step - end.inputs.known, end.steering.fallback, ack)


def _in_single_precision(limits: Floats | None) -> Floats:
    """Return the lowest and the highest 32-bit floats within each input's limits."""
    largest = float(np.finfo(np.float32).max)
    wanted = np.array([[-largest], [largest]]) if limits is None else limits.clip(-largest, largest)
    rounded, inwards = wanted.astype(np.float32), np.array([[largest], [-largest]], np.float32)
    is_outside = (rounded - wanted) * inwards < 0
    return np.where(is_outside, np.nextafter(rounded, inwards), rounded).astype(np.float64)
