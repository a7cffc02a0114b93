import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.common.files import logs
from tests.common.files.following import offers, readings
from tests.common.files.logs import HOST, Link, each_received, each_sent, lines
from treeloop.common import wrapping
from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace, read_trace

LINK = Link.draw(1)
SENT_S = logs.PERIOD_S * np.arange(len(LINK.lost))


def assert_losses(trace, link=LINK):
    assert trace.lost.tolist() == link.lost.tolist()


BY_RECIPE = {"wireshark ping", "tshark ping", "wireshark rtp", "cooja with both ends"}
NEED_A_KEY = {"number and signal", "signal and number", "cooja", "sent and received events"}
NEED_A_KEY |= {
    "arduino lora",
    "labelled fields",
    "lists of bytes",
    "status words",
    "blank arrivals",
}


@pytest.mark.parametrize("form", logs.FORMS)
@pytest.mark.parametrize(("packets", "loss"), [(20, 0.2), (300, 0.02), (200, 0.6)])
def test_every_tools_log_gives_its_losses_at_once_or_by_the_route_that_is_named(
    form, packets, loss
):
    link = Link.draw(packets, packets, loss)
    refusal, traces = readings(logs.FORMS[form](link))
    if form in BY_RECIPE:
        assert "recipe" in refusal.splitlines()[0]
    else:
        assert not refusal or form in NEED_A_KEY | {"802.11 numbers"}, refusal
        assert link.lost.tolist() in [trace.lost.tolist() for trace in traces], refusal


@pytest.mark.parametrize("form", sorted(logs.WITH_ROUND_TRIPS.keys() - BY_RECIPE))
def test_round_trip_times_stay_with_their_packets(form):
    trace = parse_trace(logs.FORMS[form](LINK))
    assert trace.round_trip
    np.testing.assert_allclose(trace.delay_s, np.where(LINK.lost, np.nan, LINK.rtt_ms / 1000))


@pytest.mark.parametrize(
    "form",
    [
        "linux ping",
        "ping -D",
        "irtt",
        "ping as a table",
        "a spreadsheet's numbers",
        "blank round trips",
        "ttn",
        "uplinks, newest first",
    ],
)
def test_every_packet_gets_the_time_at_which_it_was_sent(form):
    np.testing.assert_allclose(parse_trace(logs.FORMS[form](LINK)).sent_s, SENT_S, atol=2e-4)


def test_stamps_at_both_ends_give_one_way_delays_and_the_times_of_sending():
    trace = parse_trace(logs.FORMS["blank arrivals"](LINK), delay_column=["send_time", "recv_time"])
    assert_losses(trace)
    assert not trace.round_trip
    expected_s = np.where(LINK.lost, np.nan, LINK.rtt_ms / 1000)
    np.testing.assert_allclose(trace.delay_s, expected_s, atol=2e-4)
    np.testing.assert_allclose(trace.sent_s, SENT_S, atol=2e-4)


def test_delays_without_a_unit_stop_the_reading_unless_they_are_not_wanted():
    text = each_received(lambda _, i, rtt: f"{i},{rtt * 1000}", "seq,delay")(LINK)
    refusal, traces = readings(text)
    assert "'delay' have no unit" in refusal and offers(refusal)[0][1] == {"delay_unit": "us"}
    np.testing.assert_allclose(traces[0].delay_s[~LINK.lost], LINK.rtt_ms[~LINK.lost] / 1000)
    assert parse_trace(text, delay_column="none").delay_s is None
    assert_losses(parse_trace(text, timing=False))


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d %b %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%a %b %d %H:%M:%S.%f %Y",
        "%d.%m.%y %H:%M:%S,%f",
    ],
)
def test_the_spelling_of_dates_changes_nothing_across_midnight(spelling):
    start = datetime(2026, 3, 4, 23, 59, 50)
    rows = (f"{start + timedelta(seconds=SENT_S[i]):{spelling}};{i}" for i, _ in LINK.got)
    np.testing.assert_allclose(parse_trace(lines("When;SEQ", rows)).sent_s, SENT_S, atol=1e-5)


def test_packets_that_share_a_coarse_stamp_are_spread_over_it():
    rows = (f"{logs.EPOCH_S + i // 4},{i}" for i in range(40))
    np.testing.assert_allclose(parse_trace(lines("time,seq", rows)).sent_s, np.arange(40) / 4)


def test_a_column_of_latencies_has_no_losses():
    trace = parse_trace(lines("latency_ms", map(str, LINK.rtt_ms)))
    assert not trace.lost.any()
    np.testing.assert_allclose(trace.delay_s, LINK.rtt_ms / 1000)


@pytest.mark.parametrize("code_page", logs.WINDOWS)
@pytest.mark.parametrize("whole", [True, False])
def test_windows_ping_is_read_in_any_language_and_code_page(tmp_path, code_page, whole):
    text = logs.windows_ping(LINK, code_page, header=whole, summary=whole)
    (tmp_path / "ping").write_bytes(text.replace("\n", "\r\n").encode(code_page))
    trace = read_trace(tmp_path / "ping")
    assert_losses(trace)
    np.testing.assert_allclose(trace.delay_s[~LINK.lost], LINK.rtt_ms[~LINK.lost].round() / 1000)


def test_a_long_table_reads_the_same_with_odd_lines_in_it():
    link = Link.draw(3, 30_000)
    rows = [f"{i}, {rtt},-70" for i, rtt in link.got]
    rows[12_000] += "\n\n# moved the antenna"
    assert_losses(parse_trace(lines("seq,rtt_ms,rssi", rows)), link)
    rows[24_000] = "oops,1,-70"
    with pytest.raises(InputError, match="line 24004: 'oops'"):
        parse_trace(lines("seq,rtt_ms,rssi", rows))


def test_rows_of_different_widths_keep_their_cells():
    text = lines(f"{i}" + " 7 7" * (i % 2) for i, _ in LINK.got)
    assert_losses(parse_trace(text, column=1, lost_values=[]))


def test_packed_and_unfinished_json_is_read(tmp_path):
    (tmp_path / "irtt.json.gz").write_bytes(gzip.compress(logs.irtt(LINK).encode()))
    assert_losses(read_trace(tmp_path / "irtt.json.gz"))
    records = [{"seq": i} for i, _ in LINK.got]
    assert_losses(parse_trace(lines(map(json.dumps, records)) + '{"se'))
    assert_losses(parse_trace(json.dumps({"site": {"name": "lab", "log": records}}, indent=1)))


def two_senders(line, *header):
    links = {"3": LINK, "4": Link.draw(2)}
    rows = sorted((i, sender) for sender, link in links.items() for i, _ in link.got)
    return lines(header, (line(i, sender) for i, sender in rows))


@pytest.mark.parametrize(
    ("text", "stream"),
    [
        (two_senders(lambda i, s: f"{s},{i + 9 * int(s)}", "cam_index,rtp_seq"), "cam_index=3"),
        (two_senders(lambda i, s: f"{i} {s}"), "2=3"),
        (two_senders(lambda i, s: f"ID:1 Recv from 0{s}:00 seqn {i}"), "from=03:00"),
        (
            two_senders(lambda i, s: json.dumps(logs.ttn_uplink(LINK, i, f"d{s}"))),
            "end_device_ids.device_id=d3",
        ),
        (logs.fping(LINK) + logs.fping(Link.draw(2), "gateway"), f"target={HOST}"),
    ],
    ids=["named", "bare", "cooja", "ttn", "fping"],
)
def test_several_streams_are_refused_with_the_setting_that_picks_one(text, stream):
    refusal, traces = readings(text)
    picked = [keys.get("stream") for _, keys in offers(refusal)].index(stream)
    assert_losses(traces[picked])
    with pytest.raises(InputError, match="keeps no row"):
        parse_trace(text, **offers(refusal)[picked][1] | {"stream": f"{stream}9"})


MARKED = {
    "a signal of 0": (
        lambda link, i, lost, _: f"{i},{0 if lost else -link.any(50, 80)}",
        "seq,rssi",
    ),
    "a code": (lambda _, i, lost, rtt: f"{i},{504 if lost else 200}", "seq,status"),
    "a status of 1": (lambda _, i, lost, rtt: f"{logs.stamp(i)},{int(not lost)}", "time,status"),
    "bare delays": (lambda _, i, lost, rtt: "NaN" if lost else rtt,),
    "a delay of 0": (lambda _, i, lost, rtt: f"{i},{0 if lost else rtt}", "seq,rtt_ms"),
    "a time-out's length": (lambda _, i, lost, rtt: f"{i},{2000 if lost else rtt}", "seq,rtt_ms"),
    "an error's text": (lambda _, i, lost, rtt: f"{i},{'refused' * lost}", "seq,why"),
    "two unknown names": (
        lambda _, i, lost, rtt: f"{i},{int(not lost)}" * (i % 2 or not lost),
        "x,up",
    ),
}


@pytest.mark.parametrize("kind", MARKED)
def test_marks_that_could_be_losses_stop_the_reading_and_are_offered(kind):
    refusal, traces = readings(each_sent(*MARKED[kind])(LINK))
    assert refusal and LINK.lost.tolist() in [trace.lost.tolist() for trace in traces], refusal


REFUSED = {
    "replies only": (
        each_received(lambda _, i, rtt: f"{logs.epoch(i)},{rtt:.0f}", "time,rtt_ms")(LINK),
        "rows may be missing",
    ),
    "running totals": (
        lines("time;lost;rx", (f"{i}000;0;{30 * i}" for i in range(1, 20))),
        "holds totals",
    ),
    "loss rates": (
        lines("drop_rate,latency_ms", (f"0.{i % 3},2{i}.5" for i in range(20))),
        "holds totals",
    ),
    "iperf": ("[ ID] Interval  Transfer\n[  5]  0.00-1.00 sec  1 KBytes  2/100 (2%)\n", "iperf"),
    "iperf's JSON": ('{"start": {"version": "iperf 3.9"}, "intervals": []}', "iperf"),
    "fping -q": (f"{HOST} : xmt/rcv/%loss = 9/8/11%\n", "ping's totals"),
    "ping -q": (
        lines(line for line in logs.linux_ping(LINK).split("\n") if "seq" not in line),
        "Log every reply",
    ),
    "single pings": (f"64 bytes from {HOST}: icmp_seq=1 ttl=57 time=9 ms\n" * 30, "are repeats"),
    "sendings": (lines(f"Sending packet {i}" for i in range(30)), "takes a `pattern`, or a recipe"),
    "TCP": (
        logs.wireshark((i, HOST, HOST, "TCP", 60, f"1 > 2 [ACK] Seq={i} Ack=1") for i in range(30)),
        "count bytes",
    ),
    "a schedule": (lines(str(i * 2 // 5) for i in range(90)), "Mahimahi"),
    "an open quote": (lines("seq,note", '0,"a', (f"{i},b" for i in range(1, 30))), "never closed"),
    "one long line": ("word " * 2**18, "line longer than the limit"),
    "pcap": (b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(40), "pcap.*as CSV"),
    "pcapng": (b"\n\r\r\n\x1c\x00\x00\x00\x4d\x3c\x2b\x1a" + bytes(40), "pcap.*as CSV"),
    "a workbook": (b"PK\x03\x04" + bytes(40), "as CSV"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_file_without_a_loss_pattern_is_refused_with_its_cause(tmp_path, kind):
    content, cause = REFUSED[kind]
    (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=cause):
        read_trace(tmp_path / "log")


def test_a_mahimahi_schedule_is_known_by_its_suffix_too(tmp_path):
    (tmp_path / "lte.down").write_text(lines(str(i) for i, _ in LINK.got))
    with pytest.raises(InputError, match="Mahimahi"):
        read_trace(tmp_path / "lte.down")
    assert_losses(read_trace(tmp_path / "lte.down", format="sequence"))


@pytest.mark.parametrize(
    "keys", [{"delay_column": "none"}, {"format": "flags"}, {"format": "sequence"}]
)
def test_no_key_hides_the_losses_of_ping(keys):
    assert_losses(parse_trace(logs.FORMS["ping -O"](LINK), **keys))


def test_a_comma_or_point_is_not_taken_for_a_decimal_one_where_it_may_group_thousands():
    for mark in ",.":
        rows = (f"{990 + i:,};{rtt * 1000:,.0f}".replace(",", mark) for i, rtt in LINK.got)
        text = lines("seq;rtt_us", rows)
        assert "may group thousands" in readings(text)[0]
        assert_losses(parse_trace(text.replace("rtt_us", "rtt_ms")))


def test_long_delays_in_nanoseconds_are_no_unix_times():
    trace = parse_trace(
        lines("seq,rtt_ns", (f"{i},{1.2e9 + rtt * 1e6:.0f}" for i, rtt in LINK.got))
    )
    assert np.nanmin(trace.delay_s) == pytest.approx(1.218, abs=0.002)


@pytest.mark.parametrize(
    "text",
    [
        lines(f"Pinging {HOST} with 32 bytes of data:", ["Request timed out."] * 20),
        lines(f"From {HOST} icmp_seq={i} Destination Host Unreachable" for i in range(1, 21)),
        lines(
            f"PING {HOST} ({HOST}) 56(84) bytes", "20 packets transmitted, 0 received, 100% loss"
        ),
        lines(f"{HOST} : [{i}], timed out (NaN avg, 100% loss)" for i in range(20)),
    ],
    ids=["windows", "unreachable", "silent", "fping"],
)
def test_a_dead_link_loses_every_request(text):
    assert parse_trace(text).lost.tolist() == [True] * 20


@pytest.mark.parametrize("prefix", ["%a %b %d %H:%M:%S CET %Y:", "%b %d %H:%M:%S", "[%F %T]"])
def test_the_times_before_pings_lines_are_kept(prefix):
    reply = "{} 64 bytes from 2001:10:20::1: icmp_seq={} ttl=57 time=0.001 ms"
    text = lines(reply.format(logs.stamp(4 * i, form=prefix), i) for i, _ in LINK.got)
    np.testing.assert_allclose(parse_trace(text).sent_s, 4 * SENT_S, atol=1e-4)


@pytest.mark.parametrize(
    ("spelling", "is_known"),
    [
        *(
            (each, True)
            for each in ("%Y%m%dT%H%M%SZ", "%Y-%m-%d_%H-%M-%S", "%d/%b/%Y:%H:%M:%S +0000")
        ),
        *(
            (each, True)
            for each in ("%b %d, %Y @ %T.000", "%F %T +0000 UTC", "%d. Mär %Y %T", "%F %T:000")
        ),
        ("/Date(%H%M%S000)/", False),
        ("%Hh %Mmin %Ss", False),
    ],
)
def test_a_hole_in_the_times_is_found_or_their_spelling_stops_the_reading(spelling, is_known):
    rows = (f"{logs.stamp(4 * i, form=spelling)};{20 + i % 7}" for i in range(120) if i // 30 != 2)
    refusal, traces = readings(lines("timestamp;rtt_ms", rows))
    assert traces[0].lost.sum() == 30 if is_known else "form that is not known" in refusal


def test_a_cell_with_a_unit_leaves_the_others_in_that_of_the_name():
    rows = (f"{i},{'<1ms' if i == 3 else 13}" for i in range(50))
    assert np.unique(parse_trace(lines("seq,rtt.ms", rows)).delay_s) == pytest.approx([1e-3, 0.013])


@pytest.mark.parametrize(("name", "is_round_trip"), [("net_latency_ms", False), ("lag_ms", True)])
def test_a_given_delay_is_one_way_if_its_name_says_so(name, is_round_trip):
    text = each_received(lambda _, i, rtt: f"{i},{rtt}", f"seq,{name}")(LINK)
    assert parse_trace(text, delay_column=name).round_trip == is_round_trip


def test_no_key_hides_the_losses_that_a_column_tells():
    text = each_sent(lambda _, i, lost, rtt: f"{i},{'E7' if lost else 'fine'}", "seq,reply")(LINK)
    refusal, traces = readings(text, column="reply", lost_values=["e7"])
    assert "holds none of" in refusal
    assert_losses(traces[0])
    assert_losses(parse_trace(logs.FORMS["a success flag"](LINK), format="sequence"))


def test_a_pattern_may_match_a_loss_without_a_delay():
    text = each_sent(lambda _, i, lost, rtt: "Timeout" if lost else f"RTT: {rtt} ms")(LINK)
    assert_losses(parse_trace(text, pattern=r"RTT: (?P<rtt_ms>[\d.]+)|Timeout"))


@pytest.mark.parametrize("prefix", ["0 days ", ""])
def test_delays_may_be_written_as_clock_times(prefix):
    text = each_received(lambda _, i, rtt: f"{i},{prefix}00:00:{rtt / 1000:07.4f}", "seq,rtt")(LINK)
    np.testing.assert_allclose(
        parse_trace(text).delay_s[~LINK.lost], LINK.rtt_ms[~LINK.lost] / 1000
    )


def test_lines_to_paste_are_not_wrapped_in_a_narrow_terminal(monkeypatch):
    monkeypatch.setattr(wrapping, "terminal_width", lambda _: 40)
    refusal = readings(logs.FORMS["labelled fields"](LINK))[0]
    narrow = wrapping.fitted(refusal, None)
    assert narrow != refusal and offers(narrow) == offers(refusal) != []
