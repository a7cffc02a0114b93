"""Unusual layouts of one link's log, each of which needs a rule of its own."""

import json

import numpy as np
import pytest

from tests.common.files.following import readings
from tests.common.files.logs import Link, lines, stamp
from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace

LINK = Link.draw(1, 400)
ROWS = [f"{i},{rtt}" for i, rtt in LINK.got]
AFTER_GAP = np.roll(LINK.lost, 1)
SO_FAR = np.cumsum(LINK.lost)
PATHS = np.random.default_rng(1).integers(0, 2, 400)
OVERTAKEN = (np.diff(PATHS, append=1) < 0) & (np.arange(400) % 5 == 0)  # by the next, on path a
OVERTAKING = sorted((i for i, _ in LINK.got), key=lambda i: i + 1.5 * OVERTAKEN[i])


def received(row):
    return [row(i, rtt) for i, rtt in LINK.got]


def sent(if_received, if_lost):
    return [if_lost(i) if lost else if_received(i, rtt) for i, lost, rtt in LINK.sent]


def records(record):
    return lines(received(lambda i, rtt: json.dumps(record(i, rtt))))


LAYOUTS = {
    "a row of units": lines("seq,rtt", "-,ms", ROWS),
    "units twice": lines("seq,rtt_ms", "-,ms", ROWS),
    "a title in quotes": lines('"Lab" test', "seq,rtt_ms", ROWS),
    "notes of two lines": lines("seq,note", received(lambda i, _: f'{i},"all\nfine"')),
    "very late copies": lines("seq,rtt_ms", ROWS[:300], ROWS[120:135], ROWS[300:]),
    "rows of any length": lines("seq,hops", received(lambda i, _: f"{i}" + ",7" * (1 + i % 11))),
    "a header in a comment": lines("# n,ok", sent(lambda i, _: f"{i},1", lambda i: f"{i},0")),
    "labels in a column": lines(
        "seq,note", received(lambda i, _: f"{i},heard seq={i // 9} rssi=-70")
    ),
    "decimal commas alone": lines(
        "rtt_ms", sent(lambda _, rtt: f"{rtt:.2f}".replace(".", ","), lambda _: "NaN")
    ),
    "the newest row first": lines(
        "time,rtt_ms", sent(lambda i, rtt: f"{stamp(i)},{rtt}", lambda i: f"{stamp(i)},")[::-1]
    ),
    "a flag for the gap before": lines("seq,lost", received(lambda i, _: f"{i},{AFTER_GAP[i]:d}")),
    "running sums": lines(
        "seq,lost,received,pdr",
        received(lambda i, _: f"{i},{i % 3},{i - SO_FAR[i]},{1 - SO_FAR[i] / (i + 1):.3f}"),
    ),
    "a battery that runs down": lines(
        "time_s,rtt_ms,battery",
        sent(lambda i, rtt: f"{i},{rtt},{100 - i / 4}", lambda i: f"{i},,{100 - i / 4}"),
    ),
    "a list of delays by hop": records(lambda i, rtt: {"hdr": {"seq": i}, "delay_ms": [rtt, 2]}),
    "one count over two paths": lines("seq,path", (f"{i},{'ab'[PATHS[i]]}" for i in OVERTAKING)),
    "a payload with a count": records(lambda i, _: {"fCnt": i, "object": {"seq": i // 2}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_links_losses_are_found_or_offered_first(layout):
    refusal, traces = readings(LAYOUTS[layout])
    assert traces[0].lost.tolist() == LINK.lost.tolist(), refusal


@pytest.mark.parametrize(
    "parts",
    [
        ("channel,power", "11,4", "", "seq,rtt_ms", ROWS),
        ("seq,rtt_ms", ROWS, "", "sent,received", "400,353"),
    ],
)
def test_a_second_table_is_refused_with_its_line(parts):
    refusal, traces = readings(lines(*parts))
    assert not traces and "one table" in refusal


@pytest.mark.parametrize("good", [30, 1000])
@pytest.mark.parametrize(
    ("header", "arrived", "lost"),
    [
        ("seq,rtt_ms,rssi", "{i},2{i},-70", "{i},timeout"),
        ("host,status,rtt_ms", "gw,ok,2{i}", "gw,timeout,"),
        ("host,rtt_ms", "gw,2{i}", "gw,NaN"),
        ("time,host,rtt_ms,ttl", "{time},gw,2{i},64", "{time},gw,timeout"),
        ("status,rtt_ms", "ok,2{i}", "timeout"),
        ("rtt_ms", "2{i}", "-"),
        ("rtt_ms,host", "2{i},gw", ",gw"),
        ("link,rtt_ms", "up,2{i}", "down,"),
        ("seq,rtt_ms,error", "{i},2{i},", "{i},,timeout"),
    ],
)
@pytest.mark.parametrize("first", [0, 5])
def test_an_outage_at_either_end_is_read(first, header, arrived, lost, good):
    fates = [True] * first + [False] * good + [True] * 12
    rows = ((lost if fate else arrived).format(i=i, time=stamp(i)) for i, fate in enumerate(fates))
    assert parse_trace(lines(header, rows)).lost.tolist() == fates


def test_whole_seconds_that_skip_evenly_do_not_displace_a_count_without_gaps():
    seconds = (f"{i},{int(1.1 * i)}" for i in range(400))
    with pytest.raises(InputError, match="has no role"):
        parse_trace(lines(seconds))


def test_a_blank_line_among_delays_is_not_passed_over():
    with pytest.raises(InputError, match="line 4 holds no delay"):
        parse_trace(lines("rtt_ms", "20.5", "21.5", "", "22.5", "20.1"))


def test_an_unnamed_flag_among_measurements_is_not_taken_unasked():
    rows = (f"{i % 17 * 0.3:.1f},{lost:d},{rtt}" for i, lost, rtt in LINK.sent)
    with pytest.raises(InputError, match="column = 2"):
        parse_trace(lines(rows))


def test_a_counter_that_is_named_for_a_sender_can_be_given():
    text = lines("source_id,rssi", received(lambda i, _: f"{i},-70"))
    with pytest.raises(InputError, match="names several senders"):
        parse_trace(text)
    assert parse_trace(text, column="source_id").lost.tolist() == LINK.lost.tolist()
