"""The output of ping on any system, and of fping. Lines are told apart by their shape."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.tables import numbered_lines
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces.forms.foreign import INSTEAD
from treeloop.common.files.traces.table import Batch, Table, gathered

_MODULUS = 2**16
_CLOCK = r"(?:[A-Z]\w\w?,? |\d\d?\.? ){0,3}[^a-z]{0,24}?\d:\d\d:\d\d(?:[.,]\d+)?(?: [AP]M)?"
_STAMP = re.compile(rf"\[?(\d+\.\d+(?=\])|\d{{10}}[.\d]*|{_CLOCK})")

_UNIX = re.compile(r"icmp_[sr]eq[= ]\d|from \S+ seq=\d+ ttl|\d packets transmitted")
_UNIX_HEADER = re.compile(r"\bPING(?: ([^\s(]+) ?\(.*\d|6\(.*--> (\S+))")
_UNIX_LINE = re.compile(r"eq[= ](\d{1,9})( (?i:ttl|hlim)[=:]\d+|\. )?(?:[^=<]*+[=<]([\d.,]++))?")
_UNIX_SUMMARY = re.compile(r"\b(\d{1,12}) [^\d,]{4,40}, (\d+) [^\d,]+,.*%(?:.* (\d{1,12}) ?ms)?")

_LISTED = r"(?:-|\d+\.\d+|\d{3,})"  # fping prints no decimals from 100 ms on
_FPING = re.compile(rf"(?m)\S +: (\[\d+\], |xmt/rcv/|{_LISTED}( {_LISTED})+ *$)")
_FPING_LINE = re.compile(r" : (?:\[(\d{1,9})\], (?:\d+ bytes, ([\d.]+) ms)?|xmt\S+ = (\d+)|(.*))")

_WINDOWS_REPLY = re.compile(
    r"([=<]) ?(\d{1,6}) ?[^\s\d=]{1,8}\s+TTL ?= ?\d"
    r"|:[\da-f]*:[\da-f]+(?:%\d+)?[^=]{1,40}([=<])(\d{1,6}) ?[^\s\d=]{1,4}\s*$"
)
_HOST = re.compile(
    r"([\w.-]{1,80}) \[[\da-f.:%]+\]|(\d+(?:\.\d+){3}|[\da-f]*:[\da-f]*:[\da-f:]*\w)"
)
_THIRTY_TWO = re.compile(r"(?<![\d.=])32(?![\d.])")  # bytes, as a header says in any language
_NO_REQUEST = re.compile(r"(?i)^(\^C|Control-|Ctrl|STRG|PS |\s)|[A-Z]:\\|^[\W\d]*$|[:：]$|£º$")


@dataclass
class _Run:
    """The requests of one call of ping. One may have several rows, or none."""

    target: str = ""
    first: int | None = None  # the number of its first request, if the log is whole
    numbers: list[str] = field(default_factory=list)
    rtt_ms: list[str] = field(default_factory=list)  # blank where no reply came
    lines: list[str] = field(default_factory=list)

    def add(self, number: str, rtt_ms: str = "", line: str = "") -> None:
        self.numbers.append(number)
        self.rtt_ms.append(rtt_ms)
        self.lines.append(line)

    def ended(self, sent: int, duration_ms: str | None = None) -> "_Run":
        """Return it with its first and last request, so that losses at either end show."""
        first, last = self.first or 0, ((self.first or 0) + sent - 1) % _MODULUS
        is_timed = duration_ms and not any(map(_STAMP.match, self.lines[:9]))
        start, end = ("[0.0]", f"[{int(duration_ms or 0) / 1000}]") if is_timed else ("", "")
        numbers, rtt_ms = [str(first), *self.numbers, str(last)], ["", *self.rtt_ms, ""]
        return _Run(self.target, first, numbers, rtt_ms, [start, *self.lines, end])


def ping_table(text: str, head: str, is_ping: bool) -> Table | None:
    """Return a row for each reply or failure, or None for the text of anything else."""
    lines = [line[:300] for line in head.split("\n")]
    if _FPING.search(head):
        runs = _fping_runs(text)
    elif _UNIX.search(head):
        runs = _unix_runs(text)
    elif is_ping or any(map(_WINDOWS_REPLY.search, lines)) or "Request timed out." in lines:
        runs = _windows_runs(text)
    else:
        return None
    table = gathered(_batch(*each) for each in enumerate(run for run in runs if run.numbers))
    if not table.columns:
        raise InputError(f"holds only ping's totals, {INSTEAD}, and log every reply")
    return replace(table, form="ping's output", row_name="row")


def _batch(place: int, run: _Run) -> Batch:
    cells = {"seq": run.numbers, "rtt_ms": run.rtt_ms}
    if any(map(_STAMP.match, run.lines[:1000])):
        cells["time_s"] = [s[1] if s else "" for s in map(_STAMP.match, run.lines)]
    cells |= {"session": [f"run {place}"]} if place else {}
    return cells | {"target": [run.target]}, np.arange(len(run.lines))


def _misfit(number: int, line: str) -> InputError:
    return InputError(
        f"line {number}: {excerpt(line, 60)} does not fit the replies above it. Log every reply "
        "(no -q or -f), and remove other lines, or the summary of an excerpt"
    )


def _unix_runs(text: str) -> Iterator[_Run]:
    run = _Run()
    for number, line in enumerate(text.split("\n"), 1):
        if found := _UNIX_LINE.search(line):
            if line[-2:] != "!)":  # as after DUP, for a copy, and after BAD CHECKSUM
                run.add(found[1], (found[3] or "0") if found[2] else "", line)
        elif header := _UNIX_HEADER.search(line[:300]):
            yield run
            from_one = header[1] and not re.search(r"\): \d+ data bytes", line)
            run = _Run(header[1] or header[2], first=1 if from_one else 0)
        elif summary := _UNIX_SUMMARY.search(line[:300]):
            first = int(run.numbers[0]) if run.numbers else 0
            if run.first is None and first <= 1:  # or else its start is cut off
                run.first = first
            if run.first is not None and sum(map(bool, run.rtt_ms)) < int(summary[2]):
                raise _misfit(number, line)
            yield run if run.first is None else run.ended(int(summary[1]), summary[3])
            run = _Run()
        elif re.search(r"(?i)ttl=\d", line):
            raise _misfit(number, line)
    yield run


def _fping_runs(text: str) -> Iterator[_Run]:
    """Yield the runs of each target, from a line per request (-c, -l) or per target (-C)."""
    runs: dict[str, _Run] = {}
    for number, line in numbered_lines(text):
        if not (found := _FPING_LINE.search(line)):
            continue
        seq, rtt_ms, sent, listed = found.groups("")
        target = line[: found.start()].rstrip().rpartition(" ")[2]
        run = runs.get(target) or runs.setdefault(target, _Run(target))
        if seq:
            run.add(seq, rtt_ms, line)
        elif listed.startswith("["):
            raise _misfit(number, line)
        elif (sent and run.numbers) or re.fullmatch(r"[-\d. ]+", listed):
            for place, cell in enumerate([] if run.numbers else listed.split()):
                run.add(str(place), cell)
            yield runs.pop(target).ended(int(sent or len(listed.split())))
    yield from runs.values()


def _windows_runs(text: str) -> Iterator[_Run]:
    """Windows numbers nothing. Among its replies, any other sentence stands for a lost request."""
    run, has_headers = _Run(), bool(_THIRTY_TWO.search(text[:300]))
    for number, line in numbered_lines(text):
        stamp, sent = _STAMP.match(line), len(run.numbers)
        body = (line[stamp.end() :].lstrip("] -") if stamp else line)[:300].rstrip()
        if reply := _WINDOWS_REPLY.search(body):
            rtt_ms = int(reply[2] or reply[4]) / (2 if "<" in (reply[1], reply[3]) else 1)
            run.add(str(sent), str(rtt_ms), line)
        elif len(totals := re.findall(r"= (\d+)", body)) == 3 and (sent or run.target):
            if sent > int(totals[0]) or (run.target and sent < int(totals[0]) - 1):  # for Ctrl-C
                raise _misfit(number, line)
            yield run
            run, has_headers = _Run(), True
        elif _THIRTY_TWO.search(body) and (host := _HOST.search(body)):
            yield run
            run = _Run(host[1] or host[2])
        elif not _NO_REQUEST.search(body) and (sent or run.target or not has_headers):
            if body.endswith(".") or not body.isascii():
                run.add(str(sent), line=line)
            elif sent:
                raise _misfit(number, line)
    yield run
