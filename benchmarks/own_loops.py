"""Loops as people have them: plain packets, integral action off the model, and a PID's speed.

python -m benchmarks.own_loops [plain] [integral] [speed]
"""

import logging
import sys

from threadpoolctl import threadpool_limits

import treeloop
from benchmarks.kernel import cpu_s
from benchmarks.own_plants import LINKS, study
from tests.support.own_loops import offset_in_errors, plain_loops, straying_loops


def plain():
    print("| loop | theory | simulated (95%) |")
    for name, (theory, scenario) in plain_loops().items():
        found = study(scenario, steps=5000, runs=400)
        low, high = found["penalty_interval"]
        print(f"| {name} | {theory:.3f} | {found['penalty']:.3f} ({low:.3f}–{high:.3f}) |")


def integral():
    print("| plant | offset in standard errors | without integral |", *(f"{n} |" for n in LINKS))
    for name, scenario in straying_loops().items():
        without = treeloop.load(scenario, {"controller.integral": False})
        cells = [f"{offset_in_errors(each, 12, 4000):.1f}" for each in (scenario, without)]
        for link in LINKS.values():
            found = study(treeloop.load(scenario, {"channel": link}), runs=100)
            cells.append(f"{found['penalty'] / found['floor']:.3f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def speed():
    """All of a study, with its planning, draws and reference loops, against one long run."""

    def many():
        treeloop.simulate("pid", runs=2000, steps=1000, workers=1)

    many()
    fast = cpu_s(many, True) / 2_000_000
    slow = cpu_s(lambda: treeloop.simulate("pid", steps=10_000), False) / 10_000
    print(f"pid: {1e6 * fast:.2f} µs a step in a study, {slow / fast:.0f}× a run in the engine")


if __name__ == "__main__":
    logging.getLogger("treeloop").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (plain, integral, speed)}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
