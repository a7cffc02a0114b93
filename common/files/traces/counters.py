"""Whether numbers behave as a packet counter, and which packet each of them stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.files.traces.pattern import check_length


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
    sessions: int = 1
    doubt: str | None = None  # why it is no counter, if the user insists that it is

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
        joined = f", {self.sessions} sessions joined" if self.sessions > 1 else ""
        return f"sequence numbers ({self.repeats} repeated{wrapped}{strided}{joined})"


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


def count(
    numbers: Integers, credit: Credit, shared: bool = False, sessions: Sequence[int] = ()
) -> Count:
    """Read numbers as a packet counter, or raise `InputError` with the reason why they are none.

    If `shared`, several receivers log each packet, so many repeats are in order. At each of the
    `sessions`, the count starts anew, and is joined to what came before.
    """
    if credit < Credit.INSISTED and (doubt := _not_rising(numbers, credit)):
        raise InputError(doubt)
    parts, moduli = zip(*map(unwrap, np.split(numbers, sessions)), strict=True)
    starts = np.cumsum([0, *(np.ptp(part) + 1 for part in parts)])
    packets = np.concatenate(
        [part + (at - part.min()) for part, at in zip(parts, starts, strict=False)]
    )
    steps = np.diff(packets)
    steps = steps[steps > 0]
    # No link loses all but every third packet.
    common = int(np.gcd.reduce(packets)) if len(steps) >= 8 else 1
    strides = common > 1 and credit >= Credit.NAMED and steps.min() == common < steps.max()
    stride = common if strides else 1
    check_length(int(packets.max()) // stride + 1)
    found = Count(packets // stride, max(moduli), stride, len(parts))
    trust = min(credit, Credit.NAMED)
    doubt = _not_rising(numbers, trust) or (
        f"it counts in steps of {common}" if common > stride else None
    )
    doubt = doubt or _disordered(found, numbers, trust) or _odd_steps(found, trust, shared)
    if not doubt and credit < Credit.NAMED and 0 < found.modulus < 128:
        doubt = f"it goes round in a cycle of only {found.modulus}"
    if doubt and credit < Credit.INSISTED:
        raise InputError(doubt)
    return replace(found, doubt=doubt)


def _not_rising(numbers: Integers, credit: Credit) -> str | None:
    steps = np.diff(numbers)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if up < {Credit.NONE: 4, Credit.ALONE: 1}.get(credit, min(1, len(steps))):
        return f"it rises only {up} times in {len(numbers)} rows"
    falls = down > (up // 5 if credit == Credit.NONE else up)
    return f"it falls {down} times and rises {up} times" if falls else None


def _disordered(found: Count, numbers: Integers, credit: Credit) -> str | None:
    """Tell of numbers that are out of order by far, or often. Packets overtake only a little."""
    packets = found.packets
    highest = np.maximum.accumulate(packets)
    late = np.count_nonzero(packets < highest)
    far = (highest - packets > max(64, len(packets) // 2)) | (packets < packets[0] - 32)
    if credit == Credit.NAMED:  # a copy may come very late, if the count then goes on
        far &= (found.copies[packets] == 1) | (highest == highest[-1])
    if far.any():
        return _starts_again(numbers, int(np.argmax(far)) - 1)
    often = late > len(packets) // 4 + 2 and (credit == Credit.NONE or found.repeats)
    return f"{late} of its {len(packets)} numbers are out of order" if often else None


def _odd_steps(found: Count, credit: Credit, shared: bool) -> str | None:
    """Tell of numbers that repeat too often or seldom step by one, as no counter does."""
    rows, repeats = len(found.packets), found.repeats
    steps = np.diff(np.flatnonzero(found.copies))
    if not len(steps):
        return None
    ones = int(np.count_nonzero(steps == 1))
    allowed = rows // 3 if credit == Credit.NAMED else min(rows // 8, ones // 4)
    if repeats and credit == Credit.NAMED:  # every packet may be logged twice or three times
        shared = shared or (rows == found.copies.max() * (rows - repeats) and repeats < 0.7 * rows)
    if repeats > min(allowed + (2 if credit > Credit.NONE else 0), rows // 2) and not shared:
        return (
            f"{repeats} of its {rows} numbers are repeats, as in time stamps, in a Mahimahi "
            "schedule (which holds no losses) or from several senders"
        )
    expected = len(steps) / np.minimum(steps, 1000).mean()  # were the losses independent
    unproven = not ones and (credit < Credit.NAMED or len(steps) >= 8)
    if unproven or ones < expected / 4 - 1 or np.bincount(steps).max() > 2 * ones + 4:
        return f"only {ones} of its {len(steps)} steps are by one"
    leaps = steps.max() > max(1000, 10 * (steps.sum() - steps.max()))
    return f"it leaps by {steps.max()}, far more than the rest spans" if leaps else None


def _starts_again(numbers: Integers, at: int) -> str:
    return (
        f"the count starts again ({numbers[at]}, then {numbers[at + 1]}), and not where a counter "
        "wraps. If the sender restarted, cut the file there"
    )


def _refuse_restart(unwrapped: Integers, numbers: Integers) -> None:
    """Refuse a count that falls, and then goes on from about its lowest or over old ground.

    Late copies also go over old ground, but then the count leaps back to where it was.
    """
    jumps, highest = np.diff(unwrapped), np.maximum.accumulate(unwrapped)
    falls = np.flatnonzero(jumps[:-8] < -4)
    for ahead in range(1, 9):
        falls = falls[(jumps[falls + ahead] >= 0) & (jumps[falls + ahead] <= 16)]
    for at in falls[:100].tolist():
        back = int(np.searchsorted(highest, highest[at], side="right"))
        from_lowest = unwrapped[at + 1] <= unwrapped.min() + 16
        leaps = back < len(highest) and jumps[back - 1] > 2 * jumps[at : back - 1].max()
        again = np.isin(unwrapped[at + 1 : at + 9], unwrapped[: at + 1]).sum() >= 4
        leaps = leaps and unwrapped[at + 1] > unwrapped.min()
        resumes = leaps or (back < len(highest) and not from_lowest and back - at <= 64)
        if not resumes and (again or (from_lowest and jumps[at] < -32)):
            raise InputError(_starts_again(numbers, at))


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
        raise InputError(_starts_again(numbers, int(np.argmax(odd))))
    unwrapped = numbers + modulus * np.concatenate([[0], np.cumsum(wraps)])
    _refuse_restart(unwrapped, numbers)
    return unwrapped, modulus
