"""`design` against simulation, on seeded random scenarios.

python -m benchmarks.verdicts [SCENARIOS [RUNS [FIRST_SEED]]]
"""

import sys
from collections import Counter
from itertools import count, islice

from tests.support.random_scenarios import ENGINE_RUNS, STEPS, trial

TOO_SLOW = {29, 148, 229}  # each takes many minutes


def main(scenarios=300, runs=40, first=0):
    trials, seeds = [], (seed for seed in count(first) if seed not in TOO_SLOW)
    for each in islice(filter(None, (trial(seed, runs) for seed in seeds)), scenarios):
        trials.append(each)
        if each.provable or (each.verdict == "guaranteed" and not each.close):
            print(each, flush=True)
    sure = [each for each in trials if each.verdict == "guaranteed"]
    print(f"{runs} runs of {STEPS} steps each, or {ENGINE_RUNS} without the kernel")
    print(dict(Counter(each.verdict for each in trials)))
    print("guaranteed, and yet diverged:", sum(bool(each.diverged) for each in sure))
    print("impossible, and yet provably stable:", sum(each.provable for each in trials))
    print(f"predicted within 15%: {sum(each.close for each in sure)} of {len(sure)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
