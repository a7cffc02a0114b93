"""Ping as Wireshark, tshark and tcpdump list it: a request is lost if no reply has its number."""

import re
from collections.abc import Iterator
from math import nan

from treeloop.common.errors import InputError
from treeloop.common.files.tables import numbered_lines
from treeloop.common.files.traces.columns import Table
from treeloop.common.files.traces.formats.echo.runs import Run, seconds_of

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


def captured_runs(packets: Iterator[Packet]) -> Iterator[Run]:
    """Yield a run for each flow of ping among these packets."""
    flows: dict[str, list[tuple[bool, int, str]]] = {}
    for time, source, destination, summary in packets:
        if echo := ECHO.search(summary):
            is_reply = echo[1] == "reply"
            ends = f"{destination}>{source}" if is_reply else f"{source}>{destination}"
            flows.setdefault(f"{ends}/{echo[2]}", []).append((is_reply, int(echo[3]), time))
    if not any(is_reply for flow in flows.values() for is_reply, _, _ in flow):
        raise InputError("holds ping's requests but no reply. Export both directions")
    for name, flow in flows.items():
        run, asked_s = Run(name), dict[int, float]()
        times_s = seconds_of([time for _, _, time in flow]).tolist()
        for (is_reply, number, time), time_s in zip(flow, times_s, strict=True):
            if not is_reply:
                asked_s[number] = time_s
            rtt_s = time_s - asked_s.get(number, nan)
            run.add(number, is_reply, 1000 * rtt_s if rtt_s >= 0 else nan, time)
        yield run
