"""JSON and JSON Lines. Nested fields become columns with dotted names."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import MOST_COLUMNS, Cells, Table, cells_of, gather
from treeloop.common.files.traces.formats.foreign import refuse_long_lines
from treeloop.common.files.traces.pattern import check_length

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_OPENING = re.compile(r'\{\s*"(?!")|\[\s*(?=\{\s*")')
_DOCUMENT = re.compile(r'\s*(\{\s*"|\[\s*[{\["]|\[\s*[-\w.]+\s*,[^\]]*(\]\s*)?\Z)')
_BATCH_RECORDS = 512
_DEEPEST = 8
_TEXT = {None: "", True: "true", False: "false"}


def is_json(head: str) -> bool:
    """Return whether the text is JSON, also with a title, or a topic or time before each record."""
    lines = [line for line in head.split("\n") if line.strip()]
    with_records = sum(bool(_OPENING.search(line)) for line in lines)
    opened = any(line.strip() in ("{", "[{") for line in lines[:5])
    return bool(_DOCUMENT.match(head)) or opened or 3 * with_records > len(lines)


def read_json(text: str) -> Table:
    """Return a table with a row for each record, be they lines or the entries of a list."""
    check_length(text.count("{") if "{" in text else text.count(","))
    documents = _documents(text)
    first = list(islice(documents, 2))
    if len(first) > 1:
        refuse_long_lines(text)
    records = _records_in(first[0]) if len(first) == 1 else chain(first, documents)
    table = replace(gather(_batches(_single_packets(records))), row_name="record")
    if not table.columns:
        raise InputError("is JSON, but holds no list with an entry for each packet")
    return _with_first_uplinks(table)


def _documents(text: str) -> Iterator[Any]:
    """Yield each JSON value in the text. Words before a record become fields of it."""
    opening, end = re.match(r"\s*(?=[\[{])", text), 0
    start = opening.end() if opening and _DOCUMENT.match(text[:20_000]) else _next(text, 0)
    while start >= 0:
        try:
            document, stop = _DECODER.raw_decode(text, start)
        except RecursionError:
            raise InputError("is JSON that is nested too deeply") from None
        except json.JSONDecodeError as error:
            if not end and re.match(r'\[\s*\{\s*"', text[start : start + 200]):
                start = text.index("{", start)  # a list that was never closed
                continue
            rest = text[error.pos :].rstrip()
            if end and "\n" not in rest and not rest.endswith("}"):
                return  # the last record, cut off while it was written
            raise InputError(f"line {error.lineno}: broken JSON ({error.msg})") from None
        if start - end > 1 and isinstance(document, dict):
            before = text[end:start].rpartition("\n")[2].strip(", ").split()[:8]
            document |= {f"prefix {i}": word for i, word in enumerate(before, 1)}
        if end and isinstance(document, list):
            yield from document
        else:
            yield document
        end, start = stop, stop + 1 if text.startswith('\n{"', stop) else _next(text, stop)


def _next(text: str, start: int) -> int:
    found = _OPENING.search(text, start)
    return found.start() if found else -1


def _are_alike(values: list[Any]) -> bool:
    return all(isinstance(value, dict) and value.keys() & values[0].keys() for value in values)


def _lists_in(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    """Yield each list in a document, with its dotted path.

    For a list of senders, each with a longer list of packets, it yields those and not the outer
    one.
    """
    if depth > _DEEPEST:
        return
    if isinstance(value, dict) and len(value) > 8 and _are_alike(list(value.values())):
        value = list(value.values())  # records under keys of their own
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _lists_in(item, f"{path}.{key}" if path else key, depth + 1)
    elif isinstance(value, list) and value:
        inner = [
            found
            for i, item in enumerate(value if len(value) <= MOST_COLUMNS else [])
            if isinstance(item, dict)
            for found in _lists_in(item, f"{path}.{i}" if path else str(i), depth + 1)
            if isinstance(found[1][0], dict)
        ]
        longer = any(len(items) > max(8, len(value)) for _, items in inner)
        yield from inner if longer else [(path, value)]


def _records_in(document: Any) -> Iterable[Any]:
    """Return the records of a single document: its longest list, with any lists like it."""
    lists = dict(_lists_in(document, ""))
    if not lists:
        return []
    if "round_trips" in lists:
        return ({"round_trips": record} for record in lists["round_trips"])
    longest = max(lists.values(), key=len)
    if not isinstance(longest[0], dict | list):
        parallel = {path: items for path, items in lists.items() if len(items) == len(longest)}
        return (
            dict(zip(parallel, row, strict=True)) for row in zip(*parallel.values(), strict=True)
        )
    fields = set(longest[0]) if isinstance(longest[0], dict) else set()
    alike = {
        path: items
        for path, items in lists.items()
        if isinstance(items[0], dict) and 2 * len(fields & set(items[0])) > len(fields)
    }
    if len(alike) < 2:
        return longest
    return (
        record | {"list": path}
        for path, items in alike.items()
        for record in items
        if isinstance(record, dict)
    )


def _single_packets(records: Iterable[Any]) -> Iterator[Any]:
    """Return the records, or the entries of a list in each if those are packets with a delay."""
    records = iter(records)
    head = list(islice(records, _BATCH_RECORDS))
    fields = [item for record in head if isinstance(record, dict) for item in record.items()]
    lists = [(key, value) for key, value in fields if isinstance(value, list)]
    inner = {
        (key, name)
        for key, value in lists
        for each in value[:9]
        for name in (each if isinstance(each, dict) else [key])
    }
    timed = sorted(key for key, name in inner if names.DELAY.search(names.words(name)))
    paths = " ".join(names.words(path) for path, _ in _flatten(head[:9], "") if ".0" not in path)
    if not timed or names.SEQUENCE.search(paths) or names.NUMBERING.search(paths):
        return chain(head, records)
    sources = [
        key
        for key in dict(fields)
        if names.SENDER.search(words := names.words(key)) or names.TIME.search(words)
    ]
    return (
        {key: record.get(key) for key in sources} | {timed[0]: _without_error(entry)}
        for record in chain(head, records)
        if isinstance(record, dict) and isinstance(record.get(timed[0]), list)
        for entry in record[timed[0]]
        if not (isinstance(entry, dict) and entry.keys() & {"dup", "late"})
    )


def _without_error(entry: Any) -> Any:
    """Return a packet's entry without the reason why it failed. Its missing delay tells that."""
    return {k: v for k, v in entry.items() if k != "error"} if isinstance(entry, dict) else entry


def _batches(records: Iterable[Any]) -> Iterator[tuple[dict[str, Cells], range]]:
    records, first = iter(records), 1
    while batch := list(islice(records, _BATCH_RECORDS)):
        if all(isinstance(record, list) for record in batch):
            batch = [{str(i): cell for i, cell in enumerate(row, 1)} for row in batch]
        yield dict(islice(_flatten(batch, ""), MOST_COLUMNS)), range(first, first + len(batch))
        first += len(batch)


def _flatten(values: list[Any], path: str, depth: int = 0) -> Iterator[tuple[str, Cells]]:
    """Yield a column for each field. Of a list within a record, the first entry stands for all."""
    kinds = set(map(type, values))
    if kinds == {str}:
        yield path, cells_of(values)
        return
    if kinds & {str, bool}:
        plain = (None if isinstance(value, dict | list) else value for value in values)
        yield path, cells_of([_TEXT.get(value, value or "") for value in plain])
    if dict in kinds and depth < _DEEPEST:
        records = [value if isinstance(value, dict) else {} for value in values]
        for key in dict.fromkeys(chain.from_iterable(records)):
            inner = [record.get(key) for record in records]
            name = key.encode(errors="replace").decode()
            yield from _flatten(inner, f"{path}.{name}" if path else name, depth + 1)
    if list in kinds and depth < _DEEPEST:
        firsts = [value[0] if isinstance(value, list) and value else None for value in values]
        yield from _flatten(firsts, f"{path}.0", depth + 1)


def _with_first_uplinks(table: Table) -> Table:
    """Return a LoRaWAN log's uplinks alone, with the frame count of 0 that servers leave out."""
    for column in sorted(table.columns, key=lambda column: column.name.count(".")):
        found = re.fullmatch(r"((?:.*\.)?uplink_message\.)f_cnt|(.*\.)?fCnt", column.name)
        if not found:
            continue
        marks = (found[1],) if found[1] else tuple((found[2] or "") + m for m in ("rxInfo", "fCnt"))
        uplinks = np.any([c.cells != "" for c in table.columns if c.name.startswith(marks)], axis=0)
        counts = replace(column, cells=np.where(column.cells == "", "0", column.cells))
        # A payload's own fields could pass for counters, delays or fates.
        columns = [
            counts if other is column else other
            for other in table.columns
            if not re.search(r"(^|\.)(decoded_payload|object)\.", other.name)
        ]
        return replace(table, columns=columns).keep(uplinks)
    return table
