"""Time and peak memory of long simulations, and of the paper's full experiment.

python -m benchmarks.memory [flat] [aided] [experiment] [--steps 200000]
"""

import argparse
import contextlib
import json
import tempfile
import time

import psutil

from tests.support.processes import Processes

AIDED = ["three-state", "--set=controller.estimator=source-aided", "--set=controller.gain=lqr"]


def measure(*arguments):
    """The command's answer, its seconds, and the peak MB of it and its workers together."""
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as start:
        started_s, peak = time.perf_counter(), 0
        process = start("treeloop", *arguments, "--json", f"--out={folder}/out")
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                top = psutil.Process(process.pid)
                peak = max(
                    peak, sum(p.memory_info().rss for p in (top, *top.children(recursive=True)))
                )
            time.sleep(0.05)
        return json.loads(process.out), time.perf_counter() - started_s, peak / 1e6


def long_against_short(name, steps, *arguments):
    (short, _, short_mb), (long, _, long_mb) = (
        measure("simulate", *arguments, f"--steps={n}") for n in (steps // 10, steps)
    )
    print(
        f"| {name} | {long['verdict']} at {long['steps']:,} | cost ratio {long['cost_ratio']} | "
        f"paths lost {long['paths_lost']}, regained {long['paths_regained']} | "
        f"time per step {short['steps_per_second'] / long['steps_per_second']:.2f}× | "
        f"memory {long_mb / short_mb:.2f}× ({long_mb:.0f} MB) |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["flat"])
    parser.add_argument("--steps", type=int, default=200_000, help="a quarter of it for `aided`")
    arguments = parser.parse_args()
    parts, steps = arguments.parts, arguments.steps
    if "flat" in parts:
        long_against_short("three-state", steps, "three-state")
        long_against_short("cart-stick-best", steps, "cart-stick-best")
    if "aided" in parts:
        flips = "--set=channel.kind=bsc", "--set=channel.p=0.05"
        long_against_short("BEC(0.45), source-aided", steps // 4, *AIDED, "--set=channel.p=0.45")
        long_against_short("BSC(0.05), source-aided", steps // 4, *AIDED, *flips)
    if "experiment" in parts:
        for codes in (100, 1000):
            study = ["--vary=code.k=3,4,5,6,7", f"--codes={codes}", "--runs=100", "--steps=100"]
            _, seconds, peak_mb = measure("sweep", "three-state", *study)
            print(
                f"sweep of 5 × {codes} codes × 100 runs: {seconds:.1f} s, {peak_mb:.0f} MB",
                flush=True,
            )
        _, seconds, peak_mb = measure("reproduce")
        print(f"reproduce: {seconds:.1f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
