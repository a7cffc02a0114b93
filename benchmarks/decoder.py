"""The erasure decoder's time per step against n, beside galois on the same erasures.
Then the search at 5% flips, with its list kept full and with its floor.

python -m benchmarks.decoder
"""

from time import perf_counter

import numpy as np

import treeloop
from tests.support.oracles import GaloisDecoder
from treeloop.common.arrays import pack_bits
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.controller.decoders.decoder import Arrival
from treeloop.controller.decoders.erasure import ErasureDecoder
from treeloop.observer.encoder import Encoder
from treeloop.simulation.batch import score_chunk
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.engine import playable

FLOOR = "controller.list_floor"


def time_ours(code, erasures, memory):
    """Also gives the lags. An ACK follows every `memory` steps."""
    rng, encoder, decoder = (
        np.random.default_rng(0),
        Encoder(code, 1000),
        ErasureDecoder(code, 1000),
    )
    spent_s, lags = 0.0, []
    for step, erased in enumerate(erasures):
        bits, mask = encoder.encode(pack_bits(rng.random(code.k) < 0.5)), pack_bits(erased)
        arrival = Arrival(step, encoder.base, bits & ~mask, mask)
        started_s = perf_counter()
        decoder.advance(step, [arrival])
        decoder.forget()
        spent_s += perf_counter() - started_s
        lags.append(decoder.lag)
        if (step + 1) % memory == 0:
            encoder.acknowledge(*decoder.acknowledge())
    return spent_s / len(erasures), lags


def time_galois(code, erasures, memory):
    GaloisDecoder(code, 1).step(erasures[0])  # galois compiles on first use
    decoder, lags, started_s = GaloisDecoder(code, memory), [], perf_counter()
    for erased in erasures:
        decoder.step(erased)
        lags.append(decoder.lag)
    return (perf_counter() - started_s) / len(erasures), lags


def flips(runs=200):
    """The time is that of decoder and estimator. Costs are heavy-tailed, so logs are compared."""
    print("| estimator | full list, µs | with the floor, µs | ratio | cost, over the full list's |")
    for estimator in ("hypercuboid", "source-aided"):
        settings = {"channel.p": 0.05, "controller.estimator": estimator}
        full, floored = (
            score_chunk(Chunk(playable(scenario).scenario, range(runs), 1, kernel=False))
            for floor in (0.0, None)
            for scenario in [treeloop.load("three-state-bsc", settings | {FLOOR: floor}, steps=100)]
        )
        slow, fast = (1e6 * s["decode_s"].sum() / s["steps"].sum() for s in (full, floored))
        logs = np.log(floored["cost"] / full["cost"])
        cost = f"{np.exp(logs.mean()):.3f} ± {2 * logs.std() / np.sqrt(runs):.3f}"
        print(f"| {estimator} | {slow:.0f} | {fast:.0f} | {slow / fast:.1f} | {cost} |", flush=True)


def main():
    print("| n | k | ours, µs | galois, µs | ratio |")
    for n, steps, memory in [
        (15, 3000, 10),
        (64, 500, 10),
        (256, 100, 10),
        (1024, 12, 4),
        (4096, 4, 2),
    ]:
        code = ToeplitzCode(n, n // 3, seed=1)
        erasures = np.random.default_rng(n).random((steps, n)) < 0.3
        (ours, our_lags), (theirs, their_lags) = (
            t(code, erasures, memory) for t in (time_ours, time_galois)
        )
        assert our_lags == their_lags
        print(
            f"| {n} | {code.k} | {1e6 * ours:,.1f} | {1e6 * theirs:,.0f} | {theirs / ours:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
    flips()
