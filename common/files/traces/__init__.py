"""Reading a measured log of a link. `docs/traces.md` describes the formats and the rules."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from math import isnan
from pathlib import Path

import numpy as np

from common.errors import InputError
from common.files.tables import delimiter_of, numbered_lines
from common.files.text import decode_text, read_bytes
from common.files.traces import names
from common.files.traces.columns import BATCH_ROWS, Table, number_in
from common.files.traces.decision import decide
from common.files.traces.formats import foreign, irtt, labelled, records
from common.files.traces.formats.delimited import read_delimited
from common.files.traces.formats.echo import capture, ping, runs, windows
from common.files.traces.pattern import Trace, check_length
from common.limits import MAX_TRACE_BYTES

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # in a log saved from a terminal
_WIRESHARK = re.compile(r"(?im)^(?=.*[,;\t])(?=.*\bInfo\b)(?=.*\b(?:No\.|Protocol\b))[^\d\n]*$")
_HEAD_CHARACTERS = 20_000


def read_trace(
    path: Path,
    form: str = "auto",
    column: str | int | None = None,
    one: str = "auto",
    stream: str | None = None,
) -> Trace:
    """Read a log from a file, which may be gzipped. The other arguments are `parse_trace`'s."""
    text = decode_text(foreign.unpacked(read_bytes(path, MAX_TRACE_BYTES)))
    if form == "auto":
        foreign.refuse_schedule(path, text[:2000])
    return parse_trace(text, form, column, one, stream)


def parse_trace(
    text: str,
    form: str = "auto",
    column: str | int | None = None,
    one: str = "auto",
    stream: str | None = None,
) -> Trace:
    """Understand a log. The other arguments settle what the file leaves open."""
    text = _COLOUR.sub("", text).replace("\u00a0", " ")
    foreign.refuse_foreign(text[:_HEAD_CHARACTERS])
    if form != "ping" and records.is_json(text[:_HEAD_CHARACTERS]):
        table = records.read_json(text)
        if irtt.is_irtt(table) and stream is None and column in (None, "lost", "seqno"):
            return irtt.from_irtt(table)
        return decide(table, form, column, one, stream)
    check_length(text.count("\n") - text.count("\n\n") * 2 - 1000)  # before the slow part
    text = _upright(text, form, column)
    foreign.refuse_long_lines(text)
    head = _sample(text)
    return _from_echoes(text, head, form, stream) or decide(
        _table_in(text, head, column), form, column, one, stream
    )


def _sample(text: str) -> str:
    """Return lines from the start, middle and end, since a log may begin with pages of chatter."""
    lines = text[:_HEAD_CHARACTERS].split("\n")
    if len(text) > _HEAD_CHARACTERS:
        for start in (len(text) // 2, len(text) - 5000):
            lines += text[max(start, _HEAD_CHARACTERS) : start + 5000].split("\n")[1:-1]
    return "\n".join(line[:500] for line in lines)


def _from_echoes(text: str, head: str, form: str, stream: str | None) -> Trace | None:
    """Read the output of ping or its like, or a capture of it. Return None for anything else."""
    has_labels = labelled.has_labels(head)
    if ping.FPING.search(head) and not has_labels:
        return runs.join(ping.fping_runs(text), "fping output", stream)
    if _WIRESHARK.search(head):
        if "SSRC=" in text or not capture.ECHO.search(text):
            return None
        return capture.from_echoes(capture.packets_in_table(read_delimited(text)), stream)
    if capture.ECHO.search(head):
        return capture.from_echoes(capture.packets_in_text(text), stream)
    numbered = ping.PING.search(head) and not labelled.has_labels(head.replace("seq", ""))
    if numbered or (form == "ping" and has_labels):
        return runs.join(ping.ping_runs(text), "ping output", stream)
    if form == "ping" or (not has_labels and windows.is_windows(head)):
        return runs.join(windows.windows_runs(text), "ping output, one request a line", stream)
    return None


def _table_in(text: str, head: str, column: str | int | None) -> Table:
    if foreign.TCP.search(head) and "SSRC=" not in text:
        raise foreign.tcp()
    if _WIRESHARK.search(head):
        return _with_summary_fields(read_delimited(text))
    is_labelled = labelled.has_labels(head) or labelled.has_pairs(head)
    if is_labelled and not _is_table(head, column):
        return labelled.read_labelled(text)
    return read_delimited(text)


def _is_table(head: str, key: str | int | None) -> bool:
    """Return whether text with labels in it is a table all the same.

    It is if the user's `key` finds a column, or if a header names a counter or a loss flag.
    """
    with suppress(InputError):
        table = read_delimited(head)
        if key is not None:
            return (column := table.get(key)) is not None and (
                str(key).isdigit() or delimiter_of(head) is not None or bool(column.filled.all())
            )
        return delimiter_of(head) is not None and any(
            column.named(names.SEQUENCE) or names.names_a_fate(column.name)
            for column in table.columns
            if column.whole is not None and len(column.words.split()) < 4
        )
    return False


def _upright(text: str, form: str, column: str | int | None) -> str:
    """Return the text with one value to a line, if it is one long row or a string of 0 and 1."""
    if form != "sequence" and re.match(r"[01]{20}", text) and not re.search(r"[^01\n]", text):
        check_length(len(text))
        return "\n".join(text.replace("\n", ""))
    lines = list(islice(numbered_lines(text), 2))
    if len(lines) != 1:
        return text
    line = lines[0][1]
    delimiter = delimiter_of(line[:_HEAD_CHARACTERS])
    first = line[:2000].split(delimiter)
    words = sum(isnan(number_in(cell.strip(' "'))) for cell in first)
    if len(first) < 3 or 2 * words > len(first) or ":" in first:
        return text
    check_length(line.count(delimiter) if delimiter else line.count(" ") - line.count("  ") * 2)
    if len(line) > foreign.LONGEST_LINE:  # its start shows quickly whether it is a log at all
        start = line[: foreign.LONGEST_LINE].split(delimiter)[:-1]
        decide(read_delimited("\n".join(start)), form, column, "lost", None)
    return "\n".join(line.split(delimiter))


def _with_summary_fields(table: Table) -> Table:
    """Return a Wireshark export with the RTP fields of its column Info as columns of their own."""
    if (info := table.get("Info")) is None:
        return table
    if (is_rtp := np.strings.find(info.cells, "SSRC=") >= 0).any():
        table = table.keep(is_rtp)
        info = table.at(info)
    starts = range(0, len(table), BATCH_ROWS)
    fields = labelled.fields_of("\n".join(info.cells[i : i + BATCH_ROWS].tolist()) for i in starts)
    added = [field for field in fields.columns if field.name in ("SSRC", "Seq", "seq", "SN")]
    last = table.columns[-1].position
    added = [replace(field, position=last + i) for i, field in enumerate(added, 1)]
    if any(column.named(names.SEQUENCE) for column in table.columns):
        added = [field for field in added if field.name == "SSRC"]
    return replace(table, columns=[c for c in table.columns if c is not info] + added)
