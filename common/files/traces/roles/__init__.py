"""The second stage: columns get roles, from keys or from conventional names.

A column that could hold a loss or a delay, and has no role, stops the reading.
"""

import re
from dataclasses import replace
from itertools import permutations

import numpy as np

from treeloop.common.arrays import Flags
from treeloop.common.files.packet_log import Trace, assembled
from treeloop.common.files.traces import names
from treeloop.common.files.traces.forms.foreign import refuse_totals
from treeloop.common.files.traces.questions import Answer, Keys, Log, Unclear
from treeloop.common.files.traces.roles import counter, losses, senders, timing
from treeloop.common.files.traces.table import Column, Table


def trace_of(table: Table, keys: Keys) -> Trace:
    """Return the trace that a table holds. Raises `Unclear` where keys could settle a doubt."""
    log = Log(table, keys._replace(format="auto") if table.form else keys)
    refuse_totals(log)
    senders.refuse_several(log)
    timing.find_delays(log)
    failed = losses.failed_rows(log)
    packets = counter.packets_of(log, failed)
    timing.find_times(log)
    has_gaps = packets is not None and counter.has_gaps(packets)
    if not table.form:
        if not log.times:
            _refuse_unread_times(log, "time_column", names.TIME, r"\d:\d\d:\d")
        if not log.delays:
            _refuse_unread_times(log, "delay_column", names.DELAY, r"\d ?[mµun]s")
        _refuse_other_counts(log, has_gaps)
        _refuse_other_marks(log, failed, has_gaps)
        _refuse_other_delays(log)
    delay_s = timing.delays_of(log, failed)
    sent_s = timing.times_of(log, delay_s)
    if packets is None:
        packets = timing.packets_of(log, sent_s, delay_s, failed)
    if keys.period_s:
        sent_s = packets.astype(np.float64) * keys.period_s
    trace = assembled(packets, failed, delay_s, sent_s, timing.are_round_trips(log))
    return replace(trace, reading=f"{log.reading()}, in {len(packets):,} rows")


def _refuse_unread_times(log: Log, key: str, name: re.Pattern[str], form: str) -> None:
    """Refuse text that has the name or the form of what this key is for."""
    for column in log.unknown if log.keys.timing and getattr(log.keys, key) is None else []:
        has_the_form = sum(bool(re.search(form, cell)) for cell in column.sample) > 1
        if column.sample and not len(column.values) and (has_the_form or column.named(name)):
            raise log.question(f"{column} has times in a form that is not known", [{key: "none"}])


def _refuse_other_counts(log: Log, has_gaps: bool) -> None:
    """Refuse a column that could show missing rows, as a counter or as a clock."""
    given = log.given(log.keys.column)
    if log.keys.format == "flags" or has_gaps or log.counter in given:
        return
    answers: list[Answer] = []
    for column in (each for each in log.unknown if each.rises):
        try:
            key = [column.key, given[0].key] if given else column.key
            if counter.has_gaps(counter.counted(log, column)):
                answers.insert(0, {"column": key})
        except Unclear:
            if not (log.counter or log.times or log.keys.time_column):
                answers.append({"time_column": column.key})
    if answers:
        cause = "a column that rises could count the packets or time them, and has no role"
        raise log.question(cause, [*answers, {"format": "flags"}])


def _refuse_other_marks(log: Log, failed: Flags, has_gaps: bool) -> None:
    """Refuse a column that could mark some of the rows which seem to have arrived."""
    counters = [log.counter] if log.counter and not log.counter.named(names.COUNTER) else []
    if log.keys.lost_values is not None or log.given(log.keys.column) != counters:
        return
    codes = [c for c in log.unknown if sum(rows[~failed].any() for rows in c.kinds.values()) > 1]
    suspects = [column for column in codes if not column.has_many_numbers]
    others = {*log.open, log.delays} - {*suspects, *_could_be_delays(log)}
    suspects += [c for c in log.table.columns if c in others and losses.odd_cells(c, ~failed)]
    if not suspects:
        return
    answers = [answer for column in suspects[:4] for answer in losses.codes(column)][:16]
    for answer in answers if counters else []:
        answer["column"] = [counters[0].key, answer["column"]]
    answers.insert(0 if has_gaps or failed.any() else 1, {"lost_values": []})
    answers += [answer for c in codes[:2] if not log.counter for answer in senders.choices(log, c)]
    raise log.question(f"{suspects[0]} could mark lost packets, and has no role", answers)


def _refuse_other_delays(log: Log) -> None:
    """Refuse a column that could hold delays, or two that could be stamps at either end."""
    suspects = _could_be_delays(log)
    rising = [c for c in [log.times, *suspects] if c and c.rises and not log.delays][:4]
    pairs = [[sent.key, arrived.key] for sent, arrived in permutations(rising, 2)]
    alone = [c for c in suspects if not (c.rises and (c.date_unit_s or c.named(names.TIME)))]
    alone.sort(key=lambda column: (column.rises, not column.unit_s))
    if pairs or alone:
        choices = [*([log.delays.key] if log.delays else []), *pairs, *(c.key for c in alone)]
        answers = ({"delay_column": each} for each in [choices[0], "none", *choices[1:]])
        suspect = alone[0] if alone else rising[-1]
        raise log.question(f"{suspect} could hold delays, and has no role", answers)


def _could_be_delays(log: Log) -> list[Column]:
    """Return those with a unit of time; and unless the delays are known, any that vary above 0."""
    found = []
    for column in log.unknown if log.keys.delay_column is None and log.keys.timing else []:
        values, steps = column.values, np.diff(column.values)
        is_positive = (values > 0).any() and len(set(values[values < 0])) <= 1
        varies = steps.any() and not column.is_binary and not (steps == 1).all()
        has_unit = column.unit_s and (varies or not column.has_dates)
        if is_positive and (has_unit or (varies and not log.delays)):
            found.append(column)
    return found
