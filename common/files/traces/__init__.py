"""Reading a measured log of a link. `docs/traces.md` describes the formats and the rules."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.tables import delimiter_of, numbered_lines
from treeloop.common.files.text import decode_text, read_bytes
from treeloop.common.files.traces import names
from treeloop.common.files.traces.advice import Keys, advised
from treeloop.common.files.traces.columns import BATCH_ROWS, Table, number_in
from treeloop.common.files.traces.decision import decide
from treeloop.common.files.traces.formats import foreign, irtt, labelled, records
from treeloop.common.files.traces.formats.delimited import read_delimited
from treeloop.common.files.traces.formats.echo import capture, ping, windows
from treeloop.common.files.traces.formats.echo.runs import read_runs
from treeloop.common.files.traces.pattern import Trace, check_length
from treeloop.common.limits import MAX_TRACE_BYTES

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # in a log saved from a terminal
_WIRESHARK = re.compile(r"(?im)^(?=.*[,;\t])(?=.*\bInfo\b)(?=.*\b(?:No\.|Protocol\b))[^\d\n]*$")
_HEAD_CHARACTERS = 20_000


def read_trace(path: Path, form: str = "auto", *others: Any) -> Trace:
    """Read a log from a file, which may be gzipped. The other arguments are `parse_trace`'s."""
    text = decode_text(foreign.unpacked(read_bytes(path, MAX_TRACE_BYTES)))
    if form == "auto":
        foreign.refuse_schedule(path, text[:2000])
    return parse_trace(text, form, *others)


def parse_trace(text: str, form: str = "auto", *others: Any, **named: Any) -> Trace:
    """Understand a log. The other arguments are `Keys`, which settle what the file leaves open."""
    keys, text = Keys(form, *others, **named), _COLOUR.sub("", text).replace("\u00a0", " ")
    foreign.refuse_foreign(text[:_HEAD_CHARACTERS])
    if form != "ping" and records.is_json(text[:_HEAD_CHARACTERS]):
        table = records.read_json(text)
        is_irtt = irtt.is_irtt(table) and not keys.stream and keys.column in (None, "lost", "seqno")
        trace = irtt.from_irtt(table) if is_irtt else _from_table(table, keys)
        return _finished(trace, keys, len(table), "records")
    check_length(text.count("\n") - text.count("\n\n") * 2 - 1000)  # before the slow part
    text = _upright(text, keys)
    foreign.refuse_long_lines(text)
    head = _sample(text)
    if (echoes := _from_echoes(text, head, keys)) and keys.delay_column is not None:
        raise InputError("is no table, and gives its delays by itself. Remove channel.delay_column")
    trace = echoes or _from_table(_table_in(text, head, keys), keys)
    return _finished(trace, keys, text.rstrip().count("\n") + 1, "lines")


def _from_table(table: Table, keys: Keys) -> Trace:
    return advised(partial(decide, table), keys, len(table))


def _finished(trace: Trace, keys: Keys, total: int, unit: str) -> Trace:
    """Return the trace with the user's period, and with how much of the file was used."""
    used, doubts = f"used {trace.rows:,} of {total:,} {unit}", trace.doubts
    if trace.rows < min(8, total / 5) and not keys.stream:
        doubts += (f"the reader {used}",)
    if keys.period_s:
        sent_s = np.arange(len(trace.lost), dtype=float) * keys.period_s
        if trace.sent_s is not None and abs(trace.sent_s[-1] - sent_s[-1]) > sent_s[-1] / 5:
            doubts += (
                f"its times span {trace.sent_s[-1]:.3g} s, and its periods {sent_s[-1]:.3g}",
            )
        trace = replace(trace, sent_s=sent_s)
    return replace(trace, reading=f"{trace.reading}; {used}", doubts=doubts)


def _sample(text: str) -> str:
    """Return lines from the start, middle and end, since a log may begin with pages of chatter."""
    lines = text[:_HEAD_CHARACTERS].split("\n")
    if len(text) > _HEAD_CHARACTERS:
        for start in (len(text) // 2, len(text) - 5000):
            lines += text[max(start, _HEAD_CHARACTERS) : start + 5000].split("\n")[1:-1]
    return "\n".join(line[:500] for line in lines)


def _from_echoes(text: str, head: str, keys: Keys) -> Trace | None:
    """Read the output of ping or its like, or a capture of it. Return None for anything else."""
    has_labels, asked_for = labelled.has_labels(head), keys.format == "ping"
    if ping.FPING.search(head) and not has_labels:
        return read_runs(ping.fping_runs(text), "fping output", keys)
    if _WIRESHARK.search(head) and ("SSRC=" in text or not capture.ECHO.search(text)):
        return None
    if (is_table := _WIRESHARK.search(head)) or capture.ECHO.search(head):
        found = (
            capture.packets_in_table(read_delimited(text))
            if is_table
            else capture.packets_in_text(text)
        )
        return read_runs(capture.captured_runs(found), "a capture of ping", keys, "flow")
    numbered = ping.PING.search(head) and not labelled.has_labels(head.replace("seq", ""))
    if numbered or (asked_for and has_labels):
        return read_runs(ping.ping_runs(text), "ping output", keys)
    if asked_for or (not has_labels and windows.is_windows(head)):
        return read_runs(windows.windows_runs(text), "ping output, one request a line", keys)
    return None


def _table_in(text: str, head: str, keys: Keys) -> Table:
    """Return the text's table, or if its rows have labels and no telling header, their fields."""
    foreign.refuse_tcp(head, text)
    if _WIRESHARK.search(head):
        return _with_summary_fields(read_delimited(text))
    if labelled.has_labels(head) or labelled.has_pairs(head):
        lines = text[:200_000].split("\n")[:600]
        with suppress(InputError):
            table = read_delimited("\n".join(lines[:-1] or lines) + "\n")
            rows = "\n".join(lines[line - 1][:500] for line in table.lines.tolist())
            is_plain = not (
                labelled.has_labels(rows) or labelled.has_pairs(re.sub(r'".*', "", rows))
            )
            if 3 * len(table) > len(lines) and (is_plain or _is_headed(table, rows, keys.column)):
                return read_delimited(text)
        return labelled.read_labelled(text)
    return read_delimited(text)


def _is_headed(table: Table, rows: str, key: str | int | None) -> bool:
    """Return whether the user's `key` finds a column, or a header names a counter or a flag."""
    is_delimited = delimiter_of(rows) is not None
    if key is not None:
        column = table.get(key)
        return column is not None and (
            str(key).isdigit() or is_delimited or bool(column.filled.all())
        )
    numeric = [c for c in table.columns if c.whole is not None and len(c.words.split()) < 4]
    return is_delimited and any(
        c.named(names.SEQUENCE) or names.names_a_fate(c.name) for c in numeric
    )


def _upright(text: str, keys: Keys) -> str:
    """Return the text with one value to a line, if it is one long row or a string of 0 and 1."""
    if (
        keys.format != "sequence"
        and re.match(r"[01]{20}", text)
        and not re.search(r"[^01\n]", text)
    ):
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
        decide(read_delimited("\n".join(start)), Keys(keys.format, keys.column, "lost"))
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
