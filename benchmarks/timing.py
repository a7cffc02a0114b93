"""Delays within a step and spaced packets against theory, and the derived wait against a sweep.
Then the time of a study that acts on arrival, against one with a wait.

python -m benchmarks.timing [theory] [wait] [arrival]
"""

import logging
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

import treeloop
from benchmarks.kernel import best_of
from benchmarks.own_plants import study
from tests.support.own_loops import pendulum, timed_pendulums

PACKETS = 20_000
# The delays of a log, in steps.
LOGS = {
    "log-normal": lambda rng: rng.lognormal(np.log(0.2), 0.6, PACKETS),
    "two modes": lambda rng: (
        np.where(rng.random(PACKETS) < 0.8, 0.1, 0.7) + rng.random(PACKETS) / 20
    ),
    "over a step": lambda rng: 0.8 + rng.exponential(0.3, PACKETS),
}


def theory():
    print("| timing | theory | plain | tree code |")
    for name, (expected, keys) in timed_pendulums().items():
        scenarios = (pendulum(keys | {"code.kind": kind}) for kind in ("plain", "tree"))
        found = (f"{study(each, steps=5000, runs=100)['penalty']:.3f}" for each in scenarios)
        print(f"| {name} | {expected:.3f} | {' | '.join(found)} |", flush=True)


def wait():
    loops = {
        "pendulum": pendulum({}),
        "demo": "demo",
        "pid": treeloop.load("pid", {"plant.dt": 0.01, "controller.estimator": "kalman"}),
    }
    print("| loop |", *(f"{name} |" for name in LOGS))
    with TemporaryDirectory() as folder:
        for name, loop in loops.items():
            cells = (
                _against_a_sweep(treeloop.load(loop), draw, Path(folder)) for draw in LOGS.values()
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _against_a_sweep(loop, draw, folder):
    """The penalty with the derived wait over the best and the worst of 20, at 2% loss."""
    rng, dt = np.random.default_rng(0), loop.plant.dt
    delays_ms = np.where(rng.random(PACKETS) < 0.02, np.nan, 1000 * dt * draw(rng))
    np.savetxt(folder / "log.csv", delays_ms, "%.3f", header="delay_ms", comments="")
    channel = {"kind": "trace", "file": folder / "log.csv"}
    derived, *swept = (
        study(
            treeloop.load(loop, {"channel": channel, "controller.wait_s": wait_s}),
            steps=2000,
            runs=50,
        )["penalty"]
        for wait_s in [None, *(dt * np.arange(20) / 20)]
    )
    return f"{derived / min(swept):.3f} ({max(swept) / min(swept):.2f})"


def arrival():
    loops = {"pid": treeloop.load("pid", {"plant.dt": 0.005}), "4 states": _held_cart()}
    print("| loop | jitter each way, steps | µs a step with a wait | on arrival | ratio |")
    for (name, loop), steps in product(loops.items(), (0.4, 2.5)):
        jitter = dict.fromkeys(("channel.jitter_s", "command.jitter_s"), steps * loop.plant.dt)
        waiting, arriving = (
            _step_us(treeloop.load(loop, jitter | {"controller.wait_s": wait_s}))
            for wait_s in (0.8 * loop.plant.dt, "arrival")
        )
        print(f"| {name} | {steps} | {waiting:.2f} | {arriving:.2f} | {arriving / waiting:.2f} |")


def _held_cart():
    keys = {"plant.C": np.eye(4), "plant.dt": 0.005, "controller.estimator": "hold"}
    keys |= {"channel": {"kind": "packet"}, "code": {"kind": "plain"}, "quantizer": None}
    return treeloop.load("demo", keys | {"plant.measurement_noise": {"std": 1e-4}})


def _step_us(scenario, runs=200, steps=5000):
    def work():
        (point,) = treeloop.sweep(scenario, codes=runs, runs=1, steps=steps, workers=1).points
        assert point["outcome"] == "holds"

    return 1e6 * best_of(3, work) / (runs * steps)


if __name__ == "__main__":
    logging.getLogger("treeloop").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (theory, wait, arrival)}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
