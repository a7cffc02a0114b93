"""Files that hold no loss pattern that we could read, and what to do with each."""

import re

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.packet_log import check_length
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Log

LONGEST_LINE = 2**20
INSTEAD = "which do not say which packets were lost. Measure with irtt or ping"
_RECIPE = "docs/traces.md has a recipe for it"
_SIGNATURES = {
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|M<\xb2\xa1|\xa1\xb2<M|(?s:\n\r\r\n.{4,7}\x1a)": (
        f"is a packet capture (pcap or pcapng). Export it from Wireshark as CSV. {_RECIPE}"
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "is a workbook or an archive. Save or unpack it as CSV",
    rb"\x1f\x8b|BZh9|\xfd7zXZ|\(\xb5/\xfd|7z\xbc\xaf": "is packed. Unpack it",
    rb"\x93NUMPY|MATLAB |\x89HDF|PAR1|SQLite|#ROSBAG|\x89MCAP": "is binary. Use treeloop.trace",
}
_TOOLS = {
    r'\[ *ID\] +Interval|\] +[\d.]+ ?- ?[\d.]+ +sec|"test_start":|"iperf|Loss% +Snt': (
        f"holds the totals of iperf or mtr, {INSTEAD}"
    ),
    r"\] Seq=\d+ (Ack|Win)=|Flags \[[.A-Z]+\], (seq|ack) \d|\btcp\.seq\b": (
        "lists TCP, whose numbers count bytes and which repairs its losses. Capture RTP or ping"
    ),
    r"[Ee]cho (\(ping\) )?request,? +id|No\.\W+Time\W.*Info": f"lists a capture. {_RECIPE}",
    r'"(msm|prb)_id":': f"is from RIPE Atlas. {_RECIPE}",
    r"(?m)^vector \d+ .* E?TV$": f"holds OMNeT++'s vectors. {_RECIPE}",
    r"([\x00-\x08\x0e-\x1a][^\x00-\x08\x0e-\x1a]{1,40}){20}": "is not text. Export it as CSV",
}


def refuse_binary(data: bytes) -> None:
    for signature, cause in _SIGNATURES.items():
        if re.match(signature, data):
            raise InputError(cause)


def refuse_other_tools(head: str) -> None:
    for mark, cause in _TOOLS.items():
        if re.search(mark, head):
            raise InputError(cause)


def refuse_too_long(text: str) -> None:
    check_length(text.count("\n") - 2 * text.count("\n\n") - 1000)  # leaving room for titles
    start = 0
    while len(text) - start > LONGEST_LINE:
        start = text.rfind("\n", start, start + LONGEST_LINE) + 1
        if not start:
            raise InputError(f"has a line longer than the limit of {LONGEST_LINE} characters")


def refuse_totals(log: Log) -> None:
    """Refuse sums and histograms, unless a key or a counter's gaps say that rows are packets."""
    has_gaps = any(c.rises and np.diff(c.values).max() > 1 for c in log.named(names.COUNTER))
    if log.keys.column is not None or log.keys.delay_column is not None or has_gaps:
        return
    rates = [c for c in log.named(names.RATE) if len(c.values)]
    counts = [c for c in log.named(names.TOTAL) if c.values.max(initial=0) > 1 and not c.unit_s]
    are_sums = len(counts + rates) > 1 and counts and (rates or not counts[0].rises)
    if are_sums or not all(column.is_binary for column in rates):
        raise InputError(f"holds totals, as in {(rates + counts)[-1]}, {INSTEAD}. Or set `column`")
    if len(log.table.lines) < 8 or any(c.rises for c in log.named(names.COUNTER, names.TIME)):
        return
    edges = [c for c in log.open if c.rises and np.diff(c.numbers).min() >= 0]
    last, is_bare_pair = log.open[-1].numbers, [column.name for column in log.open] == ["", ""]
    has_one_peak = np.abs(np.diff(last)).sum() < 3 * last.max() and last[-1] < last.max() / 10
    if any(c.named(names.DELAY, names.BINS) or (is_bare_pair and has_one_peak) for c in edges):
        raise InputError(f"holds a histogram or sorted delays, {INSTEAD}")
