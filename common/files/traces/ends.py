"""Logs with a line for each sending and one for each arrival, as a simulator writes them."""

import re

import numpy as np

from treeloop.common.arrays import Flags
from treeloop.common.errors import InputError
from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import Column, Table
from treeloop.common.files.traces.counters import Credit, count
from treeloop.common.files.traces.pattern import Trace
from treeloop.common.files.traces.streams import several
from treeloop.common.files.traces.timing import Timing, assemble, clocks_of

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


def of_one_sender(whole: Table, picked: Table) -> Table:
    """Return the sendings and the arrivals of the sender that is `picked` by either of them.

    A sending's line names the node that logs it, and an arrival's the address that it came from.
    """
    named = [column for column in whole.columns if column.named(names.SENDER)]
    sending = sendings(whole) if len(named) > 1 else np.zeros(len(whole), dtype=bool)
    node = next((c for c in named if sending.any() and (c.cells[sending] != "").all()), None)
    source = next((c for c in named if (c.cells[sending] == "").all()), None)
    if node is None or source is None:
        return picked
    kept, heard = np.isin(whole.lines, picked.lines), set(source.cells.tolist()) - {""}
    pairs = [(n, a) for n in set(node.cells[sending].tolist()) for a in heard if _names_node(a, n)]
    if len(nodes := set(node.cells[kept & sending].tolist())) == 1:
        pairs, kept = [pair for pair in pairs if pair[0] in nodes], ~sending
    pairs = [pair for pair in pairs if (source.cells[kept] == pair[1]).any()]
    if len(pairs) > 1:
        sources = whole.keep(kept & (source.cells != "")).at(source)
        raise several([sources], np.unique(sources.cells, return_inverse=True)[1])
    if not pairs:
        return picked
    sent, arrived = sending & (node.cells == pairs[0][0]), kept & (source.cells == pairs[0][1])
    if message := whole.get("message"):  # other layers of the protocol count for themselves
        words, kinds = set(message.cells[sent][0].split()), dict.fromkeys(message.cells[arrived])
        arrived &= message.cells == max(kinds, key=lambda kind: len(words & set(kind.split())))
    return whole.keep(sent | arrived)


def _names_node(address: str, node: str) -> bool:
    """Return whether an address such as `0c:00`, `12.0` or `fd00::20c:c:c:c` is that node's."""
    fields = [each for each in re.findall(r"[\da-f]+", address.lower()) if each.strip("0")]
    base = 16 if ":" in address or re.search("[a-f]", address.lower()) else 10
    return address == node or (bool(fields) and str(int(fields[-1][:16], base)) == node)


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
