"""Reading a measured log in two stages: a file becomes a table, and its columns get roles."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from treeloop.common.errors import InputError
from treeloop.common.files.packet_log import Trace
from treeloop.common.files.text import decode_text, read_bytes, unzipped
from treeloop.common.files.traces.forms import delimited, foreign, lines, ping, records
from treeloop.common.files.traces.questions import Keys, Unclear, answered
from treeloop.common.files.traces.roles import senders, trace_of
from treeloop.common.files.traces.table import Table
from treeloop.common.limits import MAX_TRACE_BYTES

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # in a log that was saved from a terminal
_IRTT = r"(?m)^seq=(?P<seq>\d+) rtt=(?P<rtt>\S+) rd="
_HEAD_CHARACTERS = 20_000


def read_trace(path: Path, **keys: Any) -> Trace:
    """Read a log from a file, which may be gzipped. The `Keys` settle what it leaves open."""
    data = unzipped(read_bytes(path, MAX_TRACE_BYTES), MAX_TRACE_BYTES)
    foreign.refuse_binary(data)
    if path.suffix in (".up", ".down") and data[:1].isdigit() and Keys(**keys) == Keys():
        raise InputError(f"is named like Mahimahi's schedules, {foreign.INSTEAD}. Or set `format`")
    return parse_trace(decode_text(data), **keys)


def parse_trace(text: str, **keys: Any) -> Trace:
    given, text = Keys(**keys), _COLOUR.sub("", text).replace("\u00a0", " ")
    table = cache(lambda pattern: _table_in(text, pattern, given.format == "ping"))
    picked = cache(lambda pattern, stream: senders.picked(table(pattern), stream))
    return answered(lambda new: trace_of(picked(new.pattern, new.stream), new), given, len(text))


def _table_in(text: str, pattern: str | None, is_ping: bool) -> Table:
    head = text[:_HEAD_CHARACTERS]
    if pattern is None:
        foreign.refuse_other_tools(head)
        if records.is_json(head):
            return records.json_table(text)
    foreign.refuse_too_long(text)
    if pattern or re.search(_IRTT, head):
        return lines.matched_table(text, pattern or _IRTT)
    table = ping.ping_table(text, head, is_ping)
    table = table or delimited.delimited_table(text, needs_header=bool(lines.telling_lines(text)))
    if table is None:
        cause = "holds no table, nor ping's output. Any other log takes a `pattern`, or a recipe"
        raise Unclear(cause, lines.likely_patterns(text), map(repr, lines.sample(text)[:3]))
    return table
