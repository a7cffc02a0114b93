"""Reading a measured loss pattern: a 0/1 column, sequence numbers, or the output of ping."""

import base64
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.limits import MAX_TRACE_PACKETS
from common.tables import NO_VALUE, numbered_lines, parse_number, rows_of
from common.text import excerpt

Losses = NDArray[np.bool_]

_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}
_LOST = re.compile(r"los[st]|drop|eras|miss|err|fail|timeout", re.IGNORECASE)
_RECEIVED = re.compile(r"rec[ev]|rcv|rx|deliver|succ|arriv|(?<![a-z])(ok|ack)", re.IGNORECASE)
_SEQUENCE = re.compile(r"seq|(?<![a-z])(sn|psn|fcnt|counter)(?![a-z])", re.IGNORECASE)
_PING = re.compile(r"icmp_[sr]eq[= ]\d|\bttl[=:]\d|request timed out", re.IGNORECASE)
_PING_NUMBER = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d{1,9})")


@dataclass(frozen=True)
class Trace:
    """A loss pattern, and how its file was understood."""

    lost: Losses
    reading: str

    @property
    def loss_rate(self) -> float:
        return float(self.lost.mean())

    @property
    def mean_burst(self) -> float:
        bursts = int(self.lost[0]) + int((self.lost[1:] & ~self.lost[:-1]).sum())
        return int(self.lost.sum()) / bursts if bursts else 0.0

    def describe(self) -> str:
        return (
            f"{len(self.lost)} packets, loss rate {self.loss_rate:.4f}, "
            f"mean burst {self.mean_burst:.2f}; {self.reading}"
        )


def parse_trace(
    text: str, form: str = "auto", column: str | int | None = None, one: str = "auto"
) -> Trace:
    """Understand a trace. `form`, `column` and `one` settle what the file leaves open."""
    if form == "ping" or (form == "auto" and _PING.search(text[:20_000])):
        return _from_ping(text.replace("\u00a0", " "))
    rows = rows_of(text)
    head = list(islice(rows, 2000))
    if len(head) == 1 and len(head[0][1]) > 1:  # one long line is a column lying down
        line, cells = head[0]
        rows = ((line, [cell]) for cell in cells)
        head = list(islice(rows, 2000))
    start = next((i for i in range(len(head)) if _starts_data(head, i)), None)
    if start is None:
        raise InputError("holds no numbers. Expected a 0/1 column, sequence numbers or ping output")
    sample = [cells for _, cells in head[start:] if _is_data(cells)]
    while start and any(NO_VALUE.match(cell) for cell in head[start - 1][1]):
        start -= 1
    header = head[start - 1][1] if start else []
    if len(header) != len(sample[0]) == 1:
        header = []  # a title, whose words say nothing of the values
    index, flags = _choose_column(header, sample, form, column)
    name = header[index] if index < len(header) else ""
    where = f"column {excerpt(name) if name else index + 1}"
    values = _values(chain(head[start:], rows), index, header)
    if not flags:
        return _from_sequence(values, where)
    if values.max() > 1:
        raise InputError(f'{where} holds more than 0 and 1. Set channel.format = "sequence"')
    return _from_flags(values, name, where, one)


def _value(cell: str) -> int | None:
    if cell.isascii() and cell.isdigit() and len(cell) < 19:
        return int(cell)
    if cell.lower() in _FLAGS:
        return _FLAGS[cell.lower()]
    if re.fullmatch(r"\d{1,3}([,' \u00a0\u202f]\d{3}){1,4}", cell):
        return int(re.sub(r"\D", "", cell))
    number = parse_number(cell)
    if number is None or not (0 <= number < 2**62 and number.is_integer()):
        return None
    return int(number)


def _is_total(cells: list[str]) -> bool:
    return cells[0].lower().startswith(("total", "sum"))


def _is_data(cells: list[str]) -> bool:
    return not _is_total(cells) and any(_value(cell) is not None for cell in cells)


def _starts_data(head: list[tuple[int, list[str]]], i: int) -> bool:
    """A title can hold a number too, but not where the rows below have theirs."""
    cells, last = head[i][1], head[min(i + 3, len(head) - 1)][1]
    if not _is_data(cells) or not _is_data(last):
        return _is_data(cells)
    first_number = next(j for j, cell in enumerate(last) if _value(cell) is not None)
    return first_number < len(cells) and (
        _value(cells[first_number]) is not None or parse_number(cells[first_number]) is not None
    )


def _choose_column(
    header: list[str], sample: list[list[str]], form: str, column: str | int | None
) -> tuple[int, bool]:
    """The column's index, and whether it holds flags rather than sequence numbers."""
    width = max(len(cells) for cells in sample)
    cells = [[_value(row[i]) if i < len(row) else None for row in sample] for i in range(width)]
    numbers = {
        i: [v for v in values if v is not None]
        for i, values in enumerate(cells)
        if 2 * values.count(None) < len(values)
    }
    binary = [i for i, values in numbers.items() if max(values) <= 1]
    if column is not None:
        names = [name.casefold() for name in header]
        wanted = str(column).casefold()
        index = names.index(wanted) if wanted in names else (_value(wanted) or 0) - 1
        if index not in numbers:
            raise InputError(
                f"has no column {excerpt(column)} of whole numbers. Set channel.column to a "
                f"name from its header or to a position from 1 to {width}"
            )
        return index, form == "flags" or (form == "auto" and index in binary)

    def named(indices: Iterable[int], *patterns: re.Pattern[str]) -> list[int]:
        return [
            i for i in indices if i < len(header) and any(p.search(header[i]) for p in patterns)
        ]

    flags = [] if form == "sequence" else binary
    counters = [] if form == "flags" else [i for i in numbers if i not in binary]
    varying = [i for i in flags if len(set(numbers[i])) == 2]
    counting = [i for i in counters if _counts_up(numbers[i])]
    with_gaps = [i for i in counting if (np.diff(numbers[i]) != 1).any()]
    for candidates in (
        named(varying, _LOST, _RECEIVED),
        named(with_gaps, _SEQUENCE),
        named(flags, _LOST, _RECEIVED),
        named(counters, _SEQUENCE),
        varying + with_gaps,
        counting if len(numbers) > 1 and not flags else flags + counters,
    ):
        if len(candidates) == 1:
            return candidates[0], candidates[0] in binary
        if candidates:
            break
    raise InputError(
        "it is not clear which column holds the 0/1 flags or the sequence numbers. "
        "Set channel.column to its name or position"
    )


def _counts_up(values: list[int]) -> bool:
    return len(values) > 1 and bool(np.mean(np.diff(values) == 1) >= 0.2)


def _values(
    rows: Iterable[tuple[int, list[str]]], index: int, header: list[str]
) -> NDArray[np.int64]:
    values: list[int] = []
    footer: tuple[int, str] | None = None
    for line, cells in rows:
        cell = cells[index] if index < len(cells) else ""
        value = None if _is_total(cells) else _value(cell)
        if value is None and not NO_VALUE.match(cell):
            if cells != header:  # logs that were joined repeat their header
                footer = footer or (line, cell)
            continue
        if footer or value is None:
            line, cell = footer or (line, cell)
            raise InputError(f"line {line}: {excerpt(cell)} is not a whole number")
        values.append(value)
        _check_length(len(values))
    if not values:
        raise InputError("holds no whole numbers in that column")
    return np.array(values, dtype=np.int64)


def _check_length(packets: int) -> None:
    if packets > MAX_TRACE_PACKETS:
        raise InputError(f"spans more than the limit of {MAX_TRACE_PACKETS} packets")


def _from_flags(values: NDArray[np.int64], name: str, where: str, one: str) -> Trace:
    reason = "as channel.one says"
    if one == "auto":
        says_lost, says_received = bool(_LOST.search(name)), bool(_RECEIVED.search(name))
        one = "received" if says_received and not says_lost else "lost"
        reason = (
            "by its name"
            if says_lost or says_received
            else 'by default; channel.one = "received" turns it round'
        )
    zero = "received" if one == "lost" else "lost"
    return Trace(values == int(one == "lost"), f"{where} read as 1 = {one}, 0 = {zero} ({reason})")


def _unwrap(numbers: NDArray[np.int64]) -> tuple[NDArray[np.int64], int]:
    """Undo a counter's wrap-around. Also gives its modulus, or 0 if it never wrapped."""
    jumps = np.diff(numbers)
    top = int(numbers.max())
    # Counters wrap at a power of two or of ten.
    modulus = min(1 << top.bit_length(), 10 ** len(str(top)))
    wraps = (jumps < -modulus // 2).astype(np.int64)
    if modulus < 16 or not wraps.any():
        return numbers, 0
    wraps -= jumps > modulus // 2  # a straggler from before the wrap
    # Packets lost at a wrap are no more than those lost elsewhere. Otherwise the sender began anew.
    usual = max(16, modulus // 64, 2 * int(np.abs(jumps[wraps == 0]).max(initial=0)))
    if modulus > 2**40 or (np.abs(jumps + modulus * wraps)[wraps != 0] > usual).any():
        at = int(np.flatnonzero(wraps)[0])
        raise InputError(
            f"the count starts again ({numbers[at]}, then {numbers[at + 1]}), and not at a power "
            "of two or ten. If the sender restarted, cut the file there"
        )
    return numbers + modulus * np.concatenate([[0], np.cumsum(wraps)]), modulus


def _from_sequence(numbers: NDArray[np.int64], where: str) -> Trace:
    unwrapped, modulus = _unwrap(numbers)
    first, last = int(unwrapped.min()), int(unwrapped.max())
    _check_length(last - first + 1)
    lost = np.ones(last - first + 1, dtype=bool)
    lost[unwrapped - first] = False
    repeated = len(numbers) - int((~lost).sum())
    wrapped = f", wrapping at {modulus}" if modulus else ""
    return Trace(lost, f"{where} read as received sequence numbers ({repeated} repeated{wrapped})")


def _from_ping(text: str) -> Trace:
    numbers: list[int] = []
    replied: list[bool] = []
    unnumbered: list[bool] = []
    for _, line in numbered_lines(text):
        reply = bool(re.search(r"\bttl[=:]\d|time[=<]\d", line, re.IGNORECASE))
        if number := _PING_NUMBER.search(line):
            numbers.append(int(number[1]))
            replied.append(reply)
        elif reply or re.search(r"timed out|unreachable|failure|expired", line, re.IGNORECASE):
            unnumbered.append(not reply)  # Windows prints a line for each request, and no number
    if not numbers:
        if not unnumbered:
            raise InputError("holds no ping replies or time-outs")
        return Trace(np.array(unnumbered), "read as ping output, one request a line")
    unwrapped, _ = _unwrap(np.array(numbers, dtype=np.int64))
    first, count = int(unwrapped.min()), int(unwrapped.max() - unwrapped.min()) + 1
    if re.search(r"^PING .*(bytes of data|data bytes)", text[:2000], re.MULTILINE):
        # The log is whole, so requests before the first reply and after the last were lost too.
        origin = min(first, 0 if re.search(r"\): \d+ data bytes", text[:2000]) else 1)
        first, count = origin, count + first - origin
    if sent := re.search(r"(\d{1,12}) packets transmitted", text[-2000:]):
        count = max(count, int(sent[1]))
    _check_length(count)
    lost = np.ones(count, dtype=bool)
    lost[unwrapped[np.array(replied)] - first] = False
    return Trace(lost, "read as ping output")


def pack_losses(lost: Losses) -> str:
    """The pattern as text, so that a saved scenario needs no other file."""
    packed = zlib.compress(np.packbits(lost).tobytes())
    return f"{len(lost)}:{base64.b64encode(packed).decode()}"


def unpack_losses(text: str) -> Losses:
    length, _, body = text.partition(":")
    try:
        count = int(length)
        packed = zlib.decompressobj().decompress(base64.b64decode(body), MAX_TRACE_PACKETS // 8)
    except (ValueError, zlib.error):
        count, packed = 0, b""
    if count < 1 or len(packed) != (count + 7) // 8:
        raise InputError("is damaged. Remove it and set channel.file")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).astype(bool)
