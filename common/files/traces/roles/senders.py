"""The part of a table that speaks of one link. Several senders would fill each other's gaps."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.traces import names
from treeloop.common.files.traces.questions import Answer, Log
from treeloop.common.files.traces.table import Column, Table

_OF_UPLINKS = re.compile(r"(?i)f_?port|rx_?info|uplink_message")
_DEVICE = re.compile("deveui|deviceid|devid|devicename")
_CONDITION = re.compile(r"\s*([^,=]+?)\s*=\s*(.*?)\s*(?:,(?=[^,=]+=)|$)")


def picked(table: Table, stream: str | None) -> Table:
    """Return the rows that `stream` keeps, the oldest first. Databases export the newest first."""
    if stream and not _CONDITION.match(stream):
        raise InputError('its `stream` is not of the form "COLUMN=VALUE"')
    for key, value in _CONDITION.findall(stream or ""):
        if not (rows := (table.find(key).cells == value) | (value == "*")).any():
            raise InputError(f"`stream` keeps no row. It has {table.find(key).overview()}")
        table = table.keep(rows)
    table = _of_irtt(table) or _of_lorawan(table) or table
    ordered = (c for c in table.columns if c.has_dates or c.named(names.COUNTER, names.TIME))
    steps = (np.diff(column.values) for column in ordered)
    is_reversed = any(np.sum(each < 0) > 4 * np.sum(each > 0) + 3 for each in steps)
    return table.keep(slice(None, None, -1)) if is_reversed else table


def _of_irtt(table: Table) -> Table | None:
    """Return irtt's requests, of which a lost one has no round trip."""
    fields = {column.name: column for column in table.columns}
    if not {"seqno", "lost", "timestamps.client.send.wall", "delay.rtt"} <= fields.keys():
        return None
    delay = replace(fields["delay.rtt"], name="rtt_ns")
    sent = replace(fields["timestamps.client.send.wall"], name="send_time_ns")
    return replace(table, columns=[fields["seqno"], delay, sent], form="irtt's requests")


def _of_lorawan(table: Table) -> Table | None:
    """Return a server's uplinks. It logs what arrived, so its other fields mark no losses."""
    columns = sorted(table.columns, key=lambda column: column.name.count("."))
    counter = next((column for column in columns if column.named(names.FRAME_COUNT)), None)
    marks = [column for column in columns if _OF_UPLINKS.search(column.name)]
    if counter is None or not (marks or any(c.named(_DEVICE, names.SESSION) for c in columns)):
        return None
    kept = [replace(counter, cells=np.where(counter.cells == "", "0", counter.cells))]  # left out
    for role in (_DEVICE, names.SESSION, names.TIME):
        kept += [column for column in columns if column.named(role)][:1]
    kept += [c for c in columns if c.name == c.leaf and c.named(names.DELAY, names.FATE)]
    is_uplink = np.any([column.cells != "" for column in [counter, *marks]], axis=0)
    return replace(table, columns=kept, form="LoRaWAN uplinks").keep(is_uplink)


def refuse_several(log: Log) -> None:
    """Refuse a column that names several senders. One that `stream` names has had its role."""
    chosen = {key.casefold() for key, _ in _CONDITION.findall(log.keys.stream or "")}
    for column in log.open:
        is_chosen = chosen & {column.name.casefold(), column.leaf.casefold(), str(column.position)}
        if is_chosen or (column.named(names.SENDER) and len(set(column.kinds) - {""}) == 1):
            log.take(column)
    for column in log.named(names.SENDER):
        if column.sample and not (column.is_harmless or column in log.given(log.keys.column)):
            raise log.question(f"{column} names several senders", choices(log, column))


def choices(log: Log, column: Column) -> list[Answer]:
    """Return the answers that keep each of the commonest cells of a column, and then all."""
    cells = [cell for cell, _ in Counter(column.cells.tolist()).most_common(7) if cell]
    before = f"{log.keys.stream}," if log.keys.stream else ""
    return [{"stream": f"{before}{column.key}={cell}"} for cell in [*cells, "*"]]
