"""Logs with a line for each sending and one for each arrival, as a simulator writes them."""

import numpy as np

from common.arrays import Flags
from common.errors import InputError
from common.files.traces import names
from common.files.traces.columns import Column, Table
from common.files.traces.counters import Credit, count
from common.files.traces.pattern import Trace
from common.files.traces.timing import Timing, assemble, clocks_of

_MOST_EVENTS = 64


def _is_sending(cell: str) -> bool:
    words = names.words(cell)
    return bool(names.SENT.search(words)) and names.means_lost(cell) is None


def sendings(table: Table) -> Flags:
    """Return a flag for each row that only says that a packet was sent."""
    for column in table.columns:
        if not column.filled.any() and any(map(_is_sending, set(column.sample))):
            if not column.categories or len(column.categories[0]) > _MOST_EVENTS:
                continue
            cells, codes = column.categories
            # Beside `lost` and nothing else, `sent` is the word for success.
            if all(map(_is_sending, cells)) or False in map(names.means_lost, cells):
                return np.array([_is_sending(cell) for cell in cells])[codes]
    return np.zeros(len(table), dtype=bool)


def only_sendings() -> InputError:
    return InputError(
        "lists the packets that were sent, and not those that arrived. Give the receiver's log, "
        "or keep its lines with channel.stream"
    )


def matched(table: Table, sending: Flags, counter: Column) -> Trace | None:
    """Return the trace from matching each arrival to its sending, or None if they do not match.

    The sendings must be one whole count, and every arrival must follow its own.
    """
    table, sending = table.keep(counter.filled), sending[counter.filled]
    if counter.whole is None or np.count_nonzero(sending) < 2:
        return None
    try:
        sent = count(counter.whole[sending], Credit.NAMED)
    except InputError:
        return None
    if (np.diff(sent.packets) != 1).any():
        return None
    latest: dict[int, int] = {}
    packets, upcoming = [], iter(sent.packets.tolist())
    for number, is_sending in zip(counter.whole.tolist(), sending.tolist(), strict=True):
        if is_sending:
            latest[number] = next(upcoming)
        packets.append(latest.get(number, -1))
    if min(packets) < 0:
        return None
    timing = Timing()
    for clock, values, unit in clocks_of(table)[:1]:
        if unit is None:
            timing.doubts.append(f"{clock} has no unit. Name it time_s, time_ms or time_us")
            continue
        timing.sent_s = (values[sending] - np.nanmin(values))[packets] * unit
        timing.delay_s = np.maximum((values - values[sending][packets]) * unit, 0)
        timing.notes.append(f"delays, taken as one-way, and time stamps from {clock}")
    reading = f"{counter} read as the numbers of the packets sent and of those that arrived"
    return assemble(np.array(packets), sending, reading, timing)
