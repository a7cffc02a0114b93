"""The two fields on a link that loses whole packets: CPU time and lag on the same losses.

python -m benchmarks.packets [STEPS]
"""

import sys
from time import process_time
from typing import NamedTuple

import numpy as np

import treeloop

LOSS = 0.3
_ROUNDS = 10


class Case(NamedTuple):
    field: int
    data_bytes: int
    coded_bytes: int
    packet_bytes: int


BINARY, SMALL, LARGE = Case(2, 32, 64, 64), Case(256, 32, 64, 64), Case(256, 256, 512, 512)
OTHERS = [
    Case(256, 32, 64, 16),
    Case(256, 256, 512, 128),
    Case(256, 32, 64, 1),
    Case(256, 31, 64, 64),
]


class Stream:
    """Encoder and decoder together, with an ACK after every step."""

    def __init__(self, case, steps):
        field, data_bytes, coded_bytes, packet_bytes = case
        settings = (data_bytes, coded_bytes, 1, field, packet_bytes)
        self._ends = treeloop.StreamEncoder(*settings), treeloop.StreamDecoder(*settings)
        rng = np.random.default_rng(0)
        lost = rng.random((steps, coded_bytes // packet_bytes)) < LOSS
        masks = np.repeat(255 * lost.astype(np.uint8), packet_bytes, axis=1)
        self._steps = [(rng.bytes(data_bytes), mask.tobytes()) for mask in masks]
        self._received, self.lags, self.spent_s = [], [], 0.0

    def run(self, upto):
        (encoder, decoder), started_s = self._ends, process_time()
        for data, mask in self._steps[len(self.lags) : upto]:
            self._received.append(decoder.decode(encoder.encode(data), mask))
            encoder.acknowledge(decoder.acknowledgement())
            self.lags.append(decoder.lag)
        self.spent_s += process_time() - started_s

    def check(self):
        decoded = self._steps[: len(self.lags) - self.lags[-1]]
        assert b"".join(self._received) == b"".join(data for data, _ in decoded)


def main(steps=2000):
    streams = {case: Stream(case, steps) for case in [BINARY, SMALL, LARGE, *OTHERS]}
    for turn in range(1, _ROUNDS + 1):  # by turns, so that a busy spell slows all alike
        for stream in streams.values():
            stream.run(steps * turn // _ROUNDS)
    print("| field | data bytes | coded bytes | packet bytes | µs a step | mean lag |")
    for case, stream in streams.items():
        stream.check()
        cells = [*case, f"{1e6 * stream.spent_s / steps:,.1f}", f"{np.mean(stream.lags):.2f}"]
        print("|", " | ".join(map(str, cells)), "|")
    binary, small, large = (streams[case].spent_s for case in (BINARY, SMALL, LARGE))
    print(f"At 64 bytes, field 256 is {binary / small:.0f} times as fast as field 2.")
    print(f"A step of 512 bytes takes {large / small:.2f} times as long as one of 64.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
