"""The compact frames and commands of a real link. `docs/protocol.md` specifies them.

Each ends in a checksum that also covers three numbers which are not sent: the scenario's key, the
session, and the whole step. So twelve bits of the step are enough, and whatever is damaged, of
another scenario or run, or taken for the wrong step, fails the one check.
"""

import math
import struct
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple, get_args
from zlib import crc32

from treeloop.common.arrays import from_bytes, to_bytes
from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_STEP, MAX_UNHEARD_STEPS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Fresh
from treeloop.common.scenario.schema import Fallback

STEP_WRAP = 4096
# A frame reports the inputs since the last one that was confirmed. These two keep that short.
MOST_SILENT_STEPS = 256  # then a frame is sent in spite of a threshold
OUTAGE_FRAMES = 16  # so many unconfirmed ones in a row are taken for an outage
UNKNOWN = "unknown"  # the cause of a drop: damaged, or of another scenario or run
_STEP_BITS, _HEAD_BYTES, _CHECK_BYTES = 12, 2, 4
_HAS_START, _HAS_MEMORY, _HAS_SKEW, _IS_PACKET = 1, 2, 4, 8  # the flags of a frame
# The flags of a command are the number of its fallback, and `_HAS_ACK`. A request's have the one
# number that no fallback has, and `_JOINS`.
_FALLBACKS: tuple[Fallback, ...] = get_args(Fallback)
_HAS_ACK = 4
_IS_REQUEST, _JOINS = 3, 4
_FRAME, _COMMAND, _REQUEST = range(3)
_UNSENT = struct.Struct("<BIIQ")  # the kind, the scenario's key, the session and the step
_REQUEST_BODY = struct.Struct("<HII")
_REQUEST_BYTES, _MOST_REQUESTS = _REQUEST_BODY.size + _CHECK_BYTES, 2
_ACK = struct.Struct("<I8s")
_LARGEST_STATE = 1e100
_MOST_AGE_BYTES = 64  # beyond those of a round trip. At 10% of commands lost, some 300 steps fit
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes that end in their own CRC-32


class Start(NamedTuple):
    """How a session began. Frames say so until a command of that session has come."""

    run: int  # a random number, which tells a restarted plant side from the one before
    fresh: Fresh | None = None  # None for the session that began at step 0
    inputs: tuple[float, ...] = ()  # those that act from the packet before `fresh` on


class Frame(NamedTuple):
    """From the plant's side, at each step that sends."""

    step: int
    bits: int
    memory: int  # how many earlier packets the bits encode
    ages: Sequence[int]  # of the inputs before `step`, oldest first. Older ones were on time
    skew: int = 0  # by how many steps the commands come late; negative if they come early
    start: Start | None = None
    packet: int | None = None  # which of the step's packets has arrived, unless it is all of them


class Command(NamedTuple):
    """From the controller's side, at each step."""

    step: int
    inputs: tuple[float, ...]
    unconfirmed: int  # how many of the inputs before `step` the controller has not been told of
    fallback: Fallback
    ack: tuple[int, bytes] | None = None  # the packet before which all are decoded, and the digest


class Request(NamedTuple):
    """Asks for a new session. It answers a frame, and so cannot be stale or meant for another."""

    step: int  # of that frame, modulo `STEP_WRAP`
    echo: int  # its CRC-32
    session: int
    joins: bool  # whether the controller can follow from step 0, and needs no fresh start


def _varint(number: int) -> bytes:
    """Return a number in groups of seven bits, the lowest first. The last byte is below 128."""
    return bytes((number,)) if number < 128 else bytes((number & 127 | 128,)) + _varint(number >> 7)


class _Reader:
    """Reads the fields between a frame's head and its checksum. Raises `Rejected` at a cut one."""

    def __init__(self, data: bytes) -> None:
        self._data, self._place, self._end = data, _HEAD_BYTES, len(data) - _CHECK_BYTES

    @property
    def has_more(self) -> bool:
        return self._place < self._end

    def take(self, count: int) -> bytes:
        self._place += count
        if self._place > self._end:
            raise Rejected(UNKNOWN)
        return self._data[self._place - count : self._place]

    def varint(self) -> int:
        number = 0
        for shift in range(0, MAX_STEP.bit_length(), 7):
            (byte,) = self.take(1)
            number |= (byte & 127) << shift
            if byte < 128:
                return number
        raise Rejected(UNKNOWN)

    def numbers(self, form: struct.Struct) -> tuple[float, ...]:
        numbers = form.unpack(self.take(form.size))
        if not sum(map(abs, numbers)) < _LARGEST_STATE:
            raise Rejected(UNKNOWN)
        return numbers


def _head(step: int, flags: int) -> int:
    return step % STEP_WRAP | flags << _STEP_BITS


def _step_near(near: int, head: int) -> int:
    """Return the step that fits a head and lies nearest to `near`."""
    lowest = max(0, near - STEP_WRAP // 2)
    return lowest + (head - lowest) % STEP_WRAP


def command_steps(blueprint: Blueprint) -> int:
    """Return for how many steps a command carries an input. The last stands for all later ones."""
    settings = blueprint.scenario.controller
    if settings.known_fallback in (None, "predict"):
        return settings.horizon + 1
    # Where each command is played once, its inputs are all the same from the first new one on.
    return blueprint.command_delay + 1


class Format:
    """Packs and unpacks for one scenario. What it unpacks is to be trusted once `belongs` holds."""

    def __init__(self, blueprint: Blueprint, key: int = 0) -> None:
        model, settings = blueprint.model, blueprint.scenario.controller
        self._key, self._n, self._every = key, blueprint.n, blueprint.every
        self._packet_bits, self._on_time = blueprint.channel.packet_bits, blueprint.command_delay
        forward, sent = blueprint.forward, command_steps(blueprint)
        self.packets = forward.packets if forward.loses_packets else 1  # of each frame
        self._width, self._repeats = model.inputs, settings.horizon + 1 - sent
        self._sent_numbers = sent * model.inputs
        self._command = struct.Struct(f"<HH{self._sent_numbers}f")
        commands = blueprint.commands
        round_trip = forward.lateness[1] + (commands.lateness[1] if commands else 0)
        self._most_age_bytes = _MOST_AGE_BYTES + 2 * round_trip
        self._state = struct.Struct(f"<{model.states}d")
        self._earlier = struct.Struct(f"<{(model.input_delay + blueprint.every) * model.inputs}f")

    def _sealed(self, body: bytes, kind: int, session: int, step: int) -> bytes:
        check = crc32(body, crc32(_UNSENT.pack(kind, self._key, session, step)))
        return body + check.to_bytes(_CHECK_BYTES, "little")

    def belongs(self, data: bytes, message: Frame | Command, session: int) -> bool:
        """Return whether `data`, which unpacked to `message`, is unharmed and of this session."""
        kind = _FRAME if isinstance(message, Frame) else _COMMAND
        return (
            crc32(data, crc32(_UNSENT.pack(kind, self._key, session, message.step))) == _CRC_RESIDUE
        )

    def span(self, packet: int | None) -> range:
        """Return which of a step's n bits one of its packets has. None stands for the whole."""
        if packet is None:
            return range(self._n)
        return range(self._n)[packet * self._packet_bits : (packet + 1) * self._packet_bits]

    # Frames

    def pack_frame(self, frame: Frame, session: int) -> bytes:
        """Return a frame's bytes. If it names a `packet`, they have only that one's bits."""
        step, bits, memory, ages, skew, start, packet = frame
        flags, fields, count = 0, b"", self._n
        if start:
            flags, fields = _HAS_START, self._pack_start(start, step)
        if memory:
            flags, fields = flags | _HAS_MEMORY, fields + _varint(memory)
        if skew:
            flags, fields = flags | _HAS_SKEW, fields + struct.pack("b", max(-127, min(skew, 127)))
        if packet is not None:
            span, flags, fields = self.span(packet), flags | _IS_PACKET, fields + _varint(packet)
            bits, count = bits >> span.start & (1 << len(span)) - 1, len(span)
        body = _head(step, flags).to_bytes(_HEAD_BYTES, "little") + fields + to_bytes(bits, count)
        if ages.count(self._on_time) < len(ages):
            body += self._pack_ages(ages)
        return self._sealed(body, _FRAME, session, step)

    def unpack_frame(self, data: bytes, near: int) -> Frame:
        """Return the frame that these bytes hold, whose step is taken to be `near` this one."""
        head, reader, start = from_bytes(data[:_HEAD_BYTES]), _Reader(data), None
        step, flags = _step_near(near, head), head >> _STEP_BITS
        if flags & _HAS_START:
            step = reader.varint() * STEP_WRAP + step % STEP_WRAP
            start = self._unpack_start(reader, step)
        memory = reader.varint() if flags & _HAS_MEMORY else 0
        (skew,) = struct.unpack("b", reader.take(1)) if flags & _HAS_SKEW else (0,)
        packet = reader.varint() if flags & _IS_PACKET else None
        span = self.span(packet)
        bits = from_bytes(reader.take((len(span) + 7) // 8))
        if not span or bits >> len(span):
            raise Rejected(UNKNOWN)
        return Frame(
            step, bits << span.start, memory, self._unpack_ages(reader), skew, start, packet
        )

    def _pack_start(self, start: Start, step: int) -> bytes:
        fields = _varint(step // STEP_WRAP) + start.run.to_bytes(4, "little")
        if start.fresh is None:
            return fields + _varint(0)
        numbers = self._state.pack(*start.fresh.mean) + self._earlier.pack(*start.inputs)
        return fields + _varint(start.fresh.step) + numbers

    def _unpack_start(self, reader: _Reader, step: int) -> Start:
        run, first = from_bytes(reader.take(4)), reader.varint()
        if not first * self._every <= step < MAX_STEP:
            raise Rejected(UNKNOWN)
        if not first:
            return Start(run)
        fresh = Fresh(step=first, mean=reader.numbers(self._state))
        return Start(run, fresh, reader.numbers(self._earlier))

    def is_too_long(self, ages: Sequence[int]) -> bool:
        """Return whether these ages take more room than a frame should give them."""
        most = self._most_age_bytes
        return 2 * len(ages) > most and len(self._pack_ages(ages)) > most

    def _pack_ages(self, ages: Sequence[int]) -> bytes:
        """Return each stretch of equal ages as 2 · (age + 1), plus 1 if its length follows."""
        packed = b""
        for age, stretch in groupby(ages):
            if packed or age != self._on_time:
                length, twice = len(list(stretch)), 2 * (age + 1)
                packed += _varint(twice + 1) + _varint(length) if length > 1 else _varint(twice)
        return packed

    def _unpack_ages(self, reader: _Reader) -> list[int]:
        ages: list[int] = []
        while reader.has_more:
            age_plus_one, has_length = divmod(reader.varint(), 2)
            length = reader.varint() if has_length else 1
            if not 0 < length <= MAX_UNHEARD_STEPS - len(ages):
                raise Rejected(UNKNOWN)
            ages += [age_plus_one - 1] * length
        return ages

    # Commands

    def pack_command(self, command: Command, session: int) -> bytes:
        step, inputs, unconfirmed, fallback, ack = command
        head = _head(step, _FALLBACKS.index(fallback) | (_HAS_ACK if ack else 0))
        body = self._command.pack(head, unconfirmed, *inputs[: self._sent_numbers])
        if ack:
            body += _ACK.pack(step // self._every + 1 - ack[0], ack[1])
        return self._sealed(body, _COMMAND, session, step)

    def unpack_command(self, data: bytes, near: int) -> Command:
        """Return the command that these bytes hold, whose step is taken to be `near` this one."""
        ack_bytes, ack = len(data) - self._command.size - _CHECK_BYTES, None
        if ack_bytes not in (0, _ACK.size):
            raise Rejected(UNKNOWN)
        fields = self._command.unpack_from(data)
        step, inputs = _step_near(near, fields[0]), fields[2:]
        fallback = fields[0] >> _STEP_BITS ^ (_HAS_ACK if ack_bytes else 0)
        if fallback >= len(_FALLBACKS) or not math.isfinite(sum(inputs)):
            raise Rejected(UNKNOWN)
        if ack_bytes:
            undecoded, digest = _ACK.unpack_from(data, self._command.size)
            ack = step // self._every + 1 - undecoded, digest
        if self._repeats:
            inputs += inputs[-self._width :] * self._repeats
        return Command(step, inputs, fields[1], _FALLBACKS[fallback], ack)

    def pack_request(self, request: Request) -> bytes:
        head = _head(request.step, _IS_REQUEST | (_JOINS if request.joins else 0))
        return self._sealed(_REQUEST_BODY.pack(head, request.echo, request.session), _REQUEST, 0, 0)

    def split_requests(self, data: bytes) -> tuple[list[Request], bytes]:
        """Return the requests that stand before a command, and the rest, which may be empty."""
        requests: list[Request] = []
        while len(data) >= _REQUEST_BYTES and ((data[1] >> 4) & _IS_REQUEST) == _IS_REQUEST:
            head, echo, session = _REQUEST_BODY.unpack_from(data)
            request = Request(head % STEP_WRAP, echo, session, bool(head >> _STEP_BITS & _JOINS))
            if not data.startswith(self.pack_request(request)) or len(requests) == _MOST_REQUESTS:
                raise Rejected(UNKNOWN)
            requests.append(request)
            data = data[_REQUEST_BYTES:]
        return requests, data
