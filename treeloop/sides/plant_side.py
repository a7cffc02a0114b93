"""`PlantSide`: the observer's quantizer, encoder and actuator, behind compact frames."""

import math
import secrets
from collections import deque
from functools import cached_property
from typing import Self
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Floats
from common.errors import InputError, Rejected, counted
from common.files.text import excerpt
from common.protocol.frames import STEP_WRAP, UNKNOWN, Command, Format, Frame, Request, Start
from common.protocol.messages import Fresh
from observer.plant_end import PlantEnd
from observer.recent import RecentMeasurements
from treeloop.scenarios import Overrides, Source
from treeloop.sides.side import EARLY, LATE, MOST_SKEW_STEPS, REPEATED, Side

_LARGEST_MEASUREMENT = 1e50  # as for the numbers in a scenario
_ANSWERABLE_STEPS = 256  # beyond the scenario's delays, a request may answer so old a frame
_LATE_IN_A_ROW = 16  # fewer commands may be late by chance, and not by the controller's clock
_QUIET_STEPS = 16  # after so long without a command, the controller may have lost the session


class SplitFrame(bytes):
    """A frame whose scenario cuts each step into packets. Send it whole, or send its `packets`."""

    _made_of: tuple[Format, Frame, int, int]

    @classmethod
    def of(cls, form: Format, frame: Frame, session: int, count: int) -> Self:
        whole = cls(form.pack_frame(frame, session))
        whole._made_of = form, frame, session, count
        return whole

    @cached_property
    def packets(self) -> list[bytes]:
        """Each has the whole header and its share of the bits, and so is of use on its own."""
        form, frame, session, count = self._made_of
        return [form.pack_frame(frame._replace(packet=i), session) for i in range(count)]

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return bytes, (bytes(self),)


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
    >>> plant_side.receive(controller_side.command())
    >>> plant_side.actuate().shape, plant_side.command_age
    ((1,), 0)
    """

    def __init__(self, scenario: Source, overrides: Overrides = None) -> None:
        super().__init__(scenario, overrides)
        blueprint = self._blueprint
        self.command_age = -1
        self._end, self._recent = PlantEnd(blueprint), RecentMeasurements(blueprint)
        self._every, self._outputs = blueprint.every, blueprint.model.outputs
        self._packets = 1 if blueprint.forward.damages_single_bits else blueprint.forward.packets
        self._has_measured = False
        self._run = self._session = secrets.randbits(32)
        self._start: Start | None = Start(self._run)
        self._may_be_joined = True  # whether a controller can follow from x0 on
        self._asked_for: int | None = None  # the session that is to begin with a fresh start
        round_trip = self._frame_delays[1] + self._command_delays[1]
        self._sent = deque[tuple[int, bytes]](maxlen=_ANSWERABLE_STEPS + round_trip)
        self._newest = -1  # of the session's commands
        self._commanded = -math.inf  # the step at which that one came
        self._held: dict[int, Command] = {}  # those that came before their step
        self._skew = 0
        self._lateness: list[int] = []  # of the newest commands, while all of them are late

    def measure(self, y: ArrayLike) -> bytes:
        """Return this step's frame for the measurement `y`. It is empty if the step sends nothing.

        With `channel.packet_bits`, a frame also has `packets`, a list of bytes to send instead.
        """
        if self._has_measured:
            raise InputError(f"measure: step {self.step:,} has its measurement. Call actuate first")
        end, step = self._end, self.step
        measured = end.fed_through(self._checked(y), -1)
        self._has_measured, sends = True, step % self._every == 0
        if step == 0:
            self._may_be_joined = not self._blueprint.has_set or self._fits_x0(measured)
        if sends and self._asked_for is not None:
            self._start_afresh(self._asked_for)
        self._recent.add(measured, end.actuator.driving(1))
        bits = end.encode(measured, step)
        # A controller can only answer a frame, so no threshold holds while it may be waiting.
        if not sends or (end.quantizer.silent and step - self._commanded <= _QUIET_STEPS):
            return b""
        ages = end.actuator.report(step)
        frame = Frame(step, bits, end.encoder.memory - 1, ages, self._skew, self._start)
        if self._packets > 1:
            data: bytes = SplitFrame.of(self._format, frame, self._session, self._packets)
        else:
            data = self._format.pack_frame(frame, self._session)
        self._skew = 0
        self._sent.append((step, data))
        return data

    def receive(self, command: bytes) -> None:
        """Take in a `command` whenever one comes. One that is of no use is dropped and counted."""
        self._receive(command)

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
                f"measure: y needs {wanted} below 1e50, one per output, got {excerpt(y)}"
            )
        return numbers

    # Commands

    def _take(self, data: bytes) -> None:
        requests, data = self._format.split_requests(data)
        granted = requests and [request for request in requests if self._grant(request)]
        try:
            self._take_command(data)
        except Rejected:
            if not granted:
                raise

    def _take_command(self, data: bytes) -> None:
        command = self._format.unpack_command(data, self.step)
        made = command.step
        is_ours = self._format.belongs(data, command, self._session)
        if not is_ours or made - command.unconfirmed > self.step:
            raise Rejected(UNKNOWN)
        if made <= self._newest:
            raise Rejected(REPEATED if made == self._newest else LATE)
        self._start, self._commanded = None, self.step
        self._note_age(self.step - made)
        if made > self.step + self._frame_delays[0] + MOST_SKEW_STEPS:
            raise Rejected(EARLY)
        self._newest = made
        if made > self.step:
            self._held[made] = command
        else:
            self._held.clear()
            self._follow(command)

    def _follow(self, command: Command) -> None:
        made, inputs, unconfirmed, fallback, ack = command
        self._end.actuator.follow(made, inputs, made - unconfirmed, fallback, self.step)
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

    def _fits_x0(self, y: list[float]) -> bool:
        """Return whether the first measurement is one that the scenario's start allows."""
        model = self._blueprint.model
        reach = np.abs(model.C) @ model.initial.bound + model.sensor_bound
        return bool((np.abs(y - model.C @ model.x0) <= reach * (1 + 1e-9)).all())

    def _grant(self, request: Request) -> bool:
        """Take up a request if it answers one of this session's frames, and return whether."""
        answered = (data for step, data in self._sent if step % STEP_WRAP == request.step)
        datagrams = (each for data in answered for each in (data, *getattr(data, "packets", ())))
        if request.session == self._session or request.echo not in map(crc32, datagrams):
            return False
        if not (request.joins and self._may_be_joined):
            self._asked_for = request.session
        elif self._session == self._run:
            self._session, self._start = request.session, None
        return True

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
