"""The column that numbers the packets, so that its gaps are losses."""

import numpy as np

from treeloop.common.arrays import Flags, Integers
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Answer, Log, Unclear
from treeloop.common.files.traces.roles import senders
from treeloop.common.files.traces.table import Column

_OVERTAKEN = 64  # packets, by which a late one can be behind
_MOST_LATE_IN_A_ROW = 8
_AS_IT_IS: Answer = {"format": "sequence"}


def packets_of(log: Log, failed: Flags) -> Integers | None:
    """Return each row's packet by the counter, if there is one. One with gaps goes first."""
    given = [c for c in log.given(log.keys.column) if c in log.open and c.has_many_numbers]
    given = [column for column in given if column is not log.losses]
    named = [column for column in log.named(names.COUNTER) if len(column.values)]
    found = given or [c for c in named if c.rises and not c.is_harmless] or named[:1]
    log.take(*found)
    if log.keys.format == "flags" or not found:
        return None
    counts = {column: counted(log, column) for column in found}
    log.counter = column = max(counts, key=lambda each: has_gaps(counts[each]))
    packets = counts[column]
    if any(has_gaps(each) and not np.array_equal(each, packets) for each in counts.values()):
        raise log.question("has several counters", ({"column": each.key} for each in counts))
    log.table.refuse_text(column, "a number")
    if log.keys.format == "auto" and failed.any() and not log.table.form:
        after_gap = np.diff(packets[column.filled], prepend=-1) > 1
        is_in_gap = np.append(after_gap, False)[np.cumsum(column.filled)]
        marks_gaps = after_gap.sum() > 1 and failed[column.filled][after_gap].all()
        if marks_gaps or (failed & ~column.filled & ~is_in_gap).any():
            cause = f"the rows that are marked as lost do not fit the gaps in {column}"
            unmarked: Answer = {"column": log.losses and log.losses.key, "lost_values": []}
            raise log.question(cause, [unmarked, {"format": "flags"}])
    return packets


def has_gaps(packets: Integers) -> bool:
    return bool(np.diff(np.maximum.accumulate(packets)).max(initial=1) > 1)


def counted(log: Log, column: Column) -> Integers:
    """Return each row's packet from 0, or −1 for none. A sender's sessions follow one another."""
    values = column.values
    if (
        column.has_dates
        or not len(values)
        or ((values % 1 > 0) | (values < 0) | (values > 2**53)).any()
    ):
        raise _no_counter(log, column, "it holds more than 0, 1, 2, …", [{"format": "flags"}])
    numbers, is_new = values.astype(np.int64), np.zeros(len(values) - 1, bool)
    for cells in (session.cells[column.filled] for session in log.named(names.SESSION)):
        is_new = (cells[1:] != cells[:-1]) & ((np.diff(numbers) < 0) | bool(log.table.form))
    parts = [_unwrapped(part) for part in np.split(numbers, 1 + np.flatnonzero(is_new))]
    firsts = np.cumsum([0, *(part.max() + 1 for part in parts[:-1])])
    packets = np.concatenate([part + first for part, first in zip(parts, firsts, strict=True)])
    steps = np.diff(np.maximum.accumulate(packets))
    if log.keys.format != "sequence" and steps.min(initial=1) < 1:
        _check_order(log, column, packets)
    if log.keys.format != "sequence" and not log.table.form and len(steps):
        packets //= _stride(log, column, steps[steps > 0])
    of_rows = np.full(len(column.filled), -1)
    of_rows[column.filled] = packets
    return of_rows


def _unwrapped(numbers: Integers) -> Integers:
    """Return the numbers from 0, with their wraps at the next power of two or ten undone."""
    top, steps = int(numbers.max()), np.diff(numbers)
    modulus = min(1 << top.bit_length(), 10 ** len(str(top)))
    wraps = (steps < -modulus // 2).astype(np.int64)
    if modulus >= 16 and wraps.any():
        wraps -= steps > modulus // 2  # a straggler from before the wrap
        # No more is lost at a wrap than elsewhere. Otherwise the sender began anew.
        elsewhere = int(np.abs(steps[wraps == 0]).max(initial=0))
        short_burst = 16 if modulus >= 256 and elsewhere > 1 else 2
        usual = max(short_burst, modulus // 64, 2 * elsewhere)
        wraps[np.abs(steps + modulus * wraps) > usual] = 0
        numbers = numbers + modulus * np.cumsum(np.append(0, wraps))
    return numbers - int(numbers.min())


def _check_order(log: Log, column: Column, packets: Integers) -> None:
    """Refuse the count of several senders, or of one that restarted. Packets overtake a little."""
    behind = np.maximum.accumulate(packets) - packets
    copies = np.count_nonzero(np.diff(np.sort(packets)) == 0)
    kinds = [c for c in log.unknown if 1 < len(c.kinds) < len(packets) / 4 and not log.table.form]
    by_sender = [answer for each in kinds for answer in senders.choices(log, each)[:-1]]
    stretches = np.flatnonzero(np.diff(behind > 0, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in stretches[:10_000].tolist():
        # Copies may come very late, but then the count leaps back to where it was.
        leaps_back = stop < len(packets) and 2 * behind[stop - 1] > behind[start]
        is_odd = behind[start] > _OVERTAKEN or stop - start > _MOST_LATE_IN_A_ROW
        if is_odd and not (leaps_back and packets[start] in packets[:start]):
            why = "it falls from {:.0f} to {:.0f}".format(*column.values[start - 1 : start + 1])
            why += '. If the sender restarted, cut the file there. If not, set format = "sequence"'
            raise _no_counter(log, column, why, by_sender)
    most = 0.75 if log.table.form or log.named(names.GATEWAY) else 1 / 3  # each logs its own copy
    if copies > most * len(packets) + 2 or (copies > len(packets) / 50 and by_sender):
        why = f"{copies:,} numbers are repeats, as from several senders or a Mahimahi schedule"
        raise _no_counter(log, column, why, [*by_sender, _AS_IT_IS])


def _stride(log: Log, column: Column, steps: Integers) -> int:
    """Return its usual step. No link loses all but every third packet, so that counts in threes."""
    stride = int(np.gcd.reduce(steps)) if len(steps) >= 8 and column.named(names.COUNTER) else 1
    ones, sizes = np.count_nonzero(steps == stride), np.minimum(steps // stride, 1000)
    expected = len(steps) ** 2 / max(1, sizes.sum())  # were the losses independent
    has_commoner_step = np.bincount(sizes).max(initial=0) > 2 * ones + 4
    if not len(steps) or ones < expected / 4 - 1 or has_commoner_step:
        raise _no_counter(log, column, "it seldom steps by one", [{"format": "flags"}])
    if steps.max() > max(1000, 10 * (steps.sum() - steps.max())):
        raise _no_counter(log, column, f"it leaps by {steps.max():,}", [_AS_IT_IS])
    return stride


def _no_counter(log: Log, column: Column, why: str, answers: list[Answer]) -> Unclear:
    return log.question(f"{column} is not like a counter: {why}", answers)
