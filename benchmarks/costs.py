"""The cost of the source-aided estimator against a perfect link, and its survival of long runs.

python -m benchmarks.costs [--runs 2000] [--long-steps 100000]
"""

import argparse

import treeloop
from treeloop.records.wording import number, with_interval

AIDED = {"controller.estimator": "source-aided", "controller.gain": "lqr"}
LINKS = [("bec", 0.3, 6), ("bec", 0.45, 5), ("bec", 0.55, 5), ("bsc", 0.05, 5), ("bsc", 0.08, 5)]


def show(name, scenario, overrides, runs):
    s = treeloop.simulate(scenario, overrides, steps=100, runs=runs).summary
    print(
        f"| {name} | {with_interval(s['cost_ratio'], s['cost_ratio_interval'])} | "
        f"{number(s['cost_median'], '∞')} | {s['diverged']} | {1e6 * s['decode_s_per_step']:.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--long-steps", type=int, default=100_000)
    arguments = parser.parse_args()
    print("| case | mean cost / perfect link (95%) | median cost | diverged | µs per step |")
    for kind, p, k in LINKS:
        for block in ("random", "best"):
            link = {"channel.kind": kind, "channel.p": p, "code.k": k, "code.first_block": block}
            show(
                f"{kind}({p}), k = {k}, {block} first block",
                "three-state",
                AIDED | link,
                arguments.runs,
            )
    for name in ("three-state", "cart-stick", "cart-stick-best", "batch-reactor"):
        show(name, name, None, arguments.runs)
    for name in ("cart-stick-best", "batch-reactor"):
        show(f"{name}, hypercuboid", name, {"controller.estimator": "hypercuboid"}, arguments.runs)
    for seed in range(5) if arguments.long_steps else ():
        s = treeloop.simulate("three-state-bsc", steps=arguments.long_steps, seed=seed).summary
        keys = ("steps", "diverged", "cost", "max_encoder_memory", "paths_lost", "paths_regained")
        print(f"three-state-bsc, seed {seed}:", {key: s[key] for key in keys}, flush=True)


if __name__ == "__main__":
    main()
