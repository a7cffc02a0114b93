"""Files that hold no loss pattern that we could read, and what to do with each."""

import gzip
import io
import re
import zlib
from pathlib import Path

from treeloop.common.errors import InputError
from treeloop.common.files.traces.totals import INSTEAD
from treeloop.common.limits import MAX_TRACE_BYTES

LONGEST_LINE = 2**20
_CAPTURE = (
    "is a packet capture (pcap or pcapng). Export it with tshark -r, for RTP or for ping:\n"
    "$ tshark -r FILE -o rtp.heuristic_rtp:TRUE -Y rtp -T fields -E header=y "
    "-e frame.time_epoch -e rtp.ssrc -e rtp.seq > loss.tsv\n"
    "$ tshark -r FILE -Y icmp > loss.txt"
)
_SIGNATURES = {
    (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d"): _CAPTURE,
    (b"\n\r\r\n",): _CAPTURE,
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "is a spreadsheet or an archive. Save or unpack it as CSV",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "is packed. Unpack it",
    (b"\x93NUMPY", b"MATLAB ", b"\x89HDF", b"PAR1", b"SQLite format", b"#ROSBAG", b"\x89MCAP"): (
        "is a binary data file. Export it as CSV, with a row for each packet"
    ),
}
_TOTALS = {
    "iperf's totals": re.compile(
        r'\[ *ID\] +Interval|\[ *\d+\] +[\d.]+ ?- ?[\d.]+ +sec|"version":\s*"iperf|"test_start":'
    ),
    "mtr's totals": re.compile(r"Loss% +Snt"),
}
_TCP = re.compile(r"\] Seq=\d+ (Ack|Win)=|Flags \[[.A-Z]+\], (seq|ack) \d|\btcp\.seq\b")
_MAHIMAHI = (
    "is named like a Mahimahi schedule, which lists the milliseconds at which a link can deliver "
    "and holds no losses. Measure with irtt or ping. If it is a log, set channel.format"
)


def unpacked(data: bytes) -> bytes:
    """Undo gzip, in which irtt saves, and refuse other binary files."""
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data)
    for signatures, advice in _SIGNATURES.items():
        # The mark of pcapng is also four line ends, so its byte-order mark must follow.
        if data.startswith(signatures) and (data[0] != 10 or b"\x1a" in data[8:12]):
            raise InputError(advice)
    return data


def _gunzip(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TRACE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("is a gzip file that is damaged or cut off") from None
    if len(data) > MAX_TRACE_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_TRACE_BYTES // 2**20} MiB")
    return data


def refuse_schedule(path: Path, head: str) -> None:
    numbers = re.fullmatch(r"[\d\s]+", head) and not re.fullmatch(r"([01]\s+)*[01]?", head)
    if numbers and path.suffix in (".up", ".down"):
        raise InputError(_MAHIMAHI)


def refuse_foreign(head: str) -> None:
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", head)) > 2 + len(head) // 10:
        raise InputError("is not text. Export it as CSV, or a pcap with tshark")
    for what, pattern in _TOTALS.items():
        if pattern.search(head):
            raise totals(what)


def refuse_tcp(head: str, text: str) -> None:
    if _TCP.search(head) and "SSRC=" not in text:
        raise InputError(
            "lists TCP, whose sequence numbers count bytes and which repairs its losses. Capture "
            "RTP or ping, or measure with irtt"
        )


def refuse_long_lines(text: str) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        start = text.rfind("\n", start, start + LONGEST_LINE) + 1
        if not start:
            raise InputError(f"has a line longer than the limit of {LONGEST_LINE} characters")


def totals(what: str) -> InputError:
    return InputError(f"holds {what}, {INSTEAD}")
