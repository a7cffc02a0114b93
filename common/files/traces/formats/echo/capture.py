"""Ping as Wireshark, tshark and tcpdump list it: a request is lost if no reply has its number."""

import re
from collections.abc import Iterator
from math import nan

import numpy as np

from common.errors import InputError
from common.files.tables import numbered_lines
from common.files.traces.columns import Column, Table, cells_of
from common.files.traces.counters import Credit, count
from common.files.traces.formats.echo.runs import chosen
from common.files.traces.pattern import Trace
from common.files.traces.timing import Timing, assemble

ECHO = re.compile(r"[Ee]cho (?:\(ping\) )?(request|reply),? +id[= ](\w+), seq[= ](\d{1,9})")
_ROUTE = re.compile(r"(\S+) +(?:IP6? )?(\S+) (?:→|->|>) (\S+?):? ")

Packet = tuple[str, str, str, str]  # time, source, destination, summary


def packets_in_table(table: Table) -> Iterator[Packet]:
    blank = [""] * len(table)
    columns = (table.get(name) for name in ("Time", "Source", "Destination", "Info"))
    return zip(*(column.cells.tolist() if column else blank for column in columns), strict=True)


def packets_in_text(text: str) -> Iterator[Packet]:
    for _, line in numbered_lines(text):
        route = _ROUTE.search(line[:200])
        yield (route[1], route[2], route[3], line) if route else ("", "", "", line)


def from_echoes(packets: Iterator[Packet], stream: str | None) -> Trace:
    """Return the trace of the one flow of ping among these packets, or of that in `stream`."""
    flows: dict[str, list[tuple[bool, int, str]]] = {}
    for time, source, destination, summary in packets:
        if echo := ECHO.search(summary):
            is_reply = echo[1] == "reply"
            ends = f"{destination}>{source}" if is_reply else f"{source}>{destination}"
            flows.setdefault(f"{ends}/{echo[2]}", []).append((is_reply, int(echo[3]), time))
    wanted = chosen(list(flows), stream, "flow")
    if len(wanted) != 1:
        raise InputError("does not hold exactly one flow of ping. Set channel.stream to one")
    replies, numbers, times = zip(*flows[wanted.pop()], strict=True)
    is_reply = np.array(replies)
    if not is_reply.any():
        raise InputError("holds ping's requests but no reply. Export both directions")
    clock = Column("time", 1, cells_of(times))
    seconds = clock.numbers if clock.filled.any() else clock.clock
    index = count(np.array(numbers), Credit.INSISTED).packets
    asked_s = np.full(int(index.max()) + 1, nan)
    asked_s[index[~is_reply][::-1]] = seconds[~is_reply][::-1]
    timing = Timing(seconds - asked_s[index], True, seconds if is_reply.all() else asked_s[index])
    known = seconds[~np.isnan(seconds)]
    if not len(known) or np.count_nonzero(np.diff(known) < 0) > len(known) // 10:
        timing = Timing(
            doubts=["the capture's times do not rise. Export them as seconds since it began"]
        )
    return assemble(index, ~is_reply, "read as a capture of ping's requests and replies", timing)
