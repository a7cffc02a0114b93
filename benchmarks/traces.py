"""CPU time to read a log of each kind at two lengths, and to refuse 100 MB in one line.

python -m benchmarks.traces [PACKETS]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.traces import read_trace
from treeloop.common.limits import MAX_TRACE_BYTES

# A header, and the line for packet i with a round-trip time and a signal strength.
LOGS = {
    "numbers": ("", "{0}\n"),
    "number and signal": ("", "{0} {2}\n"),
    "CSV with times": ("time_s,seq,rtt_ms,rssi\n", "{3:.2f},{0},{1:.1f},-{2}\n"),
    "ping": ("", "64 bytes from 127.0.0.1: icmp_seq={4} ttl=64 time={1:.1f} ms\n"),
    "JSON Lines": ("", '{{"seq": {0}, "rtt_ms": {1:.1f}, "rssi": -{2}}}\n'),
    "labelled lines": ("", "{3:.2f} Recv from 06:00 seqn {0} rssi -{2}\n"),
}
KEYS = {
    "number and signal": {"column": 1, "delay_column": "none"},
    "labelled lines": {"pattern": r"^(?P<time_s>\S+) Recv from (?P<node>\S+) seqn (?P<seq>\d+)"},
}
ONE_LINE = ("7", "0", "x", "0,", "17 ", "word ", '"', '{"a":1,', "[1,", "seq=1 ", '{"seq":1}')


def write(path, kind, packets):
    """Gives the losses."""
    rng = np.random.default_rng(0)
    lost = rng.random(packets) < 0.05
    lost[[0, -1]] = False
    header, line = LOGS[kind]
    rtts, signals = 20 + rng.exponential(9, packets), rng.integers(40, 90, packets)
    with path.open("w") as file:
        file.write(header)
        file.writelines(
            line.format(i, rtts[i], signals[i], i / 100, i % 2**16)
            for i in map(int, np.flatnonzero(~lost))
        )
    return lost


def time_reading(path, kind, packets):
    lost = write(path, kind, packets)
    started_s = process_time()
    trace = read_trace(path, **KEYS.get(kind, {}))
    spent_s = process_time() - started_s
    np.testing.assert_array_equal(trace.lost, lost)
    return spent_s


def time_refusal(path, piece):
    path.write_text(piece * (10**8 // len(piece)))
    started_s = process_time()
    try:
        read_trace(path)
    except InputError as error:
        return process_time() - started_s, error
    raise AssertionError(f"{piece!r} was read")


def main(packets=10**6):
    with TemporaryDirectory() as folder:
        path = Path(folder) / "log"
        for kind in LOGS:
            short_s, long_s = (time_reading(path, kind, n) for n in (packets // 10, packets))
            report = f"{kind:18} {short_s:5.2f} s, {long_s:5.2f} s (x{long_s / short_s:.1f})"
            if 11.2 * path.stat().st_size < MAX_TRACE_BYTES:
                longest_s = time_reading(path, kind, 10 * packets)
                report += f", {longest_s:5.2f} s (x{longest_s / long_s:.1f})"
            print(report, flush=True)
        for piece in ONE_LINE:
            spent_s, error = time_refusal(path, piece)
            print(f"{piece!r:12} refused in {spent_s:.2f} s: {error}"[:100], flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
