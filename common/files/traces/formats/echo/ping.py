"""The ping of Linux, macOS and BusyBox, and fping. All of them number their requests."""

import re
from collections.abc import Iterator
from math import nan

from treeloop.common.errors import InputError
from treeloop.common.files.tables import numbered_lines
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces.formats.echo.runs import Run
from treeloop.common.files.traces.formats.foreign import totals

PING = re.compile(r"icmp_[sr]eq[= ]\d|bytes from \S+ seq=\d|\d packets transmitted")
_LISTED = r"(?:-|\d+\.\d+|\d{3,})"  # fping prints no decimals from 100 ms on
FPING = re.compile(rf"(?m)\S +: (\[\d+\], |xmt/rcv/|{_LISTED}( {_LISTED})+ *[\d.]*$)")

_HEADER = re.compile(r"\bPING(?: ([^\s(]+) ?\(.*\d|6\(.*--> (\S+))")
# Nearly every line is like this one, and is then read with a single match.
_USUAL = re.compile(
    r"((?:\[[\d.]+\] )?)\d+ bytes from (\S+?)(?: \S+)?: icmp_seq=(\d{1,9}) ttl=\d+ "
    r"time=(\d{1,9}(?:\.\d+)?) ms"
)
_NUMBER = re.compile(r"seq[= ](\d{1,9})|icmp(?:_\w{1,9})?=(\d{1,9})")
_REPLY = re.compile(r"(?:ttl|hlim)[=:]\d|time[=<]\d", re.IGNORECASE)
_RTT = re.compile(r"[=<](\d{1,9}(?:[.,]\d{1,9})?) ?(?:ms|мс|毫秒|ミリ秒)")
_SOURCE = re.compile(r"(?:^|(?<=[\s\]]))\d+ (?:bytes|Bytes|octets|байт) \S+ (\S+)")
_SUMMARY = re.compile(
    r"(?<!\d)(\d{1,12}) [^\d,]{4,40}, (\d{1,12}) [^\d,]{2,40},.*%(?:.* (\d{1,12}) ?ms)?"
)
_SENT = re.compile(r"(?<!\d)(\d{1,12}) packets transmitted()()")
_FPING_LINE = re.compile(
    r"((?:\S{1,40} ){0,6}?)(\S+) +: (?:\[(\d{1,9})\], (?:\d+ bytes, (\d{1,9}(?:\.\d+)?) ms)?"
    r"|xmt/rcv/%\w+ = (\d{1,12})/|((?:-|\d+(?:\.\d+)?)(?: +(?:-|\d+(?:\.\d+)?))*) *$|(?=[-\d[]))"
)


def ping_runs(text: str) -> Iterator[Run]:
    """Yield each run of ping in the text, from its first line to its summary."""
    run = Run("")
    unheaded: dict[str, Run] = {}  # without a header, only the replies say whose they are
    for line_number, line in numbered_lines(text):
        usual = _USUAL.fullmatch(line)
        if usual and (run.first is not None or usual[2] == run.target):
            run.add(int(usual[3]), True, float(usual[4]), usual[1])
        elif "DUP!" in line:  # a copy, or another host's reply to a broadcast
            run.lines += 1
        elif number := _NUMBER.search(line):
            source = _SOURCE.search(line, 0, number.start())
            replied = bool(_REPLY.search(line, number.end())) and "BAD CHECKSUM" not in line
            rtt = _RTT.search(line, number.end())
            if run.first is None and source and replied:
                host = source[1].rstrip(":,")
                run.target = run.target or host
                unheaded[run.target] = run
                run = unheaded.get(host) or unheaded.setdefault(host, Run(host))
            rtt_ms = float(rtt[1].replace(",", ".")) if rtt and replied else nan
            stamp = line[: source.start()] if source else ""
            run.add(int(number[1] or number[2]), replied, rtt_ms, stamp)
        elif header := _HEADER.search(line[:300]):
            yield from unheaded.values() or [run]
            unheaded = {}
            from_zero = header[2] or re.search(r"\): \d+ data bytes", line)
            run = Run(header[1] or header[2], first=0 if from_zero else 1)
        elif summary := _SUMMARY.search(line[:300]) or _SENT.search(line[:300]):
            # Without the header, the start of the log may be cut off, and the total is no guide.
            if run.first is not None or min(run.numbers, default=0) <= 1:
                run.sent = int(summary[1])
                run.duration_s = int(summary[3]) / 1000 if summary[3] else nan
                _check_replies(run, int(summary[2] or 0), line_number, len(unheaded))
            yield from unheaded.values() or [run]
            run, unheaded = Run(""), {}
        elif _SOURCE.search(line[:300]) and _RTT.search(line[:300]):
            raise _unread(line_number, line)
    yield from unheaded.values() or [run]


def _unread(number: int, line: str) -> InputError:
    return InputError(f"line {number}: {excerpt(line)} looks like a reply, but is damaged")


def _check_replies(run: Run, received: int, line: int, hosts: int) -> None:
    """Refuse a run with fewer replies than its summary counts, which would pass for an outage."""
    found = sum(run.replied)
    if found < received and hosts < 2:
        raise InputError(
            f"line {line}: ping's summary counts {received} replies, but {found} stand above it. "
            "Log every reply (no -q or -f), or remove the summary if the log is an excerpt"
        )


def fping_runs(text: str) -> Iterator[Run]:
    """Yield a run for each target, from a line per request (-c, -l) or a line per target (-C)."""
    runs: dict[str, Run] = {}
    seen = False
    for line_number, line in numbered_lines(text):
        if not (found := _FPING_LINE.match(line)):
            continue
        stamp, target, number, rtt, sent, listed = found.groups()
        run = runs.get(target) or runs.setdefault(target, Run(target))
        zero_again = number == "0" and len(run.numbers) > 1 and 0 in run.numbers[:8]
        if zero_again and run.numbers[-1] < 65_000:  # a new run, and not the counter's wrap
            yield run
            run = runs[target] = Run(target)
        if number:
            run.add(int(number), bool(rtt), float(rtt or nan), stamp)
        elif listed:
            if not run.numbers:
                for i, cell in enumerate(listed.split()):
                    run.add(i, cell != "-", float(cell) if cell != "-" else nan)
                run.lines = 1 - len(run.numbers)
            run.first, run.sent = 0, len(listed.split())
            yield runs.pop(target)
        elif not sent:
            raise _unread(line_number, line)
        elif run.numbers:
            run.first, run.sent = 0, max(run.sent, int(sent))
        seen = seen or bool(run.numbers)
    if not seen:
        raise totals("fping's totals (-C or -l would list each request)")
    yield from runs.values()
