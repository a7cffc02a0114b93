"""`design` against simulation on other seeds, for seeded random scenarios.

python -m benchmarks.verdicts [SCENARIOS [FIRST_SEED]]
"""

import sys
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from tests.support.tried_advice import FAULTS, finding


def findings(scenarios, first):
    """From consecutive seeds, until so many have given a valid scenario."""
    found = []
    while missing := scenarios - len(found):
        pool = Parallel(-1, return_as="generator_unordered", batch_size=1)
        for each in filter(None, pool(delayed(finding)(first + i) for i in range(missing))):
            found.append(each)
            print(f"{len(found)} of {scenarios}", end="\r", file=sys.stderr, flush=True)
            if any(getattr(each, fault) for fault in FAULTS):
                print(each, flush=True)
        first += missing
    return found


def main(scenarios=300, first=0):
    found = findings(scenarios, first)

    def total(name):
        return sum(getattr(each, name) for each in found)

    costs = np.array([each.over_own for each in found if each.over_own])
    seconds = [each.seconds for each in found]
    print(dict(Counter(each.outcome for each in found)))
    print("times as long that the runs were:", dict(Counter(each.longer for each in found)))
    print(f"schemes that hold: {total('holding')}, of which unstable: {total('unstable')}")
    print("of which falling clearly more often than their interval allows:", total("falls_more"))
    print(f"guaranteed schemes that lost a plant: {total('broken')} of {total('guaranteed')}")
    print("impossible, and yet provably stable:", total("provable"))
    print("advice that clearly loses more plants than the own scheme:", total("loses_more"))
    print(f"advice over 1.15 times the own cost: {total('is_dearer')} of {len(costs)}")
    print(f"the dearest advice: {costs.max(initial=0):.3f} times")
    print(
        "design's seconds: median {:.1f}, 90% {:.1f}, most {:.0f}".format(
            *np.quantile(seconds, [0.5, 0.9, 1])
        )
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
