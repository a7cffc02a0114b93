"""Whether numbers behave as a packet counter, and which packet each of them stands for."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from common.arrays import Floats, Integers
from common.errors import InputError
from common.files.traces.pattern import check_length

_INSIST = 'If these are the numbers of the packets received, set channel.format = "sequence"'


class Credit(IntEnum):
    """What speaks for a column before its values are seen. The less, the more they must show."""

    NONE = 0
    ALONE = 1  # it is all that the file holds
    NAMED = 2  # by its header or by the user
    INSISTED = 3  # by channel.format


@dataclass(frozen=True)
class Count:
    """A column read as a packet counter, with the wrap and the stride that were found in it."""

    packets: Integers  # for each number, the packet that it stands for, from 0
    modulus: int = 0
    stride: int = 1

    @cached_property
    def copies(self) -> Integers:
        return np.bincount(self.packets)

    @property
    def gapless(self) -> bool:
        return bool(self.copies.all())

    @property
    def repeats(self) -> int:
        return len(self.packets) - int(np.count_nonzero(self.copies))

    def describe(self) -> str:
        wrapped = f", wrapping at {self.modulus}" if self.modulus else ""
        strided = f", taken to count in steps of {self.stride}" if self.stride > 1 else ""
        return f"sequence numbers ({self.repeats} repeated{wrapped}{strided})"


def modulus_of(numbers: Integers) -> int:
    """Return where a counter with these numbers would wrap: the next power of two or of ten."""
    top = int(numbers.max())
    return int(min(1 << top.bit_length(), 10 ** len(str(top))))


def steps_of(numbers: Integers) -> Integers:
    """Return the step from each number to the next, across what looks like a wrap."""
    steps, modulus = np.diff(numbers), modulus_of(numbers)
    if modulus >= 128:
        steps[steps < modulus // 8 - modulus] += modulus
    return steps


def rises(values: Integers | Floats) -> bool:
    """Return whether the values go up more than four times as often as down."""
    steps = np.diff(values)
    return bool(np.count_nonzero(steps > 0) > 4 * np.count_nonzero(steps < 0))


def has_holes(values: Integers | Floats) -> bool:
    """Return whether a rising column skips, as time stamps do where rows are missing."""
    steps = np.diff(values)
    steps = steps[steps > 0]
    return len(steps) > 1 and bool(steps.max() > 1.6 * np.quantile(steps, 0.25, method="lower"))


def keeps_a_beat(packets: Integers) -> bool:
    """Return whether the gaps come at even distances, which losses do not.

    Whole seconds skip like that if packets are a little more than a second apart.
    """
    distances = np.diff(np.flatnonzero(np.diff(packets) > 1))
    return len(distances) > 1 and bool(distances.std() < 0.4 * distances.mean())


def count(numbers: Integers, credit: Credit, shared: bool = False) -> Count:
    """Read numbers as a packet counter, or raise `InputError` with the reason why they are none.

    If `shared`, several receivers log each packet, so many repeats are in order.
    """
    if credit < Credit.INSISTED:
        _check_rising(numbers, credit)
    unwrapped, modulus = unwrap(numbers)
    packets = unwrapped - unwrapped.min()
    stride = _stride(packets, credit)
    check_length(int(packets.max()) // stride + 1)
    found = Count(packets // stride, modulus, stride)
    if credit < Credit.INSISTED:
        _check_order(found, numbers, credit)
        _check_steps(found, credit, shared)
        if credit < Credit.NAMED and 0 < modulus < 128:
            raise InputError(f"it goes round in a cycle of only {modulus}. {_INSIST}")
    return found


def _check_rising(numbers: Integers, credit: Credit) -> None:
    steps = np.diff(numbers)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if up < {Credit.NONE: 4, Credit.ALONE: 1}.get(credit, min(1, len(steps))):
        raise InputError(f"it rises only {up} times in {len(numbers)} rows. {_INSIST}")
    if down > (up // 5 if credit == Credit.NONE else up):
        raise InputError(f"it falls {down} times and rises {up} times. {_INSIST}")


def _stride(packets: Integers, credit: Credit) -> int:
    """Return the step in which the numbers count. No link loses all but every third packet."""
    stride = int(np.gcd.reduce(packets))
    steps = np.diff(packets)
    steps = steps[steps > 0]
    if stride < 2 or len(steps) < 8:
        return 1
    if credit >= Credit.NAMED and steps.min() == stride < steps.max():
        return stride
    if credit == Credit.INSISTED:
        return 1
    raise InputError(
        f"it counts in steps of {stride}. If every number in between is a lost packet, "
        'set channel.format = "sequence"'
    )


def _check_order(found: Count, numbers: Integers, credit: Credit) -> None:
    """Refuse numbers that are out of order by far, or often. Packets overtake only a little."""
    packets = found.packets
    highest = np.maximum.accumulate(packets)
    late = packets < highest
    far = (highest - packets > max(64, len(packets) // 2)) | (packets < packets[0] - 32)
    if far.any():
        raise _starts_again(numbers, int(np.argmax(far)) - 1)
    trusted = credit > Credit.NONE and not found.repeats
    if np.count_nonzero(late) > len(packets) // 4 + 2 and not trusted:
        raise InputError(f"{late.sum()} of its {len(late)} numbers are out of order. {_INSIST}")


def _check_steps(found: Count, credit: Credit, shared: bool) -> None:
    """Refuse numbers that repeat too often or seldom step by one, as no counter does."""
    rows, repeats = len(found.packets), found.repeats
    steps = np.diff(np.flatnonzero(found.copies))
    if not len(steps):
        return
    ones = int(np.count_nonzero(steps == 1))
    allowed = rows // 3 if credit == Credit.NAMED else min(rows // 8, ones // 4)
    if repeats and credit == Credit.NAMED:  # every packet may be logged twice or three times
        shared = shared or (rows == found.copies.max() * (rows - repeats) and repeats < 0.7 * rows)
    if repeats > allowed + (2 if credit > Credit.NONE else 0) and not shared:
        raise InputError(
            f"{repeats} of its {rows} numbers are repeats, as in time stamps, in a Mahimahi "
            f"schedule (which holds no losses) or from several senders. {_INSIST}"
        )
    expected = len(steps) / np.minimum(steps, 1000).mean()  # were the losses independent
    commonest = np.bincount(steps).max()
    unproven = not ones and (credit < Credit.NAMED or len(steps) >= 8)
    if unproven or ones < expected / 4 - 1 or commonest > 2 * ones + 4:
        raise InputError(f"only {ones} of its {len(steps)} steps are by one. {_INSIST}")
    if steps.max() > max(1000, 10 * (steps.sum() - steps.max())):
        raise InputError(f"it leaps by {steps.max()}, far more than the rest spans. {_INSIST}")


def _starts_again(numbers: Integers, at: int) -> InputError:
    return InputError(
        f"the count starts again ({numbers[at]}, then {numbers[at + 1]}), and not where a counter "
        "wraps. If the sender restarted, cut the file there"
    )


def _refuse_restart(unwrapped: Integers, numbers: Integers) -> None:
    """Refuse a count that falls and then goes on from about its lowest, or over old ground."""
    jumps = np.diff(unwrapped)
    falls = np.flatnonzero(jumps < -4)
    deep = (jumps[falls] < -32) & (unwrapped[falls + 1] <= unwrapped.min() + 16)
    if len(falls):
        repeated = np.ones(len(unwrapped), dtype=bool)
        repeated[np.unique(unwrapped, return_index=True)[1]] = False
        so_far = np.cumsum(repeated)
        falls = falls[deep | (so_far[np.minimum(falls + 8, len(jumps))] - so_far[falls] >= 4)]
    for ahead in range(1, 9):
        falls = falls[falls + ahead < len(jumps)]
        falls = falls[(jumps[falls + ahead] >= 0) & (jumps[falls + ahead] <= 16)]
    if len(falls):
        raise _starts_again(numbers, int(falls[0]))


def unwrap(numbers: Integers, modulus: int = 0) -> tuple[Integers, int]:
    """Return the numbers with their wraps undone, and the modulus, or 0 if they never wrapped."""
    jumps = np.diff(numbers)
    modulus = modulus if modulus > numbers.max() else modulus_of(numbers)
    wraps = (jumps < -modulus // 2).astype(np.int64)
    if modulus < 16 or not wraps.any():
        _refuse_restart(numbers, numbers)
        return numbers, 0
    wraps -= jumps > modulus // 2  # a straggler from before the wrap
    # Packets lost at a wrap are no more than those lost elsewhere. Otherwise the sender began anew.
    elsewhere = int(np.abs(jumps[wraps == 0]).max(initial=0))
    usual = max(16 if modulus >= 256 and elsewhere > 1 else 2, modulus // 64, 2 * elsewhere)
    odd = (wraps != 0) & ((np.abs(jumps + modulus * wraps) > usual) | (modulus > 2**40))
    if odd.any():
        raise _starts_again(numbers, int(np.argmax(odd)))
    unwrapped = numbers + modulus * np.concatenate([[0], np.cumsum(wraps)])
    _refuse_restart(unwrapped, numbers)
    return unwrapped, modulus
