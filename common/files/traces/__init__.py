"""Reading a measured log of a link. `docs/traces.md` describes the formats and the rules."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from common.errors import InputError
from common.files.tables import delimiter_of, numbered_lines
from common.files.text import decode_text, read_bytes
from common.files.traces.columns import BATCH_ROWS, Table, number_in
from common.files.traces.decision import decide
from common.files.traces.formats import foreign, irtt, labelled, records
from common.files.traces.formats.delimited import read_delimited
from common.files.traces.formats.echo import capture, ping, runs, windows
from common.files.traces.pattern import Trace, check_length
from common.limits import MAX_TRACE_BYTES

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # in a log saved from a terminal
_HEAD_CHARACTERS = 20_000
_LONGEST_LINE = 2**20


def read_trace(
    path: Path,
    form: str = "auto",
    column: str | int | None = None,
    one: str = "auto",
    stream: str | None = None,
) -> Trace:
    text = decode_text(foreign.unpacked(read_bytes(path, MAX_TRACE_BYTES)))
    if form == "auto" and path.suffix in (".up", ".down") and re.fullmatch(r"[\d\s]+", text[:2000]):
        if not re.fullmatch(r"([01]\s+)*[01]?", text[:2000]):
            raise InputError(foreign.MAHIMAHI)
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
    head = text[:_HEAD_CHARACTERS]
    foreign.refuse_foreign(head)
    if form != "ping" and records.is_json(head):
        table = records.read_json(text)
        if (
            irtt.is_irtt(table)
            and stream is None
            and str(column).endswith(("None", "lost", "seqno"))
        ):
            return irtt.from_irtt(table)
        return decide(table, form, column, one, stream)
    check_length(text.count("\n") - text.count("\n\n") * 2 - 1000)  # before the slow part
    head = "\n".join(line[:500] for line in head.split("\n"))
    if ping.FPING.search(head) and not labelled.has_labels(head):
        return runs.join(ping.fping_runs(text), "fping output", stream)
    text = _upright(text, form)
    _refuse_long_lines(text)
    if re.search(r'(?m)^"?No\."?[,;\t].*\bInfo\b', head):
        table = read_delimited(text)
        if capture.ECHO.search(text) and "SSRC=" not in text:
            return capture.from_echoes(capture.packets_in_table(table), stream)
        return decide(_with_summary_fields(table), form, column, one, stream)
    if capture.ECHO.search(head):
        return capture.from_echoes(capture.packets_in_text(text), stream)
    if ping.PING.search(head) and not labelled.has_labels(head.replace("seq", "")):
        return runs.join(ping.ping_runs(text), "ping output", stream)
    has_labels = labelled.has_labels(head)
    if form == "ping" and has_labels:
        return runs.join(ping.ping_runs(text), "ping output", stream)
    if form == "ping" or (not has_labels and windows.is_windows(head)):
        return runs.join(windows.windows_runs(text), "ping output, one request a line", stream)
    table = labelled.read_labelled(text) if has_labels else read_delimited(text)
    return decide(table, form, column, one, stream)


def _upright(text: str, form: str) -> str:
    """One long line is a column lying down, and so is a string of 0 and 1."""
    if form != "sequence" and re.fullmatch(r"[01]{20}[01\n]*", text):
        check_length(len(text))
        return "\n".join(text)
    lines = list(islice(numbered_lines(text), 2))
    if len(lines) != 1:
        return text
    line = lines[0][1]
    delimiter = delimiter_of(line[:_HEAD_CHARACTERS])
    first = line[:2000].split(delimiter)
    if 2 * sum(np.isnan(number_in(cell.strip(' "'))) for cell in first) > len(first):
        return text
    check_length(line.count(delimiter or " "))
    return "\n".join(line.split(delimiter))


def _refuse_long_lines(text: str) -> None:
    start = 0
    while len(text) - start > _LONGEST_LINE:
        start = text.rfind("\n", start, start + _LONGEST_LINE) + 1
        if not start:
            raise InputError(f"has a line longer than the limit of {_LONGEST_LINE} characters")


def _with_summary_fields(table: Table) -> Table:
    """Wireshark writes RTP's sequence numbers, and much else, into its column Info."""
    info = table.find("Info")
    if (is_rtp := np.strings.find(info.cells, "SSRC=") >= 0).any():
        table = table.keep(is_rtp)
        info = table.find("Info")
    starts = range(0, len(table), BATCH_ROWS)
    fields = labelled.fields_of("\n".join(info.cells[i : i + BATCH_ROWS].tolist()) for i in starts)
    added = [field for field in fields.columns if field.name in ("SSRC", "Seq", "seq", "SN")]
    last = table.columns[-1].position
    added = [replace(field, position=last + i) for i, field in enumerate(added, 1)]
    return replace(table, columns=[c for c in table.columns if c is not info] + added)
