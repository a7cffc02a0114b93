"""Reading a measured loss pattern: a table, a log of sequence numbers, or the output of ping."""

import re

import numpy as np

from common.files.traces.columns import Table, whole_number
from common.files.traces.pattern import Trace, check_length
from common.files.traces.sequences import from_ping, from_sequence

_PING = re.compile(r"icmp_[sr]eq[= ]\d|\bttl[=:]\d|request timed out", re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # in a log saved from a terminal
# As in `seq=17`, or in JSON lines.
_LABELLED = re.compile(
    r"""\bseq\w{0,12}["']? ?[=:] ?["']?(0x[\da-f]{1,15}|\d{1,18})""", re.IGNORECASE
)


def parse_trace(
    text: str, form: str = "auto", column: str | int | None = None, one: str = "auto"
) -> Trace:
    """Understand a trace. `form`, `column` and `one` settle what the file leaves open."""
    check_length(text.count("\n") - text.count("\n\n") * 2 - 1000)  # before the slow part
    text = _COLOUR.sub("", text)
    head = text[:20_000]
    if form == "ping" or (form == "auto" and _PING.search(head)):
        return from_ping(text.replace("\u00a0", " "))
    if form != "flags" and column is None and len(_LABELLED.findall(head)) > 1:
        numbers = [whole_number(found[1]) for found in _LABELLED.finditer(text)]
        return from_sequence(np.array(numbers, dtype=np.int64), "the values after 'seq'")
    if form != "sequence" and re.fullmatch(r"[01]{20}[01\n]*", text):
        check_length(len(text))
        text = "\n".join(text)
    return Table(text).trace(form, column, one)
