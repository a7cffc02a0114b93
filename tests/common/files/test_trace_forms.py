import gzip
import json

import numpy as np
import pytest

from tests.common.files import logs
from tests.common.files.logs import HOST, Link, each_received, each_sent, lines
from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace, read_trace

LINK = Link.draw(1)
SENT_S = logs.PERIOD_S * np.arange(len(LINK.lost))


def assert_losses(trace, link=LINK):
    assert trace.lost.tolist() == link.lost.tolist()


@pytest.mark.parametrize("form", logs.FORMS)
@pytest.mark.parametrize(("packets", "loss"), [(20, 0.2), (300, 0.02), (200, 0.6)])
def test_every_tools_log_gives_the_losses_that_it_was_written_from(form, packets, loss):
    link = Link.draw(packets, packets, loss)
    assert_losses(parse_trace(logs.FORMS[form](link)), link)


@pytest.mark.parametrize("form", logs.WITH_ROUND_TRIPS)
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
        "wireshark ping",
        "tshark ping",
        "ping as a table",
        "a spreadsheet's numbers",
        "blank round trips",
        "blank arrivals",
        "sent and received events",
        "ttn",
        "uplinks, newest first",
    ],
)
def test_every_packet_gets_the_time_at_which_it_was_sent(form):
    np.testing.assert_allclose(parse_trace(logs.FORMS[form](LINK)).sent_s, SENT_S, atol=2e-4)


@pytest.mark.parametrize("form", ["blank arrivals", "sent and received events"])
def test_times_at_both_ends_give_one_way_delays(form):
    trace = parse_trace(logs.FORMS[form](LINK))
    assert not trace.round_trip
    expected_s = np.where(LINK.lost, np.nan, LINK.rtt_ms / 1000)
    np.testing.assert_allclose(trace.delay_s, expected_s, atol=6e-4)


def test_times_without_a_unit_are_left_out_with_the_reason():
    trace = parse_trace(each_received(lambda _, i, rtt: f"{i},{rtt * 1000}", "seq,delay")(LINK))
    assert trace.delay_s is None
    assert "'delay' has no unit" in trace.timing_doubt
    assert parse_trace(logs.linux_ping(LINK)).timing_doubt is None


def test_a_column_of_latencies_has_no_losses():
    trace = parse_trace(lines("latency", map(str, LINK.rtt_ms)))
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


def test_a_log_of_both_ends_shows_the_losses_before_the_first_arrival_and_after_the_last():
    link = Link.draw(2)
    link.lost[[0, 1, -1]] = True
    assert_losses(parse_trace(logs.FORMS["cooja with both ends"](link)), link)


@pytest.mark.parametrize("loss", [0, 0.01, 0.3, 0.9, 0.97, 0.99])
@pytest.mark.slow
def test_a_signal_strength_is_never_taken_for_the_counter(loss):
    read = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        got = np.flatnonzero(rng.random(300) >= loss)
        signal = np.maximum(0, rng.normal(rng.uniform(0, 30), 1.5, len(got))).astype(int)
        try:
            trace = parse_trace(lines(f"{i} {rssi}" for i, rssi in zip(got, signal, strict=True)))
        except InputError:
            continue
        assert np.flatnonzero(~trace.lost).tolist() == (got - got[0]).tolist(), seed
        read += 1
    assert read >= 27 or loss > 0.9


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
    assert_losses(parse_trace(text))


def test_packed_and_unfinished_json_is_read(tmp_path):
    (tmp_path / "irtt.json.gz").write_bytes(gzip.compress(logs.irtt(LINK).encode()))
    assert_losses(read_trace(tmp_path / "irtt.json.gz"))
    records = [{"seq": i} for i, _ in LINK.got]
    assert_losses(parse_trace(json.dumps(records)[:-1] + ', {"se'))
    assert_losses(parse_trace(json.dumps({f"key{n}": record for n, record in enumerate(records)})))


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
    with pytest.raises(InputError, match=f"channel.stream to one of .*'{stream}'"):
        parse_trace(text)
    assert_losses(parse_trace(text, stream=stream))
    with pytest.raises(InputError, match="never holds"):
        parse_trace(text, stream=stream + "9")


@pytest.mark.parametrize(
    ("write", "cause", "settings"),
    [
        (
            each_sent(
                lambda link, i, lost, _: f"{i},{0 if lost else -link.any(50, 80)}", "seq,rssi"
            ),
            "channel.column to 'rssi'",
            {"column": "rssi"},
        ),
        (
            each_sent(lambda _, i, lost, rtt: f"{i},{504 if lost else 200}", "seq,status"),
            "channel.stream = 'status=VALUE'",
            {"column": "seq", "stream": "status=200"},
        ),
        (
            each_sent(lambda _, i, lost, rtt: f"{logs.stamp(i)},{int(not lost)}", "time,status"),
            "channel.one",
            {"one": "received"},
        ),
        (
            each_sent(lambda _, i, lost, rtt: "NaN" if lost else rtt),
            "channel.column = 1",
            {"column": 1},
        ),
        (
            each_received(lambda _, i, rtt: "\n".join([str(i)] * (1 + i % 3)), "seq"),
            'are repeats.*channel.format = "sequence"',
            {"form": "sequence"},
        ),
    ],
)
def test_the_key_that_a_refusal_names_settles_it(write, cause, settings):
    text = write(LINK)
    with pytest.raises(InputError, match=cause):
        parse_trace(text)
    assert_losses(parse_trace(text, **settings))


REFUSED = {
    "replies only": (
        each_received(lambda _, i, rtt: f"{logs.epoch(i)},{rtt:.0f}", "time,rtt")(LINK),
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
    "fping -q": (f"{HOST} : xmt/rcv/%loss = 9/8/11%\n", "fping's totals"),
    "ping -q": (
        lines(line for line in logs.linux_ping(LINK).split("\n") if "seq" not in line),
        "summary counts .* replies, but 0",
    ),
    "single pings": (f"64 bytes from {HOST}: icmp_seq=1 ttl=57 time=9 ms\n" * 30, "over and over"),
    "sendings": (lines(f"Sending packet {i}" for i in range(30)), "not those that arrived"),
    "TCP": (
        logs.wireshark((i, HOST, HOST, "TCP", 60, f"1 > 2 [ACK] Seq={i} Ack=1") for i in range(30)),
        "count bytes",
    ),
    "a schedule": (lines(str(i * 2 // 5) for i in range(90)), "Mahimahi"),
    "an open quote": (lines("seq,note", '0,"a', (f"{i},b" for i in range(1, 30))), "never closed"),
    "one long line": ("word " * 2**18, "line longer than the limit"),
    "pcap": (b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(40), "pcap.*tshark -r"),
    "pcapng": (b"\n\r\r\n\x1c\x00\x00\x00\x4d\x3c\x2b\x1a" + bytes(40), "pcap.*tshark -r"),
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
    assert_losses(read_trace(tmp_path / "lte.down", "sequence"))
