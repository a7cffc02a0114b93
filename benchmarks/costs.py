"""The estimators' penalties, like for like, and the list decoder's survival of long runs.

python -m benchmarks.costs [estimators] [commands] [ratios] [long] [outages] [RUNS]
"""

import sys

import treeloop
from treeloop.scoring.summary import Summary
from treeloop.wording.cautions import heavy_tail_caution
from treeloop.wording.numbers import number, with_interval

ESTIMATORS = ["hypercuboid", "ellipsoid", "kalman", "source-aided"]
AIDED = {"controller.estimator": "source-aided", "controller.gain": "lqr"}
LINKS = [("bec", 0.3, 6), ("bec", 0.45, 5), ("bec", 0.55, 5), ("bsc", 0.05, 5), ("bsc", 0.08, 5)]
HEADER = "| case | k | penalty (95%; * heavy tail) | median | floor | ran away | diverged |"


def show(name, scenario, overrides, runs):
    s = treeloop.sweep(scenario, None, overrides, codes=runs, runs=1, steps=100).points[0]
    mean = with_interval(s["penalty"], s["penalty_interval"], "∞")
    mean += "*" if heavy_tail_caution(Summary(**s)) else ""
    cells = name, s["k"], mean, number(s["penalty_median"], "∞"), number(s["floor"])
    print("|", " | ".join(map(str, (*cells, s["runaways"], s["diverged"]))), "|", flush=True)


def estimators(runs, names=("three-state-best", "cart-stick-best", "batch-reactor")):
    """The same gain, n, first block and draws. Each has the k and the bins that it is planned."""
    print(HEADER)
    for name in names:
        for estimator in ESTIMATORS:
            own = {"controller.estimator": estimator, "code.k": None, "quantizer": None}
            show(f"{name}, {estimator}", name, own, runs)


def lost_commands(runs):
    """The first row of `estimators` again, with a way back that is no longer perfect."""
    print(HEADER)
    for loss in (0.0, 0.1):
        own = {"command.loss": loss, "code.k": None, "quantizer": None}
        show(f"three-state-best, {loss:.0%} of commands lost", "three-state-best", own, runs)


def ratios(runs):
    print(HEADER)
    for kind, p, k in LINKS:
        for block in ("random", "best"):
            link = {"channel.kind": kind, "channel.p": p, "code.k": k, "code.first_block": block}
            show(f"{kind}({p}), {block} first block", "three-state", AIDED | link, runs)


def long_runs_on_flips():
    for seed in range(5):
        s = treeloop.simulate("three-state-bsc", steps=100_000, seed=seed).summary
        keys = (
            "steps",
            "diverged",
            "penalty",
            "max_encoder_memory",
            "paths_lost",
            "paths_regained",
        )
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
    runs = next((int(word) for word in sys.argv[1:] if word.isdigit()), 2000)
    parts = [word for word in sys.argv[1:] if not word.isdigit()]
    parts = parts or ["estimators", "commands", "ratios", "long", "outages"]
    if "estimators" in parts:
        estimators(runs)
    if "commands" in parts:
        lost_commands(runs)
    if "ratios" in parts:
        ratios(runs)
    if "long" in parts:
        long_runs_on_flips()
    if "outages" in parts:
        outages_on_flips()
