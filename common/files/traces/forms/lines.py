"""A program's log, read by a pattern whose named groups are the columns."""

import re
from collections import Counter
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.cells import WITH_UNIT
from treeloop.common.files.tables import numbered_lines
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Answer, Unclear
from treeloop.common.files.traces.table import BATCH_ROWS, Batch, Table, gathered

_SAMPLE_LINES = 300
_MOST_MISSED = 4  # lines with a number, for each that matches
_TIME, _VALUE = r"[\d.]+ ?\w?s\b", r"[-\w.:]*\w"
_LABELLED = re.compile(rf"\b([A-Za-z][A-Za-z_\d]{{0,30}})( ?[=:] ?| #?)({_TIME}|-?\d[\w.]*)")
_STAMP = r"\[?(?P<time>[-\d/.]*[ T]?\d+:\d\d:[\d.]+|[\d.]+(?=[\s\]]))"
_SENTENCE = re.compile(r"[^\t;]*[^\W\d]{2} [^\W\d]{2}")
_SENDING = re.compile(r"(?i)\b(send|sending|sent|tx)\b")


def matched_table(text: str, pattern: str) -> Table:
    """Return a row for each line that matches. An empty match skips its line."""
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError) as error:
        raise InputError(f"its `pattern` is no regular expression: {error}") from None
    missed: list[str] = []
    table = gathered(_batches(text, compiled, missed))
    if not (len(table.lines) and table.columns):
        raise InputError(r"no line has a named group of `pattern`, as in 'seq=(?P<seq>\d+)'")
    if like_rows := _like_rows(text, compiled, missed, table):
        cause = f"its `pattern` matches {len(table.lines):,} lines, but not others that look like "
        cause += "data. Widen it, or end it with |$ to skip those"
        raise Unclear(cause, likely_patterns(text), (repr(line[:200]) for line in like_rows[:3]))
    return table


def _batches(text: str, pattern: re.Pattern[str], missed: list[str]) -> Iterator[Batch]:
    lines = numbered_lines(text)
    while batch := [(*each, pattern.search(each[1])) for each in islice(lines, BATCH_ROWS)]:
        missed += [line for _, line, found in batch if not found]
        rows = {number: found for number, _, found in batch if found and found[0]}
        cells = {name: [row[name] or "" for row in rows.values()] for name in pattern.groupindex}
        yield cells, np.fromiter(rows, np.int64)


def _like_rows(text: str, pattern: re.Pattern[str], missed: list[str], table: Table) -> list[str]:
    """Return the missed lines that are the bulk of the data, or could change the losses."""
    numbered = [line for line in missed if re.search(r"\d", line)]
    if len(numbered) > _MOST_MISSED * len(table.lines):
        return numbered
    if not any(column.named(names.COUNTER) for column in table.columns):  # so no gap shows them
        return numbered[1:] + list(filter(names.LOSS_WORD.search, missed))  # one may be a title
    if re.search(r"\d", re.sub(r"\{.*?\}|\[.*?\]|<\w+>", "", pattern.pattern)):
        return []  # it picks lines by a number, such as a sender's
    usual = {re.sub(r"[-\d.]+", "0", line) for line in sample(text) if pattern.search(line)}
    some = numbered[:: len(numbered) // _SAMPLE_LINES + 1]
    return [s for s in some if get_close_matches(re.sub(r"[-\d.]+", "0", s[:500]), usual, 1, 0.9)]


def sample(text: str) -> list[str]:
    """Return lines from the middle of a long log, since it may begin with pages of chatter."""
    part = text[max(0, len(text) // 2 - 25_000) :][:50_000]
    return [line[:500] for _, line in islice(numbered_lines(part), 1, _SAMPLE_LINES)]


def telling_lines(text: str) -> list[str]:
    """Return a sample's lines with a labelled count or delay, or else its sentences with a fate."""
    lines = sample(text)
    if 10 * len(labelled := list(filter(_has_telling_label, lines))) > max(10, len(lines)):
        return labelled
    worded = [line for line in lines if names.FATE_WORD.search(line) and _SENTENCE.match(line)]
    return worded if len(worded) > 0.9 * len(lines) else []


def _has_telling_label(line: str) -> bool:
    labels = (names.squashed(label) for label, _, _ in _LABELLED.findall(line))
    return any(names.COUNTER.fullmatch(each) or names.DELAY.fullmatch(each) for each in labels)


def likely_patterns(text: str) -> list[Answer]:
    """Return one with a group for each labelled value that could matter, so that it gets a role."""
    rows = telling_lines(text)
    if not rows or any(_SENDING.search(row) and not names.FATE_WORD.search(row) for row in rows):
        return []  # sendings are no arrivals, and both ends in one log take a recipe
    pattern = f"^{_STAMP}" if all(re.match(_STAMP, row) for row in rows) else "^"
    if not _has_telling_label(rows[0]):
        words = dict.fromkeys(names.FATE_WORD.findall(row)[0] for row in rows)
        pattern += rf".*?\b(?P<status>{'|'.join(words)})\b"
    fields = [{(name, gap): value for name, gap, value in _LABELLED.findall(row)} for row in rows]
    for (name, gap), count in Counter(label for row in fields for label in row).items():
        is_time = any(WITH_UNIT.fullmatch(row.get((name, gap), "")) for row in fields)
        part = rf".*\b{name}{gap}(?P<{name}>{_TIME if is_time else _VALUE})"
        if f"<{name}>" in pattern or names.HARMLESS.fullmatch(names.squashed(name)):
            continue
        if count == len(rows) or is_time or _has_telling_label(f"{name}=0"):
            pattern += part if count == len(rows) else f"(?:{part})?"
    return [{"pattern": pattern}]
