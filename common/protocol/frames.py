"""The compact frames and commands of a real link. `docs/protocol.md` specifies them.

Each ends in a keyed tag that also covers numbers which are not sent: the scheme's hash, the session
and the whole step. So twelve bits of the step are enough, and whatever is damaged, forged, of
another scheme or session, or taken for the wrong step, fails the one check.
"""

import math
import struct
from collections.abc import Sequence
from hashlib import blake2s
from hmac import compare_digest
from itertools import groupby
from typing import NamedTuple

from treeloop.common.arrays import from_bytes, to_bytes
from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_FRAME_MEMORY, MAX_UNHEARD_STEPS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.datagrams import (
    FLOAT_BYTES,
    HEAD_BYTES,
    LARGEST_COUNT,
    REQUEST_BYTES,
    SESSION_BYTES,
    TAG_BYTES,
)
from treeloop.common.protocol.messages import EXPIRED, NO_COMMAND

STEP_WRAP = 4096
UNKNOWN = "unknown"  # the cause of a drop: damaged, or of another key, scheme or session
_STEP_BITS, _MOST_VARINT_BYTES = 12, 4
_CALLS, _STARTS, _HAS_SKEW, _IS_BROKEN = 1, 2, 4, 8  # the flags of a frame
_HAS_ACK, _HAS_RESTING, _JOINS, _PROBES = 1, 2, 4, 8  # of a command
_IS_REQUEST, _IS_OWN = _HAS_ACK | _JOINS, 2  # of a request. No command has both of the first
_UNSENT = struct.Struct("<BIIQ")  # the kind, the scheme's hash, the session and the step

Numbers = tuple[float, ...]


class Start(NamedTuple):
    """How a session began. Frames say so until a command of that session has come."""

    packet: int  # its first. It is 0 for the session with which the plant's side began
    state: Numbers = ()  # of a code: at the packet before the first
    inputs: Numbers = ()  # those that were then on their way, and the one that is held


class Frame(NamedTuple):
    """From the plant's side, at each step that sends."""

    step: int
    bits: int = 0
    memory: int = 0  # how many earlier packets the bits encode
    ages: Sequence[int] = ()  # of the inputs before `step`, oldest first. See `Format.older_age`
    skew: int = 0  # by how many steps the commands come late; negative if they come early
    start: Start | None = None
    caller: int | None = None  # in a call, which any controller can verify: the session
    is_broken: bool = False  # whether the code cannot go on without a fresh start
    packet: int | None = None  # which of the step's packets has arrived, unless it is all of them


class Command(NamedTuple):
    """From the controller's side, at each step."""

    step: int
    inputs: Numbers
    measured: int  # the step of the newest frame that it rests on
    resting: Numbers | None = None  # None for zeros
    ack: int | None = None  # the packet before which all are decoded
    joins: int | None = None  # the controller's random number, until a frame has confirmed it
    probes: bool = False  # asks for a frame in spite of a threshold


class Request(NamedTuple):
    """Asks for a new session. It answers a frame, and so cannot be stale or meant for another."""

    step: int  # of that frame
    random: int  # the new session is the old one XOR this
    is_own: bool  # whether it comes from the controller of the old one


_KINDS = {Frame: 0, Command: 1, Request: 2}


def frame_memory(blueprint: Blueprint) -> int:
    """Return the most packets that one frame encodes, which bounds the plant's side's memory."""
    if blueprint.plain_code:
        return blueprint.encoder_memory
    return min(blueprint.encoder_memory, MAX_FRAME_MEMORY)


def _varint(number: int) -> bytes:
    """Return a number in groups of seven bits, the lowest first. The last byte is below 128."""
    if number < 128:
        return bytes((number,))
    return bytes((number & 127 | 128,)) + _varint(number >> 7)


def _floats(numbers: Numbers) -> bytes:
    return struct.pack(f"<{len(numbers)}f", *numbers)


def _head(step: int, flags: int) -> bytes:
    return (step % STEP_WRAP | flags << _STEP_BITS).to_bytes(HEAD_BYTES, "little")


class _Reader:
    """Reads a message's head, and then its fields up to the tag. Raises `Rejected` at a cut one."""

    def __init__(self, data: bytes, near: int) -> None:
        """The `step` is the one that fits the head and lies nearest to `near`."""
        self._data, self._place, self._end = data, 0, len(data) - TAG_BYTES
        head, lowest = from_bytes(self.take(HEAD_BYTES)), max(0, near - STEP_WRAP // 2)
        self.step, self.flags = lowest + (head - lowest) % STEP_WRAP, head >> _STEP_BITS

    @property
    def bytes_left(self) -> int:
        return self._end - self._place

    def take(self, count: int) -> bytes:
        self._place += count
        if self._place > self._end:
            raise Rejected(UNKNOWN)
        return self._data[self._place - count : self._place]

    def varint(self) -> int:
        number = 0
        for place in range(_MOST_VARINT_BYTES):
            (byte,) = self.take(1)
            number |= (byte & 127) << 7 * place
            if byte < 128:
                return number
        raise Rejected(UNKNOWN)

    def floats(self, count: int) -> Numbers:
        numbers = struct.unpack(f"<{count}f", self.take(FLOAT_BYTES * count))
        if not math.isfinite(sum(numbers)):
            raise Rejected(UNKNOWN)
        return numbers


class Format:
    """Packs and unpacks for one scheme. What it unpacks is to be trusted once `verifies` holds."""

    def __init__(self, blueprint: Blueprint, key: bytes = b"", scheme_hash: int = 0) -> None:
        sizes, horizon = blueprint.datagrams, blueprint.scenario.controller.horizon
        self._key, self._scheme_hash = key, scheme_hash
        self._n, self._every, self._on_time = blueprint.n, blueprint.every, blueprint.command_delay
        self._is_plain, self._has_memory = (
            bool(blueprint.plain_code),
            blueprint.code_traits.has_memory,
        )
        self._most_memory = frame_memory(blueprint) - 1
        self._states = blueprint.model.states
        self._start_numbers = sizes.start_numbers(holds=blueprint.fallback == "hold")
        self._packet_bits, self.packets = blueprint.forward.packet_bits, sizes.packets(self._n)
        self._width, self._row_bytes = blueprint.model.inputs, sizes.row_bytes
        self._rows = sizes.rows(horizon)
        self.largest_frame = sizes.largest_frame(self._n)
        self.largest_command = sizes.largest_command(horizon)

    def _tag(self, body: bytes, message: Frame | Command | Request, session: int) -> bytes:
        unsent = _UNSENT.pack(_KINDS[type(message)], self._scheme_hash, session, message.step)
        return blake2s(unsent + body, key=self._key).digest()[:TAG_BYTES]

    def verifies(self, data: bytes, message: Frame | Command | Request, session: int) -> bool:
        """Return whether `data`, which unpacked to `message`, was sent so in this session."""
        if isinstance(message, Frame) and message.step % self._every:
            return False
        return compare_digest(data[-TAG_BYTES:], self._tag(data[:-TAG_BYTES], message, session))

    # Frames

    def span(self, packet: int | None) -> range:
        """Return which of a step's n bits one of its packets has. None stands for the whole."""
        if packet is None:
            return range(self._n)
        return range(self._n)[packet * self._packet_bits : (packet + 1) * self._packet_bits]

    def older_age(self, frame: Frame) -> int:
        """Return the age of the inputs before those that a frame reports."""
        awaits_a_command = frame.start or frame.caller is not None
        return NO_COMMAND if awaits_a_command else self._on_time

    def fitted(self, frame: Frame) -> Frame:
        """Return the frame without the ages that it need not report, or has no room for.

        While no frame arrives, each has more to report than the last. Plain packets can do without
        the oldest. A code cannot, and is then broken.
        """
        older, ages = self.older_age(frame), frame.ages
        if ages.count(older) == len(ages):
            return frame._replace(ages=())
        stretches = _stretches(ages)[ages[0] == older :]
        longest = frame._replace(packet=0) if self.packets > 1 else frame
        room = self.largest_frame - len(self._before_the_ages(longest)) - TAG_BYTES
        if self.packets > 1:  # the last has the longest number
            room -= len(_varint(self.packets)) - 1
        kept = 0
        for age, length in reversed(stretches):
            room -= len(_pack_stretch(age, length))
            if room < 0:
                break
            kept += length
        if room < 0 and not self._is_plain:
            return frame._replace(ages=(), start=None, is_broken=True)
        return frame._replace(ages=ages[len(ages) - kept :])

    def pack_frame(self, frame: Frame, session: int) -> bytes:
        """Return a `fitted` frame's bytes. If it names a `packet`, only that one's bits."""
        body = self._before_the_ages(frame)
        for age, length in _stretches(frame.ages):
            body += _pack_stretch(age, length)
        return body + self._tag(body, frame, session)

    def _before_the_ages(self, frame: Frame) -> bytes:
        flags, fields, start = 0, b"", frame.start
        if frame.is_broken:
            flags |= _IS_BROKEN
        if start:
            flags |= _STARTS
        if frame.caller is not None:
            flags |= _CALLS
            fields += frame.caller.to_bytes(SESSION_BYTES, "little")
            fields += _varint(frame.step // STEP_WRAP)
        if frame.skew:
            flags |= _HAS_SKEW
            fields += struct.pack("b", max(-127, min(frame.skew, 127)))
        if self.packets > 1:
            fields += _varint(0 if frame.packet is None else frame.packet + 1)
        if start and start.state:
            fields += _varint(frame.step // self._every + 1 - start.packet)
            fields += _floats(start.state + start.inputs)
        elif self._has_memory:
            fields += _varint(frame.memory)
        span = self.span(frame.packet)
        bits = frame.bits >> span.start & (1 << len(span)) - 1
        return _head(frame.step, flags) + fields + to_bytes(bits, len(span))

    def unpack_frame(self, data: bytes, near: int) -> Frame:
        """Return the frame that these bytes hold, whose step is taken to be `near` this one."""
        reader = _Reader(data, near)
        step, flags, caller, skew, packet = reader.step, reader.flags, None, 0, None
        if flags & _CALLS:
            caller = from_bytes(reader.take(SESSION_BYTES))
            step = reader.varint() * STEP_WRAP + step % STEP_WRAP
        if flags & _HAS_SKEW:
            (skew,) = struct.unpack("b", reader.take(1))
        if self.packets > 1 and (place := reader.varint()):
            packet = place - 1
        start, memory = self._unpack_start_and_memory(reader, step // self._every)
        span = self.span(packet)
        bits = from_bytes(reader.take((len(span) + 7) // 8))
        if not span or bits >> len(span):
            raise Rejected(UNKNOWN)
        ages, is_broken = _unpack_ages(reader), bool(flags & _IS_BROKEN)
        return Frame(step, bits << span.start, memory, ages, skew, start, caller, is_broken, packet)

    def _unpack_start_and_memory(self, reader: _Reader, number: int) -> tuple[Start | None, int]:
        starts, is_fresh = reader.flags & _STARTS, reader.flags & (_STARTS | _CALLS) == _STARTS
        if is_fresh and self._is_plain:  # any packet will do for the first
            return Start(number), self._most_memory
        if is_fresh:
            since, numbers = reader.varint(), reader.floats(self._start_numbers)
            start = Start(number + 1 - since, numbers[: self._states], numbers[self._states :])
            return start, self._most_memory
        memory = reader.varint() if self._has_memory else self._most_memory
        if memory > self._most_memory:
            raise Rejected(UNKNOWN)
        return Start(0) if starts else None, memory

    # Commands

    def pack_command(self, command: Command, session: int) -> bytes:
        """Return a command's bytes, with as many of its rows as there is room for."""
        flags, fields = 0, _varint(min(command.step - command.measured, LARGEST_COUNT))
        if command.probes:
            flags |= _PROBES
        if command.joins is not None:
            flags |= _JOINS
            fields += command.joins.to_bytes(SESSION_BYTES, "little")
        elif command.ack is not None:
            flags |= _HAS_ACK
            fields += _varint(command.step // self._every + 1 - command.ack)
        if command.resting:
            flags |= _HAS_RESTING
            fields += _floats(command.resting)
        room = self.largest_command - HEAD_BYTES - len(fields) - TAG_BYTES
        rows = min(self._rows, room // self._row_bytes)
        body = _head(command.step, flags) + fields + _floats(command.inputs[: rows * self._width])
        return body + self._tag(body, command, session)

    def unpack_command(self, data: bytes, near: int) -> Command:
        """Return the command that these bytes hold, whose step is taken to be `near` this one."""
        reader = _Reader(data, near)
        step, flags, age = reader.step, reader.flags, reader.varint()
        joins = from_bytes(reader.take(SESSION_BYTES)) if flags & _JOINS else None
        ack = step // self._every + 1 - reader.varint() if flags & _HAS_ACK else None
        resting = reader.floats(self._width) if flags & _HAS_RESTING else None
        rows, left_over = divmod(reader.bytes_left, self._row_bytes)
        if left_over or not rows or age > step:
            raise Rejected(UNKNOWN)
        measured = step - age if age < LARGEST_COUNT else 0
        inputs = reader.floats(min(rows, self._rows) * self._width)
        return Command(step, inputs, measured, resting, ack, joins, bool(flags & _PROBES))

    def pack_request(self, request: Request, session: int) -> bytes:
        flags = _IS_REQUEST | (_IS_OWN if request.is_own else 0)
        body = _head(request.step, flags) + request.random.to_bytes(SESSION_BYTES, "little")
        return body + self._tag(body, request, session)

    def unpack_request(self, data: bytes, near: int) -> Request | None:
        """Return the request in the first `REQUEST_BYTES` of a datagram, if it begins with one."""
        reader = _Reader(data[:REQUEST_BYTES], near)
        if reader.flags & _IS_REQUEST != _IS_REQUEST:
            return None
        random = from_bytes(reader.take(SESSION_BYTES))
        return Request(reader.step, random, bool(reader.flags & _IS_OWN))


def _stretches(ages: Sequence[int]) -> list[tuple[int, int]]:
    """Return each age, and how many times in a row it stands."""
    return [(age, len(list(stretch))) for age, stretch in groupby(ages)]


def _pack_stretch(age: int, length: int) -> bytes:
    twice = 2 * (age - EXPIRED)
    return _varint(twice) if length == 1 else _varint(twice + 1) + _varint(length)


def _unpack_ages(reader: _Reader) -> list[int]:
    ages: list[int] = []
    while reader.bytes_left:
        above_the_lowest, has_length = divmod(reader.varint(), 2)
        length = reader.varint() if has_length else 1
        if not 0 < length <= MAX_UNHEARD_STEPS - len(ages):
            raise Rejected(UNKNOWN)
        ages += [EXPIRED + above_the_lowest] * length
    return ages
