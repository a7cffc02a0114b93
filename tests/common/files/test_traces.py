from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.common.files.following import readings
from treeloop.common.errors import InputError
from treeloop.common.files.text import decode_text
from treeloop.common.files.traces import parse_trace

LOST = [0, 0, 1, 1, 0, 0, 0, 1, 0, 0]
GOT = [i for i, lost in enumerate(LOST) if not lost]


def lines(*parts):
    return (
        "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))
        + "\n"
    )


def replies(first):
    return (f"64 bytes from 127.0.0.1: icmp_seq={i + first} ttl=64 time=0.4 ms" for i in GOT)


FORMS = {
    "bare flags": lines(map(str, LOST)),
    "title and header": lines("Link test 7, hall B", "", "lost", map(str, LOST)),
    "a title alone": lines("Packets received at the gateway, 2.4 GHz", map(str, LOST)),
    "one line of flags": " ".join(map(str, LOST)),
    "received flags": lines("seq,received", (f"{i},{1 - v}" for i, v in enumerate(LOST))),
    "true and false": lines(
        "time;dropped", (f"0,{i};{bool(v)}".upper() for i, v in enumerate(LOST))
    ),
    "floats and a footer": lines(
        "t\tloss", (f"{i}\t{v}.0" for i, v in enumerate(LOST)), "Total\t3"
    ),
    "sequence numbers": lines(str(i + 500) for i in GOT),
    "with other columns": lines(f"{1700000000 + i * 0.1:.2f}  {i + 7}  -7{i}" for i in GOT),
    "named among counters": lines(
        '"row","seq","bytes"', (f'"{j}","{i}","64"' for j, i in enumerate(GOT))
    ),
    "beside a flag that never changes": lines("seq,ok", (f"{i},1" for i in GOT)),
    "beside a row number": lines(f"{j},{i + 20}" for j, i in enumerate(GOT)),
    "a word for each fate": lines(
        "seq,status", (f"{i},{['ok', 'timeout'][v]}" for i, v in enumerate(LOST))
    ),
    "blank round trips": lines("seq,rtt_ms", (f"{i},{['0.4', ''][v]}" for i, v in enumerate(LOST))),
    "a negated header": lines("not_received", map(str, LOST)),
    "gaps and failed checks": lines(
        "seq,crc_error", (f"{i},{int(i == 7)}" for i in sorted([*GOT, 7]))
    ),
    "labelled in a log": lines(f"12:00:0{i} RX seq={i} rssi=-70" for i in GOT),
    "a coloured log": lines(f"\x1b[0;32m{i + 40}\x1b[0m" for i in GOT),
    "JSON lines": lines(f'{{"seq": {i}, "rssi": -70}}' for i in GOT),
    "one count from two sources": lines("source,seq", (f"{'AB'[i % 2]},{i}" for i in GOT)),
    "hexadecimal": lines(f"0x{i + 250:04x}" for i in GOT),
    "repeated and reordered": lines("seq", map(str, [10, 11, 11, 15, 14, 16, 19, 18, 14])),
    "wrapping at 2^16": lines(str((65532 + i) % 65536) for i in GOT),
    "a straggler over the wrap": lines(map(str, [251, 252, 0, 255, 1, 3, 4])),
    "linux ping": lines(
        "PING h (127.0.0.1) 56(84) bytes of data.",
        replies(1),
        "64 bytes from 127.0.0.1: icmp_seq=10 ttl=64 time=0.4 ms (DUP!)",
        "From 127.0.0.1 icmp_seq=3 Destination Host Unreachable",
        "10 packets transmitted, 7 received, 30% packet loss, time 9012ms",
    ),
    "macos ping": lines(
        "PING h (127.0.0.1): 56 data bytes", replies(0), "Request timeout for icmp_seq 7"
    ),
    "windows ping": lines(
        "Pinging 127.0.0.1 with 32 bytes of data:",
        (
            "Request timed out." if v else "Reply from 127.0.0.1: bytes=32 time<1ms TTL=64"
            for v in LOST
        ),
        "    Packets: Sent = 10, Received = 7, Lost = 3 (30% loss),",
    ),
}


NEED_A_KEY = {
    "floats and a footer",
    "with other columns",
    "beside a row number",
    "labelled in a log",
}
NEED_A_KEY |= {"one count from two sources"}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_gives_the_same_losses(form, encoding):
    text = FORMS[form] if encoding == "utf-8" else FORMS[form].replace("\n", "\r\n\r\n")
    refusal, traces = readings(decode_text(text.encode(encoding)))
    assert bool(refusal) == (form in NEED_A_KEY), refusal
    assert LOST in [trace.lost.astype(int).tolist() for trace in traces]


def test_ping_counts_losses_before_the_first_reply_and_after_the_last():
    text = lines(
        "PING h (127.0.0.1) 56(84) bytes of data.",
        replies(3),
        "14 packets transmitted, 7 received, 50% packet loss",
    )
    assert parse_trace(text).lost.astype(int).tolist() == [1, 1, *LOST, 1, 1]


@pytest.mark.parametrize("form", ["linux ping", "macos ping", "windows ping"])
def test_runs_of_ping_in_one_file_follow_each_other(form):
    title = "Link failure test\n" * (form != "windows ping")
    assert parse_trace(title + 3 * FORMS[form]).lost.astype(int).tolist() == 3 * LOST


def test_a_long_ping_wraps_at_two_to_the_sixteen():
    text = lines(f"icmp_seq={(65532 + i) % 65536} ttl=64" for i in GOT)
    assert parse_trace(text).lost.astype(int).tolist() == LOST


def test_a_count_in_any_order_is_not_taken_for_a_restart():
    lost = np.random.default_rng(0).random(120) < 0.3
    lost[[0, -1]] = False
    got = np.flatnonzero(~lost) + 1100
    for order in (np.random.default_rng(1).permutation(got), np.roll(got, -1)):
        np.testing.assert_array_equal(
            parse_trace(lines("seq", map(str, order)), format="sequence").lost, lost
        )


def test_bare_flags_are_asked_about_unless_the_ones_are_few():
    assert parse_trace(FORMS["bare flags"], one="received").lost.mean() == 0.7
    refusal, traces = readings(lines(str(1 - each) for each in LOST))
    assert refusal and traces[0].lost.astype(int).tolist() == LOST


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no table"),
        ("0\n1\n0\n0\n1\noops\n1\n", "'oops'"),
        ("lost\nNaN\n0\n1\n", "'NaN'"),
        ("lost\n0\n1\n#N/A\n", "'#N/A'"),
        ("a,b\n0,1\n1,0\n1,1\n", 'column = "a"'),
        ("1\n2\n900000000\n", "leaps by"),
        (
            "\n".join(map(str, [*range(1, 400), *range(1, 50)])),
            "falls from 399 to 1. If the sender restarted",
        ),
        ("\n".join(map(str, [*range(1, 300), *range(2, 900)])), "falls from 299 to 2"),
        (lines(f"icmp_seq={i % 120 + 1} ttl=64" for i in range(240)), "falls from 120 to 1"),
        (lines("node_id,seq", (f"{n},{i}" for i in GOT for n in "AB")), "'node_id' names several"),
    ],
)
def test_what_is_unclear_is_refused_and_not_guessed(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_trace(text)


def test_a_run_replays_the_trace_reports_it_and_no_longer_needs_the_file(cli):
    Path("loss.csv").write_text(FORMS["sequence numbers"])
    settings = [
        "--set",
        "channel.kind=trace",
        "--set",
        "channel.file=loss.csv",
        "--set",
        "code.n=30",
    ]
    code, _, err = cli("simulate", "scalar", *settings, "--steps", 25, "--out", "run")
    assert code == 0
    assert "loss rate 0.3000, mean burst 1.50" in err
    Path("loss.csv").unlink()
    np.testing.assert_array_equal(treeloop.simulate("run")["erased"], 30 * np.resize(LOST, 25))


def test_a_log_that_is_nearly_all_one_gap_draws_a_warning(cli):
    Path("loss.csv").write_text(lines("seq", (str(i) for i in (0, 1, 2, 400))))
    errors = cli(
        "simulate",
        "scalar",
        "--set",
        "channel.file=loss.csv",
        "--set",
        "channel.kind=trace",
        "--steps",
        5,
    )[2]
    assert "one gap holds nearly all" in errors


def test_the_lines_of_a_refusal_can_be_pasted_under_either_link(cli):
    Path("a log.csv").write_text(
        lines("seq,channel.up", (f"{i},{1 - v}" for i, v in enumerate(LOST)))
    )
    for title in ("channel", "command"):
        scenario = f'[plant]\nA = 0.5\nB = 1\nC = 1\n[{title}]\nfile = "a log.csv"\n'
        Path("loop.toml").write_text(scenario)
        code, _, errors = cli("simulate", "loop.toml", "--steps", 5)
        assert code == 2 and f"{title}.file: column 'channel.up' could mark lost" in errors
        Path("loop.toml").write_text(scenario + errors.split("\n\n")[1])
        assert "10 packets, 3 lost" in cli("simulate", "loop.toml", "--steps", 5)[2]
