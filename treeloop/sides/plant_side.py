"""`PlantSide`: the observer's quantizer, encoder and actuator, behind compact frames."""

import math
import secrets
from collections import deque
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected, counted
from treeloop.common.files.text import excerpt
from treeloop.common.protocol.frames import (
    MOST_SILENT_STEPS,
    OUTAGE_FRAMES,
    STEP_WRAP,
    UNKNOWN,
    Command,
    Frame,
    Request,
    Start,
)
from treeloop.common.protocol.messages import Fresh
from treeloop.observer.plant_end import PlantEnd
from treeloop.observer.recent import RecentMeasurements
from treeloop.scenarios import Overrides, Source
from treeloop.sides.side import EARLY, LATE, MOST_SKEW_STEPS, REPEATED, Side
from treeloop.sides.split_frame import SplitFrame
from treeloop.sides.start_check import StartCheck

_LARGEST_MEASUREMENT = 1e50  # as for the numbers in a scenario
_ANSWERABLE_STEPS = 256  # beyond the scenario's delays, a request may answer so old a frame
_LATE_IN_A_ROW = 16  # fewer commands may be late by chance, and not by the controller's clock
# After so long without a timely command, the controller may have lost the session or the count.
_QUIET_STEPS = 16


class PlantSide(Side):
    """The sensor's and the actuator's end of a real link: measurements in, and inputs out.

    At each step call `measure` and send its bytes, pass whatever arrives to `receive`, and then
    call `actuate`. It has no socket, thread or clock. Frames are checked for damage, but they are
    not authenticated.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`. The
            `ControllerSide` needs the same.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.

    Attributes:
        scenario: with every derived value.
        step: the number of the step under way, from 0.
        command_age: how many steps before the last input its command was made, or −1 for none.
        drops: how many commands were dropped, by cause: "unknown" (damaged, or of another scenario
            or run), "repeated", "late" or "early".

    >>> import treeloop
    >>> plant_side, controller_side = PlantSide("template"), treeloop.ControllerSide("template")
    >>> controller_side.receive(plant_side.measure([0.0]))
    True
    >>> plant_side.receive(controller_side.command())
    True
    >>> plant_side.actuate().shape, plant_side.command_age
    ((1,), 0)
    """

    def __init__(self, scenario: Source, overrides: Overrides = None) -> None:
        super().__init__(scenario, overrides)
        blueprint = self._blueprint
        self.step, self.command_age = 0, -1
        self._end, self._recent = PlantEnd(blueprint.scheme), RecentMeasurements(blueprint)
        self._every, self._outputs = blueprint.every, blueprint.model.outputs
        self._has_packets = self.scenario.channel.packet_bits is not None
        self._has_measured = False
        self._run = self._session = secrets.randbits(32)
        self._start: Start | None = Start(self._run)
        self._start_check = StartCheck(blueprint)
        self._asked_for: int | None = None  # the session that is to begin with a fresh start
        self._round_trip = self._frame_delays[1] + self._command_delays[1]
        self._sent = deque[tuple[int, bytes]](maxlen=_ANSWERABLE_STEPS + self._round_trip)
        self._outage_frames = OUTAGE_FRAMES + self._round_trip // self._every
        self._has_threshold = self.scenario.code.threshold is not None
        self._newest = -1  # the step of the command that the actuator follows
        self._commanded = -math.inf  # the step at which a timely command last came
        self._heard = -1  # and at which anything did
        self._held: dict[int, Command] = {}  # those that came before their step
        self._skew = 0
        self._lateness: list[int] = []  # of the newest commands, while all of them are late

    @property
    def has_command(self) -> bool:
        """Whether this step's own command has come, so that `actuate` need wait for nothing."""
        return self._newest == self.step or self.step in self._held

    def measure(self, y: ArrayLike) -> bytes:
        """Return this step's frame for the measurement `y`. It is empty if the step sends nothing.

        With a `plant.D`, `y` includes D times the input that acted in the step before.
        With `channel.packet_bits`, a frame also has `packets`, a list of bytes to send instead.
        """
        if self._has_measured:
            raise InputError(f"measure: step {self.step:,} has its measurement. Call actuate first")
        end, step = self._end, self.step
        measured = end.fed_through(self._checked(y), -1)
        self._has_measured, sends = True, step % self._every == 0
        driving = end.actuator.driving(1)
        if self._start_check.fails(measured, driving):
            self._leave_session()
        if sends and self._asked_for is not None:
            self._start_afresh(self._asked_for)
        self._recent.add(measured, driving)
        if sends and self._has_threshold and self._must_send():
            end.quantizer.send_next()
        bits = end.encode(measured, step)
        if not sends or end.quantizer.silent:
            return SplitFrame() if self._has_packets else b""
        ages = end.actuator.report(step)
        data = self._packed(
            Frame(step, bits, end.encoder.memory - 1, ages, self._skew, self._start)
        )
        self._skew = 0
        self._sent.append((step, data))
        return data

    def receive(self, command: bytes) -> bool:
        """Take in a `command` whenever one comes. Return whether it is of use.

        If it is not, it is counted in `drops`, unless it is empty.
        """
        return self._receive(command)

    def actuate(self) -> Floats:
        """Return the input to apply now, which ends the step.

        Without this step's command, it is what an earlier one predicted, or the fallback.
        """
        if not self._has_measured:
            raise InputError(f"actuate: step {self.step:,} has no measurement. Call measure first")
        if self._held and (command := self._held.pop(self.step, None)):
            self._follow(command)
        u, self.command_age = self._end.actuator.apply(self.step)
        self.step, self._has_measured = self.step + 1, False
        return np.array(u)

    def _checked(self, y: ArrayLike) -> list[float]:
        try:
            numbers: list[float] = np.asarray(y, np.float64).ravel().tolist()
        except (TypeError, ValueError, OverflowError):
            numbers = []
        if len(numbers) != self._outputs or not sum(map(abs, numbers)) < _LARGEST_MEASUREMENT:
            wanted = counted(self._outputs, "finite number")
            raise InputError(
                f"measure: y needs {wanted} below 1e50, one per output, got {excerpt(y)}. "
                "If a sensor has failed for a step, give its last reading again"
            )
        return numbers

    def _must_send(self) -> bool:
        """Return whether this step sends a frame whatever the threshold says.

        A controller can only answer a frame, so without one it could not find back to the session.
        """
        if self._start is not None:
            return True
        step, last_sent = self.step, self._sent[-1][0]
        if step - self._commanded > _QUIET_STEPS:
            # Where nothing comes at all, the commands may only be lost. A probe will do.
            return self._heard >= last_sent or step - last_sent >= _QUIET_STEPS
        is_awaited = step - last_sent <= self._round_trip
        return not is_awaited and step - self._end.actuator.confirmed >= MOST_SILENT_STEPS

    def _packed(self, frame: Frame) -> bytes:
        """Return a frame's bytes, or those of a short one that makes the controller start afresh.

        While no frame arrives, each has to report more inputs than the last. A link with a limit on
        their size might never pass one again.
        """
        session = self._session
        if self._is_in_outage() and self._format.is_too_long(frame.ages):
            # Its checksum is wrong on purpose, which makes a controller ask for a fresh start.
            frame, session = frame._replace(ages=(), start=None), session ^ 1
        if self._has_packets:
            return SplitFrame.of(self._format, frame, session)
        return self._format.pack_frame(frame, session)

    def _is_in_outage(self) -> bool:
        """Return whether the controller has confirmed none of the last frames before this one."""
        confirmed, count = self._end.actuator.confirmed, self._outage_frames
        return len(self._sent) >= count and self._sent[-count][0] > confirmed

    # Commands

    def _take(self, data: bytes) -> None:
        self._heard = self.step
        requests, data = self._format.split_requests(data)
        if not requests:
            self._take_command(data, awaits_frame=False)
            return
        # Until a frame tells it that it has joined, the controller asks again with each command.
        asks_again = any(each.session == self._session for each in requests)
        is_of_use = False
        for request in filter(self._is_for_us, requests):
            self._grant(request)
            is_of_use = True
        try:
            self._take_command(data, asks_again)
        except Rejected:
            if not is_of_use:
                raise

    def _take_command(self, data: bytes, awaits_frame: bool) -> None:
        command = self._format.unpack_command(data, self.step)
        made = command.step
        is_ours = self._format.belongs(data, command, self._session)
        if not is_ours or made - command.unconfirmed > self.step:
            raise Rejected(UNKNOWN)
        if made <= self._newest or made in self._held:
            raise Rejected(LATE if made < self._newest else REPEATED)
        self._start, age = None, self.step - made
        self._note_age(age)
        if -age > self._frame_delays[0] + MOST_SKEW_STEPS:
            raise Rejected(EARLY)
        if age <= self._command_delays[1] and not awaits_frame:
            self._commanded = self.step
        if age < 0:
            self._held[made] = command
        else:
            self._follow(command)

    def _follow(self, command: Command) -> None:
        made, inputs, unconfirmed, fallback, ack = command
        self._newest = made
        resting = tuple(self._resting_input(made).tolist())
        self._end.actuator.follow(made, inputs, made - unconfirmed, fallback, self.step, resting)
        if ack:
            self._end.encoder.acknowledge(*ack)

    def _note_age(self, age: int) -> None:
        """Have the next frame say so if commands come earlier or later than the scenario allows."""
        least, most = self._command_delays
        if age <= most:
            self._skew = min(0, age - least)
            self._lateness.clear()
            return
        self._lateness.append(age - most)
        if len(self._lateness) == _LATE_IN_A_ROW:
            self._skew, self._lateness = min(self._lateness), []

    # Sessions

    def _is_for_us(self, request: Request) -> bool:
        """Return whether a request answers one of this session's frames, and asks for another."""
        answered = (data for step, data in self._sent if step % STEP_WRAP == request.step)
        datagrams = (each for data in answered for each in (data, *getattr(data, "packets", ())))
        return request.session != self._session and request.echo in map(crc32, datagrams)

    def _grant(self, request: Request) -> None:
        if not request.joins:
            self._asked_for = request.session
        elif self._session == self._run:  # only the first controller that asks may join
            self._session, self._start = request.session, None

    def _leave_session(self) -> None:
        """Go on under a number that no controller knows, so that it asks for a fresh start."""
        self._session, self._start = secrets.randbits(32), None

    def _start_afresh(self, session: int) -> None:
        """Begin the session with this step's packet, unless the state is not yet known."""
        if (mean := self._recent.at_last_packet()) is None:
            return
        actuator, fresh = self._end.actuator, Fresh(step=self.step // self._every, mean=mean)
        inputs = actuator.last_inputs(self._blueprint.model.input_delay + self._every)
        assert inputs is not None
        self._end.start_afresh(mean)
        actuator.restart(self.step)
        self._session, self._start, self._asked_for = session, Start(self._run, fresh, inputs), None
        self._newest, self._commanded, self._skew = self.step - 1, -math.inf, 0
        for of_the_last_session in (self._sent, self._held, self._lateness):
            of_the_last_session.clear()
