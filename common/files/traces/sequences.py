"""Losses from sequence numbers: those of a log, and those of ping."""

import re
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.tables import numbered_lines
from common.files.traces.pattern import Losses, Trace, check_length

_PING_NUMBER = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d{1,9})")
_PING_HEADER = re.compile(r"^PING .*(?:bytes of data|data bytes)", re.MULTILINE)
_PING_REPLY = re.compile(r"\bttl[=:]\d|time[=<]\d", re.IGNORECASE)
_PING_FAILURE = re.compile(r"timed out|unreachable|failure|expired", re.IGNORECASE)
_PING_MODULUS = 2**16
_MOST_PING_RUNS = 10_000


def _starts_again(numbers: NDArray[np.int64], at: int) -> InputError:
    return InputError(
        f"the count starts again ({numbers[at]}, then {numbers[at + 1]}), and not where a counter "
        "wraps. If the sender restarted, cut the file there"
    )


def _refuse_restart(numbers: NDArray[np.int64]) -> None:
    """A fall to about the lowest number is a restart if the count goes on from there."""
    jumps = np.diff(numbers)
    falls = np.flatnonzero((jumps < -32) & (numbers[1:] <= numbers.min() + 16))
    for ahead in range(1, 9):
        falls = falls[falls + ahead < len(jumps)]
        falls = falls[(jumps[falls + ahead] >= 0) & (jumps[falls + ahead] <= 16)]
    if len(falls):
        raise _starts_again(numbers, int(falls[0]))


def _unwrap(numbers: NDArray[np.int64], modulus: int = 0) -> tuple[NDArray[np.int64], int]:
    """Undo a counter's wrap-around. Also gives its modulus, or 0 if it never wrapped."""
    jumps = np.diff(numbers)
    top = int(numbers.max())
    # Counters wrap at a power of two or of ten.
    modulus = modulus if modulus > top else min(1 << top.bit_length(), 10 ** len(str(top)))
    wraps = (jumps < -modulus // 2).astype(np.int64)
    if modulus < 16 or not wraps.any():
        _refuse_restart(numbers)
        return numbers, 0
    wraps -= jumps > modulus // 2  # a straggler from before the wrap
    # Packets lost at a wrap are no more than those lost elsewhere. Otherwise the sender began anew.
    usual = max(16, modulus // 64, 2 * int(np.abs(jumps[wraps == 0]).max(initial=0)))
    if modulus > 2**40 or (np.abs(jumps + modulus * wraps)[wraps != 0] > usual).any():
        raise _starts_again(numbers, int(np.flatnonzero(wraps)[0]))
    return numbers + modulus * np.concatenate([[0], np.cumsum(wraps)]), modulus


def from_sequence(numbers: NDArray[np.int64], where: str, failed: Losses | None = None) -> Trace:
    """`failed` marks the entries that are in the log, but lost all the same."""
    unwrapped, modulus = _unwrap(numbers)
    first, last = int(unwrapped.min()), int(unwrapped.max())
    check_length(last - first + 1)
    received = unwrapped if failed is None else unwrapped[~failed]
    lost = np.ones(last - first + 1, dtype=bool)
    lost[received - first] = False
    repeated = len(received) - int((~lost).sum())
    wrapped = f", wrapping at {modulus}" if modulus else ""
    return Trace(lost, f"{where} read as received sequence numbers ({repeated} repeated{wrapped})")


def from_ping(text: str) -> Trace:
    """Each run of ping counts anew, so the runs in one file are read one after the other."""
    if not _PING_NUMBER.search(text):
        return _from_unnumbered_ping(text)
    starts = [header.start() for header in _PING_HEADER.finditer(text)]
    if len(starts) > _MOST_PING_RUNS:
        raise InputError(f"holds more than the limit of {_MOST_PING_RUNS} runs of ping")
    runs, packets = [], 0
    for start, end in pairwise([0, *starts, len(text)]):
        if len(lost := _ping_run(text[start:end])):
            runs.append(lost)
            packets += len(lost)
            check_length(packets)
    if not runs:
        raise InputError("holds no ping replies or time-outs")
    joined = f", {len(runs)} runs joined" * (len(runs) > 1)
    return Trace(np.concatenate(runs), f"read as ping output{joined}")


def _from_unnumbered_ping(text: str) -> Trace:
    """Windows prints a line for each request, and no number."""
    lost = [
        not reply
        for _, line in numbered_lines(text)
        if (reply := _PING_REPLY.search(line)) or _PING_FAILURE.search(line)
    ]
    if not lost:
        raise InputError("holds no ping replies or time-outs")
    return Trace(np.array(lost), "read as ping output, one request a line")


def _ping_run(text: str) -> Losses:
    numbers: list[int] = []
    replied: list[bool] = []
    for _, line in numbered_lines(text):
        if number := _PING_NUMBER.search(line):
            numbers.append(int(number[1]))
            replied.append(bool(_PING_REPLY.search(line)))
    total = re.search(r"(\d{1,12}) packets transmitted", text[-2000:])
    sent = int(total[1]) if total else 0
    check_length(sent)
    if not numbers:
        return np.ones(sent, dtype=bool)
    unwrapped, _ = _unwrap(np.array(numbers, dtype=np.int64), _PING_MODULUS)
    first, last = int(unwrapped.min()), int(unwrapped.max())
    if _PING_HEADER.match(text):
        # The log is whole, so requests before the first reply and after the last were lost too.
        first = min(first, 0 if re.search(r"\): \d+ data bytes", text[:2000]) else 1)
    check_length(last - first + 1)
    lost = np.ones(max(last - first + 1, sent), dtype=bool)
    lost[unwrapped[np.array(replied)] - first] = False
    return lost
