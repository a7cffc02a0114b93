"""Logs are read whole or refused, and holes in their times count."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treeloop
from tests.common.files import logs
from tests.common.files.following import offers, readings
from tests.common.files.logs import Link, each_received, lines
from tests.common.files.test_trace_forms import BY_RECIPE, NEED_A_KEY
from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace, read_trace

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = list(csv.DictReader((SAMPLES / "expected.tsv").read_text().splitlines(), delimiter="\t"))
LINK = Link.draw(1)


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_each_sample_is_read_as_expected_or_refused_with_its_cause(row):
    """Its keys are none, those given, or the first that are offered."""
    text = (SAMPLES / row["file"]).read_text()
    refusal, traces = readings(text)
    assert bool(refusal) == bool(row["keys"] or row["refusal"]), refusal
    if row["refusal"]:
        assert row["refusal"] in refusal
        return
    if row["keys"] not in ("", "offered"):
        keys = tomllib.loads(row["keys"].replace(", ", "\n"))
        assert parse_trace(text, **keys).outcome() in dict(offers(refusal)), refusal
        traces = [parse_trace(text, **keys)]
    lost, delay_s = traces[0].lost, traces[0].delay_s
    assert (len(lost), lost.sum()) == (int(row["packets"]), int(row["lost"]))
    median_s = 0 if delay_s is None else np.nanmedian(delay_s)
    assert median_s == pytest.approx(float(row["median_delay_s"] or 0), rel=0.01)


TEXT_FORMS = [name for name, write in logs.FORMS.items() if "{" not in write(LINK)]
TEXT_FORMS = [
    name for name in TEXT_FORMS if name not in {*BY_RECIPE, *NEED_A_KEY, "802.11 numbers"}
]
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


def test_it_says_which_column_has_which_role():
    text = each_received(lambda _, i, rtt: f"{i},{rtt}", "A title", "seq,rtt_ms")(LINK)
    roles = "counter in column 'seq', losses in column 'rtt_ms', delays in column 'rtt_ms'"
    assert parse_trace(text).reading == f"{roles}, in {len(LINK.got)} rows"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            lines("a,b,c", (f"{i},1,2" for i in range(40)), "x,y", "1,2", "2,3", "4,5"),
            "one table",
        ),
        (
            lines("time,rtt_ms", "0.1,20", "0.2,21", "no answer", "0.4,22", "0.5,20"),
            "line 4: 'no ans",
        ),
        (lines("t,seq", "about 0.0,1", (f"{i / 2},{i}" for i in range(2, 9))), "has no role"),
        ('{"seq": 1}\n{"seq": 2}\n{"seq": 4,}\n', "line 3: broken JSON"),
        (logs.fping(LINK).replace("[7], ", "[7; "), "line 8: .* does not fit"),
        (logs.linux_ping(LINK).replace("icmp_seq=2 ", "icmp_ "), "line 3: .* does not fit"),
    ],
)
def test_lines_that_look_like_data_are_never_left_out(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_trace(text)


PROGRAM = [f"[app] got seq={i} rtt={rtt}ms rssi={-70 if i % 5 else 3}" for i, rtt in LINK.got]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        (r"seq=(?P<seq>\d)\b", "not others that look like data"),
        (r"seq=(?P<seq>\d+).*rssi=-", "not others that look like data"),
        (r"seq=(\d+)", "named group"),
        (r"number=(?P<seq>\d+)", "no line has"),
        (r"seq=(?P<seq>\d+", "no regular expression"),
    ],
)
def test_a_pattern_that_would_invent_losses_is_refused(pattern, cause):
    with pytest.raises(InputError, match=cause):
        parse_trace(lines(PROGRAM), pattern=pattern)


def test_a_pattern_passes_over_chatter_but_not_over_failures_that_no_gap_shows():
    chatty = (f"{line}\n[wifi] heap has {i} bytes free" for i, line in enumerate(PROGRAM))
    trace = parse_trace(lines(chatty), pattern=r"seq=(?P<seq>\d+) rtt=(?P<rtt>\S+)")
    assert trace.lost.tolist() == LINK.lost.tolist()
    with pytest.raises(InputError, match="Send failed"):
        read_trace(SAMPLES / "serial-monitor.txt", pattern=r"transmit = (?P<rtt_us>\d+)")


def test_a_long_hole_in_uneven_times_is_an_outage_unless_a_counter_bridges_it():
    trace = read_trace(SAMPLES / "outage-as-hole.txt")
    assert np.ptp(trace.sent_s[trace.lost]) == pytest.approx(3, abs=0.06)
    assert np.count_nonzero(~trace.lost) == 300 and np.nanmedian(trace.delay_s) == 0.003
    header, *rows = (SAMPLES / "outage-as-hole.txt").read_text().splitlines()
    numbered = lines(f"seq {header}", (f"{i} {row}" for i, row in enumerate(rows)))
    assert not parse_trace(numbered).lost.any()


@pytest.mark.parametrize(
    ("file", "keys"), [("outage-as-hole.txt", {}), ("no-unit.csv", {"delay_unit": "s"})]
)
def test_a_pendulum_falls_in_an_outage_and_under_a_long_delay(file, keys):
    noise = {"process_noise": {"std": [0.0002, 0.004]}, "measurement_noise": {"std": 0.001}}
    plant = {"A": "[0 1; 30 0]", "B": [0, 1], "C": [1, 0], "continuous": True, "dt": 0.02}
    scenario = treeloop.build(
        plant=plant | noise | {"state_limit": [0.5, 100]},
        controller={"pid": {"kp": 130, "ki": 40, "kd": 17, "filter_s": 0.01}},
        channel={"file": SAMPLES / file} | keys,
        steps=450,
    )
    assert treeloop.simulate(scenario).summary["outcome"] == "loses the plant"


def test_a_probe_that_waits_for_each_reply_has_no_holes():
    rows = (SAMPLES / "slow-reply.csv").read_text().splitlines()
    assert parse_trace(lines(row.partition(",")[2] for row in rows)).lost.tolist() == [False] * 50


@pytest.mark.parametrize("period_s", [0.02, 0.25, 30])
def test_the_period_is_offered_and_finds_each_hole_in_spite_of_jitter_and_drift(period_s):
    link = Link.draw(2, 2000)
    jitter = link.rng.uniform(0, 0.2, 2000)
    stamps = (f"{logs.EPOCH_S + period_s * (1.0004 * i + jitter[i]):.5f}" for i, _ in link.got)
    text = lines("time", stamps)
    with pytest.raises(InputError, match=f"period_s = {period_s}"):
        parse_trace(text)
    assert parse_trace(text, period_s=period_s).lost.tolist() == link.lost.tolist()
    with pytest.raises(InputError, match=f"(?s)not whole periods.*period_s = {period_s}"):
        parse_trace(text, period_s=0.67 * period_s)


def test_the_period_gives_time_stamps_to_a_log_that_has_none():
    trace = parse_trace(logs.fping(LINK), period_s=0.5)
    np.testing.assert_allclose(trace.sent_s, 0.5 * np.arange(len(LINK.lost)))


def test_a_spreadsheets_days_are_not_taken_for_seconds():
    np.testing.assert_allclose(
        read_trace(SAMPLES / "spreadsheet_dates.csv").sent_s,
        np.arange(80),
        atol=1e-4,
    )


def test_holes_count_beside_rows_that_mark_a_loss():
    marked = np.flatnonzero(LINK.lost)[0]
    rows = (row for row in LINK.sent if not row[1] or row[0] == marked)
    text = lines("time,rtt_ms", (f"{logs.stamp(i)},{'' if lost else rtt}" for i, lost, rtt in rows))
    assert parse_trace(text, period_s=logs.PERIOD_S).lost.tolist() == LINK.lost.tolist()
    assert "rows may be missing" in readings(text)[0]


def test_a_packet_that_is_logged_late_is_no_loss():
    times = np.arange(200) / 10
    times[50:52] = 5.17, 5.18
    text = lines("time,rtt_ms", (f"{logs.EPOCH_S + each:.3f},20" for each in times))
    assert parse_trace(text, period_s=0.1).lost.tolist() == [False] * 200


def test_lost_values_beside_a_counter_are_those_of_the_delays():
    keys = {"column": "number", "lost_values": [0], "delay_unit": "us"}
    lost = read_trace(SAMPLES / "sent-received-stamps.csv", **keys).lost
    assert np.flatnonzero(lost).tolist() == [9, 10, 44]
