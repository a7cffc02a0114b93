"""A closed-loop step of the kernel, against galois and python-control; and on two cores.
Then the default estimator, and the manual's `compare`, against the engine.

python -m benchmarks.kernel
"""

from time import perf_counter, process_time
from unittest.mock import patch

import control
import numpy as np
from threadpoolctl import threadpool_limits

import treeloop
from benchmarks.decoder import time_galois
from treeloop.simulation.batch import score_chunk
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.engine import playable
from treeloop.simulation.kernel import support

STEPS = 100


def best_of(rounds, work):
    def once():
        started_s = perf_counter()
        work()
        return perf_counter() - started_s

    work()
    return min(once() for _ in range(rounds))


def sweep_s_per_step(codes, runs, workers, **overrides):
    """All of a sweep: drawing codes and noise, the perfect link beside it, and the summary."""

    def work():
        treeloop.sweep(
            "three-state", None, overrides, codes=codes, runs=runs, steps=STEPS, workers=workers
        )

    return best_of(3, work) / (codes * runs * STEPS)


def python_control_s_per_step(blueprint):
    """The same plant under state feedback, with no sensor, quantizer, code or filter."""
    model, steps = blueprint.model, 20_000
    closed = model.A - model.B @ blueprint.gain
    loop = control.nlsys(lambda t, x, w, _: closed @ x + w, inputs=3, states=3, outputs=3, dt=1)
    noise = np.random.default_rng(0).normal(size=(3, steps))
    return best_of(3, lambda: control.input_output_response(loop, np.arange(steps), noise)) / steps


def cpu_s(work, kernel):
    cause = support.unsupported if kernel else lambda _: "it is being timed"
    with patch.object(support, "unsupported", cause):
        started_s = process_time()
        work()
        return process_time() - started_s


def studies():
    def sweep(codes):
        return lambda: treeloop.sweep("three-state-best", codes=codes, runs=10, workers=1)

    def compare():
        treeloop.compare("three-state-best", {"channel.p": 0.45}, runs=100, workers=1)

    sweep(1)()
    fast, slow = cpu_s(sweep(100), True) / 200_000, cpu_s(sweep(5), False) / 10_000
    print(f"three-state-best: {1e6 * fast:.1f} µs a step, {slow / fast:.0f}× the engine")
    fast, slow = cpu_s(compare, True), cpu_s(compare, False)
    print(f"compare, 100 runs: {fast:.1f} s, {slow / fast:.0f}× the engine")


def main():
    blueprint = playable(treeloop.load("three-state", steps=STEPS))
    with threadpool_limits(1):
        kernel = sweep_s_per_step(100, 100, 1)
        erasures = np.random.default_rng(0).random((3000, 15)) < 0.3
        others = {
            "kernel, Kalman filter": sweep_s_per_step(
                100, 100, 1, **{"controller.estimator": "kalman"}
            ),
            "kernel, a new code each run": sweep_s_per_step(10_000, 1, 1),
            "readable engine": best_of(
                3, lambda: score_chunk(Chunk(blueprint.scenario, range(100), 1, kernel=False))
            )
            / (100 * STEPS),
            "python-control, no code": python_control_s_per_step(blueprint),
            "Algorithm 1 with galois, decoding alone": time_galois(
                blueprint.scheme.code.binary(), erasures, 10
            )[0],
        }
    print(f"| kernel, hypercuboid | {1e6 * kernel:.2f} µs | 1 |")
    for name, each in others.items():
        print(f"| {name} | {1e6 * each:.2f} µs | {each / kernel:.1f} |")
    one, two = (sweep_s_per_step(1000, 100, workers) for workers in (1, 2))
    print(f"two cores give {one / two:.2f}× one")
    with threadpool_limits(1):
        studies()


if __name__ == "__main__":
    main()
