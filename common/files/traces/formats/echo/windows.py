"""The ping of Windows, which prints a line for each request and no number.

Its words depend on the language and may be garbled by a code page, so lines are told apart by their
shape. Any answer but an echo, such as "Destination host unreachable", is a loss.
"""

import re
from collections.abc import Iterator
from itertools import chain, pairwise
from math import nan

from treeloop.common.errors import InputError
from treeloop.common.files.tables import numbered_lines
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces.formats.echo.runs import Run

_FAILURE = re.compile(
    r"timed out|unreachable|failure|expired|transmit failed|could not find host|tempo limite"
    r"|inacess|tiempo de espera|inacces|berschreitung|nicht erreichbar|attente de la demande"
    r"|impossible de joindre|richiesta scaduta|non raggiungibile|time-out|limit czasu"
    r"|превышен интервал|недоступ|请求超时|无法访问|要求等候逾時|タイムアウト|만료",
    re.IGNORECASE,
)
_REPLY = re.compile(
    r"([=<]) ?(\d{1,6}) ?[^\s\d=]{1,8}\s+TTL ?= ?\d"
    r"|:[\da-f]*(?:%\d+)?[^=]{1,40}([=<])(\d{1,6}) ?[^\s\d=]{1,4}\s*$"
)
_TOTAL = re.compile(r"= (\d{1,9})( ?[^\W\d])?")
_ADDRESS = re.compile(
    r"([\w.-]{1,80}) \[[\da-f.:%]+\]|(\d+(?:\.\d+){3}|[\da-f]*:[\da-f]*:[\da-f:]*\w)"
)
_STAMP = re.compile(r"[^a-z]{0,30}\d\d:\d\d:\d\d(?:[.,]\d+)?(?: [AP]M)?")
_CHATTER = re.compile(r"^(\^C|Control-|Ctrl|STRG|PS )|[A-Z]:\\|^[\W\d]*$|^\s*\(", re.IGNORECASE)


def is_windows(head: str) -> bool:
    """Return whether the text has a reply, a time-out or a summary of Windows' ping.

    A table may quote ping's words, so a time-out counts only alone on its line.
    """
    return any(
        (_REPLY.search(line) and re.search(r"TTL|:[\da-f]*:[\da-f]", _STAMP.sub("", line, 1)))
        or line.strip() == "Request timed out."
        or re.search(r"= \d+\D+= \d+\D+= \d+ \(\d+%", line)
        for line in head.split("\n")
    )


def windows_runs(text: str) -> Iterator[Run]:
    """Yield each run of ping in the text, with a request for each reply or failure."""
    run, inside = Run(""), False
    doubtful: tuple[int, str] | None = None  # a line taken for a loss that may be none
    for (number, line), (_, following) in pairwise(chain(numbered_lines(text), [(0, "")])):
        line = line[:300].rstrip()
        stamp = _STAMP.match(line)
        body = line[stamp.end() :] if stamp else line
        if reply := _REPLY.search(body):
            rtt_ms = float(reply[2] or reply[4]) / (2 if "<" in (reply[1], reply[3]) else 1)
            run.add(len(run.numbers), True, rtt_ms, stamp[0] if stamp else "")
            inside = True
        elif len(counts := _TOTAL.findall(body)) > 1:
            if inside and not counts[0][1]:
                _check_total(run, int(counts[0][0]), number)
                doubtful = None
            inside = False
        elif body.endswith((":", "：", "£º")) or (_ADDRESS.search(body) and " 32 " in body):
            address = _ADDRESS.search(body)
            if address and len(_TOTAL.findall(following)) < 2:
                yield _checked(run, doubtful)
                run, inside, doubtful = Run(address[1] or address[2]), True, None
        elif _FAILURE.search(body) and (inside or body.endswith((".", "。")) or "timed" in body):
            run.add(len(run.numbers), False, nan)
        elif re.search(r"\d ?ms\b", body):  # a reply of some other tool
            doubtful = doubtful or (number, line)
        elif inside and not _CHATTER.search(body):
            run.add(len(run.numbers), False, nan)
            if body.isascii() and not body.endswith("."):
                doubtful = doubtful or (number, line)
    yield _checked(run, doubtful)


def _check_total(run: Run, sent: int, line: int) -> None:
    """Refuse a run whose lines do not add up to its summary.

    Without its header the log may lack its start, and Ctrl-C may cut off the last request.
    """
    found = len(run.numbers)
    if found > sent or (run.target and found < sent - 1):
        raise InputError(
            f"line {line}: ping's summary counts {sent} requests, but {found} lines stand above "
            "it. Remove the lines that are not ping's, or the summary if the log is an excerpt"
        )


def _checked(run: Run, doubtful: tuple[int, str] | None) -> Run:
    if doubtful:
        raise InputError(
            f"line {doubtful[0]}: it is not clear whether {excerpt(doubtful[1])} stands for a lost "
            "request. Remove such lines, or keep ping's summary, which settles it"
        )
    return run
