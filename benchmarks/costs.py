"""The cost of the source-aided estimator against a perfect link, and its survival of long runs.

python -m benchmarks.costs [ratios] [long] [outages]
"""

import sys

import treeloop
from treeloop.records.wording import number, with_interval

AIDED = {"controller.estimator": "source-aided", "controller.gain": "lqr"}
LINKS = [("bec", 0.3, 6), ("bec", 0.45, 5), ("bec", 0.55, 5), ("bsc", 0.05, 5), ("bsc", 0.08, 5)]


def show(name, scenario, overrides, runs):
    s = treeloop.simulate(scenario, overrides, steps=100, runs=runs).summary
    print(
        f"| {name} | {with_interval(s['cost_ratio'], s['cost_ratio_interval'])} | "
        f"{number(s['cost_median'], '∞')} | {s['diverged']} |",
        flush=True,
    )


def ratios(runs):
    print("| case | mean cost / perfect link (95%) | median cost | diverged |")
    for kind, p, k in LINKS:
        for block in ("random", "best"):
            link = {"channel.kind": kind, "channel.p": p, "code.k": k, "code.first_block": block}
            show(f"{kind}({p}), k = {k}, {block} first block", "three-state", AIDED | link, runs)
    for name in ("three-state", "cart-stick", "cart-stick-best", "batch-reactor"):
        show(name, name, None, runs)
    for name in ("cart-stick-best", "batch-reactor"):
        show(f"{name}, hypercuboid", name, {"controller.estimator": "hypercuboid"}, runs)


def long_runs_on_flips():
    for seed in range(5):
        s = treeloop.simulate("three-state-bsc", steps=100_000, seed=seed).summary
        keys = ("steps", "diverged", "cost", "max_encoder_memory", "paths_lost", "paths_regained")
        print(f"three-state-bsc, seed {seed}:", {key: s[key] for key in keys}, flush=True)


def outages_on_flips():
    """With a slow plant, so that the decoder's limit shows and not the plant's."""
    for p, length in [(0.02, 10), (0.02, 20), (0.05, 3), (0.05, 6), (0.05, 10)]:
        link = {"kind": "bsc", "p": p, "outages": [[20, length]]}
        slow = {"plant.A": 1.02, "code.n": 15, "code.k": 5, "channel": link}
        lags = [
            treeloop.simulate("scalar", slow, steps=130, seed=seed).lag[-1] for seed in range(20)
        ]
        print(
            f"BSC({p}), outage of {length} steps: crossed in {sum(lag < 3 for lag in lags)} of 20"
        )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["ratios", "long", "outages"]
    if "ratios" in parts:
        ratios(2000)
    if "long" in parts:
        long_runs_on_flips()
    if "outages" in parts:
        outages_on_flips()
