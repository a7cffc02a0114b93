"""JSON and JSON Lines. Nested fields become columns with dotted names."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.packet_log import check_length
from treeloop.common.files.traces.forms.foreign import refuse_too_long
from treeloop.common.files.traces.table import BATCH_ROWS, Batch, Table, gathered

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_OPENING = re.compile(r'\{\s*"(?!")|\[\s*(?=[{\[])|\A\[(?=[-\w.\s]+,[^\]]*(\]\s*)?\Z)')
_DEEPEST, _FIRST_ENTRIES = 8, 4
_TEXT = {None: "", True: "true", False: "false"}


def is_json(head: str) -> bool:
    """Return whether the text is JSON, also with a title, or a topic or time before each record."""
    lines = [line.strip() for line in head.split("\n") if line.strip()]
    is_opened = _OPENING.match(head.lstrip()) or {"{", "[{"} & set(lines[:5])
    return bool(is_opened) or 3 * sum(bool(_OPENING.search(line)) for line in lines) > len(lines)


def json_table(text: str) -> Table:
    """Return a table with a row for each record, be they lines or the entries of a list."""
    check_length(text.count("{") or text.count(","))
    documents = _documents(text)
    first = list(islice(documents, 2))
    if len(first) > 1:
        refuse_too_long(text)
    records = _records_in(first[0]) if len(first) == 1 else chain(first, documents)
    try:
        table = replace(gathered(_batches(records)), row_name="record")
    except UnicodeEncodeError:
        raise InputError("is JSON with half of a character in it") from None
    if not table.columns:
        raise InputError("is JSON, but holds no list with an entry for each packet")
    return table


def _documents(text: str) -> Iterator[Any]:
    """Yield each JSON value in the text. Words before a record become fields of it."""
    end = 0
    while opening := _OPENING.search(text, end):
        try:
            document, stop = _DECODER.raw_decode(text, start := opening.start())
        except RecursionError:
            raise InputError("is JSON that is nested too deeply") from None
        except json.JSONDecodeError as error:
            rest = text[error.pos :].rstrip()
            if end and "\n" not in rest and not rest.endswith("}"):
                return  # the last record was cut off while it was written
            raise InputError(f"line {error.lineno}: broken JSON ({error.msg})") from None
        if start - end > 1 and isinstance(document, dict):
            before = text[end:start].rpartition("\n")[2].strip(", ").split()[:8]
            document |= {f"prefix {i}": word for i, word in enumerate(before, 1)}
        yield document
        end = stop


def _records_in(document: Any, depth: int = 0) -> list[Any]:
    """Return the records of a single document: its list of them, or else its parallel lists."""
    if isinstance(document, list):
        return document
    if not isinstance(document, dict) or depth > _DEEPEST:
        return []
    found = {key: _records_in(each, depth + 1) for key, each in document.items()}
    found = {key: items for key, items in found.items() if items}
    nested = [key for key, items in found.items() if isinstance(items[0], dict | list)]
    if len(nested) > 1 or (not nested and len(set(map(len, found.values()))) > 1):
        raise InputError(f"holds several lists, such as {list(found)[:4]}. Use treeloop.trace")
    rows = zip(*found.values(), strict=False)
    return found[nested[0]] if nested else [dict(zip(found, row, strict=True)) for row in rows]


def _batches(records: Iterable[Any]) -> Iterator[Batch]:
    records, first = iter(records), 1
    while batch := list(islice(records, BATCH_ROWS)):
        yield dict(_flattened(batch, "")), first + np.arange(len(batch))
        first += len(batch)


def _flattened(values: list[Any], path: str) -> Iterator[tuple[str, list[str]]]:
    """Yield a column for each field, and for the first few entries of each list."""
    kinds, name = set(map(type, values)), path.lstrip(".")
    if kinds == {str}:
        yield name, values
    elif kinds & {str, bool}:
        plain = (None if isinstance(value, dict | list) else value for value in values)
        yield name, [_TEXT.get(value, value or "") for value in plain]
    if kinds & {dict, list} and path.count(".") < _DEEPEST:
        records = values if kinds == {dict} else list(map(_as_record, values))
        for key in dict.fromkeys(chain.from_iterable(records)):
            yield from _flattened(list(map(dict.get, records, repeat(key))), f"{path}.{key}")


def _as_record(value: Any) -> dict[Any, Any]:
    entries = value[:_FIRST_ENTRIES] if isinstance(value, list) else []
    return value if isinstance(value, dict) else dict(enumerate(entries, 1))
