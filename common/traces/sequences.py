"""Losses from sequence numbers: those of a log, and those of ping."""

import re

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.tables import numbered_lines
from common.traces.pattern import Losses, Trace, check_length

_PING_NUMBER = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d{1,9})")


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
    check_length(count)
    lost = np.ones(count, dtype=bool)
    lost[unwrapped[np.array(replied)] - first] = False
    return Trace(lost, "read as ping output")
