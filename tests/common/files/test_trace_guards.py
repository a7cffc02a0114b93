"""Logs are read whole or refused, advice is tried, and warnings follow the evidence."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treeloop
from tests.common.files import logs
from tests.common.files.logs import Link, each_received, each_sent, lines
from tests.common.files.test_trace_decoys import random_log
from treeloop.common.errors import InputError
from treeloop.common.files.packed_logs import unpack_losses
from treeloop.common.files.traces import parse_trace, read_trace
from treeloop.common.scenario.loading import parse_overrides

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = list(csv.DictReader((SAMPLES / "expected.tsv").read_text().splitlines(), delimiter="\t"))
LINK = Link.draw(1)


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: f"{row['file']} {row['set']}")
def test_each_sample_is_read_as_expected_or_refused_with_its_cause(row, caplog):
    keys = {"channel.kind": "trace", "channel.file": SAMPLES / row["file"]}
    keys |= parse_overrides(row["set"].split())
    if row["refusal"]:
        with pytest.raises(InputError, match=row["refusal"]):
            treeloop.load("scalar", keys)
        return
    lost = unpack_losses(treeloop.load("scalar", keys).channel.losses)
    assert (len(lost), lost.sum()) == (int(row["packets"]), int(row["lost"]))
    assert "misread" not in caplog.text


TEXT_FORMS = [name for name, write in logs.FORMS.items() if "{" not in write(LINK)]
TITLES = ["Bench test of a radio link", "Link 7, hall B", "-----", "", "Firmware v2.1 (build 77)"]
PAIRS = [("Start Time", "2024-01-02 10:00:00"), ("Antenna", "whip"), ("Total Attempts", "120")]
PAIRS += [("Lost Packets", "17"), ("Loss %", "7.5"), ("Mean RTT (ms)", "24.1"), ("Channel", "11")]
PROSE = ["120 packets", "90 packets sent, 7 lost", "rebooting", "10:00:05 link restarted", "OK"]
other_lines = st.sampled_from(TITLES + PROSE) | st.builds(
    lambda pair, gap: gap.join(pair),
    st.sampled_from(PAIRS),
    st.sampled_from([",", ";", "\t", ": "]),
)


@settings(max_examples=1000)
@given(
    st.sampled_from(TEXT_FORMS),
    st.lists(other_lines, max_size=12, unique=True),
    st.lists(other_lines, max_size=5, unique=True),
    st.dictionaries(st.integers(4, 30), other_lines, max_size=2),
)
@pytest.mark.slow
def test_other_lines_leave_the_reading_as_it_is_or_get_the_log_refused(form, above, below, among):
    link = Link.draw(5, 40)
    own = logs.FORMS[form](link).splitlines()
    for place, line in among.items():
        own.insert(place, line)
    try:
        trace = parse_trace(lines(above, own, below))
    except InputError:
        return
    assert trace.lost.tolist() == link.lost.tolist()


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_usual_preamble_and_footer_get_no_log_refused(form):
    text = logs.FORMS[form](LINK)
    gap = next((each for each in "\t;," if each in text.splitlines()[-1]), ": ")
    pairs = [gap.join(pair) for pair in PAIRS]
    trace = parse_trace(lines(TITLES[0], pairs[:4], "", text, pairs[4:]))
    assert trace.lost.tolist() == LINK.lost.tolist()


def test_it_says_how_many_lines_it_used():
    text = each_received(lambda _, i, rtt: f"{i},{rtt}", "A title", "seq,rtt_ms")(LINK)
    assert f"used {len(LINK.got)} of {len(LINK.got) + 2} lines" in parse_trace(text).reading


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            lines("a,b,c", (f"{i},1,2" for i in range(40)), "x,y", "1,2", "2,3", "4,5"),
            "line 43 and 2",
        ),
        (
            lines("time,rtt_ms", "0.1,20", "0.2,21", "no answer", "0.4,22", "0.5,20"),
            "line 4: 'no ans",
        ),
        (lines("t,seq", "about 0.0,1", (f"{i / 2},{i}" for i in range(2, 9))), "line 2: 'about"),
        ('{"seq": 1}\n{"seq": 2}\n{"seq": 4,}\n', "line 3: broken JSON"),
        (logs.fping(LINK).replace("[7], ", "[7; "), "line 8: .* is damaged"),
        (logs.linux_ping(LINK).replace("icmp_seq=2 ", "icmp_ "), "line 3: .* is damaged"),
    ],
)
def test_lines_that_look_like_data_are_never_left_out(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_trace(text)


def promises_in(message):
    """Each set of keys that a refusal suggests, with its packets and losses. As a reader would."""
    counts = r"([\d,]+) packets, ([\d,]+) lost"
    choices = message.partition("channel.stream to one of ")[2]
    found = [
        ({"stream": each}, *rest) for each, *rest in re.findall(rf"'(.*?)' \({counts}", choices)
    ]
    for keys, *rest in re.findall(rf"[Ss]et (channel\..*?), which gives {counts}", message):
        pairs = re.findall(r"channel\.(\w+) (?:to '(.*?)'|= (\S+))", keys)
        found.append(({key: name or json.loads(value) for key, name, value in pairs}, *rest))
    return [(keys, *(int(each.replace(",", "")) for each in rest)) for keys, *rest in found]


def follow(text):
    """Gives how many suggestions a log's refusal made, all of which must keep their promise."""
    try:
        parse_trace(text)
    except InputError as error:
        message = str(error)
    else:
        return 0
    promises = promises_in(message)
    assert len(promises) >= len(re.findall("[Ss]et channel", message))
    for keys, packets, lost in promises:
        trace = parse_trace(text, keys.pop("format", "auto"), **keys)
        assert (len(trace.lost), trace.lost.sum()) == (packets, lost), message
        assert all(doubt.rpartition(": ")[2] in message for doubt in trace.doubts), trace.doubts
    return len(promises)


@pytest.mark.slow
def test_every_suggested_key_ends_in_the_reading_that_was_promised():
    samples = [path.read_text() for path in sorted(SAMPLES.iterdir()) if path.stem != "expected"]
    assert sum(map(follow, samples)) >= 6
    assert sum(follow(random_log(seed).text) for seed in range(300)) > 200


@pytest.mark.parametrize(
    ("file", "keys", "doubt"),
    [
        ("headerless_time_rtt.csv", ("sequence", 2), "column 2 is not like a counter"),
        ("even_probe_no_counter.csv", ("auto", "rtt_ms"), "have holes"),
        ("even_probe_no_counter.csv", ("auto", None, "auto", None, 0.1), "one period apart"),
        ("per_node_totals.tsv", ("auto", "node"), "holds totals"),
        ("delay_histogram.csv", ("auto", 2), "histogram"),
        ("two_rows_seq_rssi.txt", ("auto", 1), "too short"),
    ],
)
def test_a_forced_reading_warns_of_the_evidence_against_it(file, keys, doubt):
    assert doubt in " ".join(read_trace(SAMPLES / file, *keys).doubts)


@pytest.mark.parametrize("loss", [0, 0.6, 0.9])
@pytest.mark.parametrize("form", ["number and signal", "linux ping", "a success flag", "ttn"])
def test_a_loss_rate_alone_draws_no_warning(form, loss):
    assert parse_trace(logs.FORMS[form](Link.draw(4, 400, loss))).doubts == ()


def test_flags_that_may_be_the_wrong_way_round_draw_one():
    flags = each_sent(lambda _, i, lost, rtt: int(not lost))(LINK)
    assert "a 1 is a loss only by default" in parse_trace(flags).doubts[0]
    assert parse_trace(flags, one="received").doubts == ()


@pytest.mark.parametrize("period_s", [0.02, 0.25, 30])
def test_the_period_is_offered_and_finds_each_hole_in_spite_of_jitter_and_drift(period_s):
    link = Link.draw(2, 2000)
    jitter = link.rng.uniform(0, 0.2, 2000)
    stamps = (f"{logs.EPOCH_S + period_s * (1.0004 * i + jitter[i]):.5f}" for i, _ in link.got)
    text = lines("time", stamps)
    with pytest.raises(InputError, match=f"channel.period_s = {period_s}"):
        parse_trace(text)
    assert parse_trace(text, period_s=period_s).lost.tolist() == link.lost.tolist()
    with pytest.raises(InputError, match=f"not whole periods.*channel.period_s = {period_s}"):
        parse_trace(text, period_s=0.67 * period_s)


def test_the_period_gives_time_stamps_to_a_log_that_has_none():
    trace = parse_trace(logs.fping(LINK), period_s=0.5)
    np.testing.assert_allclose(trace.sent_s, 0.5 * np.arange(len(LINK.lost)))


def test_a_spreadsheets_days_are_not_taken_for_seconds():
    np.testing.assert_allclose(
        read_trace(SAMPLES / "spreadsheet_dates.csv").sent_s, np.arange(80), atol=1e-4
    )


def test_holes_count_beside_rows_that_mark_a_loss():
    marked = np.flatnonzero(LINK.lost)[0]
    rows = (row for row in LINK.sent if not row[1] or row[0] == marked)
    text = lines("time,rtt_ms", (f"{logs.stamp(i)},{'' if lost else rtt}" for i, lost, rtt in rows))
    assert parse_trace(text, period_s=logs.PERIOD_S).lost.tolist() == LINK.lost.tolist()
    assert "have holes" in parse_trace(text).doubts[0]


def test_a_packet_that_is_logged_late_is_no_loss():
    times = np.arange(200) / 10
    times[50:52] = 5.17, 5.18
    text = lines("time,rtt_ms", (f"{logs.EPOCH_S + each:.3f},20" for each in times))
    assert parse_trace(text, period_s=0.1).lost.tolist() == [False] * 200


def test_a_named_delay_column_that_gives_no_delays_draws_a_warning():
    text = lines("seq,x", (f"{i},{2000 + i % 7}" for i, _ in LINK.got))
    assert "'x' has no unit" in parse_trace(text, delay_column="x").doubts[0]


def test_an_atlas_entry_with_an_error_is_a_loss():
    entries = [{"error": "unreachable"} if lost else {"rtt": rtt} for _, lost, rtt in LINK.sent]
    records = [{"prb_id": 1, "result": entries[i : i + 3]} for i in range(0, len(entries), 3)]
    assert parse_trace(json.dumps(records)).lost.tolist() == LINK.lost.tolist()


def test_a_period_that_contradicts_the_time_stamps_draws_a_warning():
    text = lines("time,seq", (f"{logs.stamp(i)},{i}" for i, _ in LINK.got))
    assert parse_trace(text, period_s=logs.PERIOD_S).doubts == ()
    assert "its times span" in parse_trace(text, period_s=10 * logs.PERIOD_S).doubts[0]


def test_a_reading_of_very_few_lines_draws_a_warning():
    assert (
        "used 3 of" in parse_trace(lines(["starting up"] * 30, "seq=1", "seq=2", "seq=4")).doubts[0]
    )
