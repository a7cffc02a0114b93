"""A log packet by packet, be it from a file or from arrays: its losses, delays and times."""

from dataclasses import dataclass

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_TRACE_PACKETS

_FAR_LONGER = 5  # than nine gaps in ten. Arrivals at random have one such gap in 100,000


@dataclass(frozen=True)
class Trace:
    """Each array has an entry for each packet that was sent."""

    lost: Flags
    delay_s: Floats | None = None  # NaN where it was lost or not measured
    round_trip: bool = False  # whether `delay_s` is there and back
    sent_s: Floats | None = None  # since the first packet
    reading: str = ""  # how the file was understood

    @property
    def spacing_s(self) -> float:
        return 0.0 if self.sent_s is None else float(self.sent_s[-1]) / (len(self.lost) - 1)

    def outcome(self) -> str:
        """Return the figures by which a user can tell a right reading from a wrong one."""
        text = f"{len(self.lost):,} packets, {self.lost.sum():,} lost, "
        if self.delay_s is None:
            text += "no delays"
        else:
            kind = "round trip" if self.round_trip else "delay"
            text += f"median {kind} {1000 * np.nanmedian(self.delay_s):.4g} ms"
        return f"{text}, one every {self.spacing_s:.3g} s" if self.spacing_s else text


def assembled(
    packets: Integers,
    failed: Flags,
    delay_s: Floats | None,
    sent_s: Floats | None,
    round_trip: bool,
) -> Trace:
    """Return the trace of rows. A packet is lost if it has none, or only `failed` ones."""
    check_length(packets.max() + 1)
    lost = np.ones(packets.max() + 1, dtype=bool)
    lost[packets[~failed & (packets >= 0)]] = False
    delay_s = _least(np.where(failed, -1, packets), delay_s, len(lost))
    return Trace(lost, delay_s, round_trip, filled_in(_least(packets, sent_s, len(lost))))


def _least(packets: Integers, values: Floats | None, count: int) -> Floats | None:
    """Return the least value among the rows of each packet. A row of packet −1 belongs to none."""
    if values is None:
        return None
    least = np.full(count + 1, np.nan)
    np.fmin.at(least, packets, values)
    return None if np.isnan(least[:-1]).all() else least[:-1]


def filled_in(times_s: Floats | None) -> Floats | None:
    """Return a rising time for each entry, from 0. Those that share a coarse stamp are spread."""
    if times_s is None or len(known := np.flatnonzero(~np.isnan(times_s))) < 2:
        return None
    ordered = np.minimum.accumulate(times_s[known][::-1])[::-1]  # none is sent after a later one
    if len(firsts := np.flatnonzero(np.diff(ordered, prepend=-np.inf))) < 2:
        return None
    sizes, tick = np.diff(firsts, append=len(known)), np.diff(ordered[firsts]).min()
    ordered += tick * (np.arange(len(known)) - np.repeat(firsts, sizes)) / np.repeat(sizes, sizes)
    every, spacing = np.arange(len(times_s)), np.ptp(ordered) / np.ptp(known)
    filled = np.interp(every, known, ordered) + spacing * (every - every.clip(known[0], known[-1]))
    return np.asarray(filled - filled[0])


def outage_steps(gaps: Floats) -> Floats:
    """Return by how many packets each gap moves on: one, or in an outage as many as would fit."""
    is_outage = gaps > _FAR_LONGER * np.quantile(gaps, 0.9, method="lower")
    return np.where(is_outage, np.round(gaps / max(gaps[~is_outage].mean(), 1e-9)), 1.0)


def packets_after(steps: Floats) -> Integers:
    """Return each row's packet. One that is logged late leaves a hole, but crowds the next."""
    check_length(steps.sum())
    holes = np.cumsum(np.append(0, steps - 1)).clip(0).astype(np.int64)
    return np.asarray(np.minimum.accumulate(holes[::-1])[::-1] + np.arange(len(holes)))


def check_length(packets: float) -> None:
    if packets > MAX_TRACE_PACKETS:
        raise InputError(f"spans more than the limit of {MAX_TRACE_PACKETS} packets")
