"""`PlantSide`: the observer's quantizer, encoder and actuator, behind compact frames."""

import contextlib
import secrets
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected
from treeloop.common.planning.datagrams import REQUEST_BYTES
from treeloop.common.protocol.frames import UNKNOWN, Command, Frame, Request, Start, frame_memory
from treeloop.common.protocol.messages import NO_COMMAND
from treeloop.observer.actuator import Plan
from treeloop.observer.plant_end import PlantEnd
from treeloop.scenarios import Overrides, Source
from treeloop.sides.readings import Readings
from treeloop.sides.side import EARLY, LATE, MOST_SKEW_STEPS, REPEATED, START_PACKETS, Side
from treeloop.sides.split_frame import SplitFrame
from treeloop.sides.start_check import StartCheck
from treeloop.sides.start_filter import StartFilter

_ANSWERABLE_STEPS = 256  # beyond the scenario's delays, a request may answer so old a frame
_LATE_IN_A_ROW = 16  # fewer commands may be late by chance, and not by the controller's clock
_BRIDGED_PACKETS = 8  # without a reading, for which the sensor's prediction stands in


class PlantSide(Side):
    """The sensor's and the actuator's end of a real link: measurements in, and inputs out.

    At each step call `measure` and send its bytes, pass whatever arrives to `receive`, and then
    call `actuate`. It has no socket, thread or clock.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`. The
            `ControllerSide` needs the same.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        key: the secret that both sides share: 32 bytes, or their 64 hexadecimal digits. By default
            that of `TREELOOP_KEY`, or else of a file in the user's configuration folder, which is
            made on first use.

    Attributes:
        scenario: with every derived value.
        command_age: how many steps before the last input its command was made, or −1 for none.
        timed_out: whether the last input was the resting one because `controller.timeout_s` had
            run out, in either direction.
        drops: how many commands were dropped, by cause: "unknown" (damaged, or of another key,
            scenario or run), "repeated", "late" or "early".

    >>> import treeloop
    >>> plant_side, controller_side = PlantSide("template"), treeloop.ControllerSide("template")
    >>> controller_side.receive(plant_side.measure([0.0]))
    True
    >>> plant_side.receive(controller_side.command())
    True
    >>> plant_side.actuate().shape, plant_side.command_age
    ((1,), 0)
    """

    def __init__(
        self, scenario: Source, overrides: Overrides = None, *, key: bytes | str | None = None
    ) -> None:
        super().__init__(scenario, overrides, key)
        blueprint = self._blueprint
        self._step, self.command_age, self.timed_out = 0, NO_COMMAND, False
        code = replace(blueprint.scheme.code, encoder_memory=frame_memory(blueprint))
        self._end = PlantEnd(replace(blueprint.scheme, code=code))
        self._readings = Readings(blueprint)
        self._every, self._fallback = blueprint.every, blueprint.fallback
        self._round_trip = blueprint.links.round_trip[1]
        self._has_measured = False
        # The code
        self._start_filter = None if blueprint.plain_code else StartFilter(blueprint)
        self._start_check = StartCheck(blueprint)
        self._gap = 0  # the packets since the last reading
        self._is_broken = False  # until the next fresh start
        # The session
        self._session = secrets.randbits(32)
        self._start: Start | None = Start(0)
        self._calls_from = 0  # the step from which it counts as not working, unless a command comes
        self._request: Request | None = None  # to be granted with the next frame
        self._is_probed = False
        # Its commands
        self._newest = -1  # the step of the one that the actuator follows
        self._held: dict[int, Command] = {}  # those that came before their step
        self._skew = 0
        self._lateness: list[int] = []  # of the newest ones, while all of them are late

    @property
    def step(self) -> int:
        """The number of the step under way, from 0."""
        return self._step

    @property
    def has_command(self) -> bool:
        """Whether the command that is due has come, so that `actuate` need wait for nothing."""
        due = self.step - self._blueprint.command_delay
        return self._newest >= due or self.step in self._held

    def measure(self, y: ArrayLike | None) -> bytes:
        """Return this step's frame for the measurement `y`. It is empty if the step sends nothing.

        None means that there is no reading, and so does one that `plant.state_limit` rules out.
        With a `plant.D`, `y` includes D times the input that acted in the step before.
        With `channel.packet_bits`, a frame also has `packets`, a list of bytes to send instead.
        """
        if self._has_measured:
            raise InputError(f"measure: step {self.step:,} has its measurement. Call actuate first")
        end, reading = self._end, None
        if y is not None:
            reading = self._readings.possible(end.fed_through(self._readings.numbers(y), -1))
        self._has_measured = True
        if self._must_send():
            end.quantizer.send_next()
        bits = self._encode(reading)
        if reading is None or self.step % self._every or end.quantizer.silent:
            return SplitFrame() if self.scenario.channel.packet_bits else b""
        if self._request and (self._request.is_own or self._calls):
            self._start_afresh(self._session ^ self._request.random)
        self._request = None
        return self._frame(bits)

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
        actuator = self._end.actuator
        u, age = actuator.apply(self.step)
        self.timed_out = actuator.timed_out
        self.command_age = NO_COMMAND if self.timed_out else age
        self._step, self._has_measured = self.step + 1, False
        return np.array(u)

    # Frames

    @property
    def _calls(self) -> bool:
        """Whether no session works, so that any controller with the key may ask for one."""
        return self.step >= self._calls_from

    def _must_send(self) -> bool:
        """Return whether the controller needs a frame, whatever a threshold says."""
        is_call_due = self._calls and (self.step - self._calls_from) % self._patience == 0
        has_news = self._start or self._request or self._skew or self._is_broken
        return bool(is_call_due or has_news or self._is_probed)

    def _encode(self, reading: list[float] | None) -> int:
        end, step = self._end, self.step
        if self._start_check.fails(reading, end.actuator.driving(1)):
            self._is_broken = True
        if step % self._every == 0:
            self._gap = 0 if reading else self._gap + 1
            self._keep_track(reading)
        has_broken_code = self._is_broken and not self._blueprint.plain_code
        if has_broken_code or (self._gap > _BRIDGED_PACKETS and not reading):
            end.skip(step)
            return 0
        return end.encode(reading, step)

    def _keep_track(self, reading: list[float] | None) -> None:
        """Filter a packet's reading. A gap that is too long to bridge breaks a code.

        The paper's quantizer bridges none, since nothing would tell of a bin that it misplaces.
        """
        if self._start_filter is None:
            return
        self._start_filter.add(reading, self._end.actuator.driving(self._every))
        if self._gap > _BRIDGED_PACKETS:
            self._start_filter.reset()
        if self._gap > (0 if self._blueprint.is_modulo else _BRIDGED_PACKETS):
            self._is_broken = True

    def _frame(self, bits: int) -> bytes:
        end, start, calls = self._end, self._start, self._calls
        if self._is_broken or (calls and start and start.packet):
            start = None
        frame = Frame(
            step=self.step,
            bits=bits,
            memory=end.encoder.memory - 1,
            ages=() if self._is_broken else end.actuator.report(self.step),
            skew=0 if calls else self._skew,
            start=start,
            caller=self._session if calls else None,
            is_broken=self._is_broken,
        )
        frame, self._skew, self._is_probed = self._format.fitted(frame), 0, False
        if self.scenario.channel.packet_bits:
            return SplitFrame.of(self._format, frame, self._session)
        return self._format.pack_frame(frame, self._session)

    def _start_afresh(self, session: int) -> None:
        """Begin the session with this step's frame, unless it needs a state not yet known."""
        actuator, start = self._end.actuator, Start(self.step // self._every)
        if self._start_filter:
            if (state := self._start_filter.state()) is None:
                return
            inputs = actuator.last_inputs(self._blueprint.model.input_delay) or ()
            if self._fallback == "hold":
                inputs += actuator.idle
            start = Start(start.packet + 1, state, inputs)
            self._end.start_afresh(state)
        actuator.restart(self.step)
        self._session, self._start, self._is_broken = session, start, False
        self._calls_from = self.step + (START_PACKETS + 1) * self._every + self._round_trip
        self._newest, self._skew = self.step - 1, 0
        self._held.clear()
        self._lateness.clear()

    # Commands

    def _take(self, data: bytes) -> None:
        request = self._format.unpack_request(data, self.step)
        if request is None:
            self._take_command(data)
        elif self._may_be_granted(data[:REQUEST_BYTES], request):
            self._request = request
            with contextlib.suppress(Rejected):
                self._take_command(data[REQUEST_BYTES:])
        else:
            self._take_command(data[REQUEST_BYTES:])

    def _may_be_granted(self, data: bytes, request: Request) -> bool:
        """Return whether a request answers a recent frame, and would end no session that works."""
        is_recent = 0 <= self.step - request.step <= _ANSWERABLE_STEPS + self._round_trip
        is_ours = self._verifies(data, request, self._session)
        return is_ours and is_recent and (request.is_own or self._calls)

    def _take_command(self, data: bytes) -> None:
        command, session = self._format.unpack_command(data, self.step), self._session
        if self._start == Start(0):  # only the first controller that answers may join
            session ^= command.joins or 0
        made = command.step
        if not self._verifies(data, command, session) or command.measured > self.step:
            raise Rejected(UNKNOWN)
        if made <= self._newest or made in self._held:
            raise Rejected(LATE if made < self._newest else REPEATED)
        self._session, self._start, age = session, None, self.step - made
        if -age > self._frame_delays[0] + MOST_SKEW_STEPS:
            self._is_broken = True  # the controller has lost count of the steps
            raise Rejected(EARLY)
        self._calls_from = self.step + 1 + self._patience
        self._is_probed |= command.probes
        self._note_age(age)
        if age < 0:
            self._held[made] = command
        else:
            self._follow(command)

    def _follow(self, command: Command) -> None:
        inputs, width = command.inputs, self._blueprint.model.inputs
        if self._fallback != "predict":  # its last row stands for all later ones
            missing_rows = self.scenario.controller.horizon + 1 - len(inputs) // width
            inputs += inputs[-width:] * missing_rows
        plan = Plan(inputs, command.resting or (0.0,) * width, command.measured)
        self._newest = command.step
        self._end.actuator.follow(command.step, plan, command.measured, self._fallback, self.step)
        if command.ack is not None:
            self._end.encoder.forget_before(command.ack)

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
