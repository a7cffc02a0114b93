"""`design` against simulation on other seeds, for seeded random scenarios.

python -m benchmarks.verdicts [SCENARIOS [FIRST_SEED]]
"""

import sys
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from tests.support.tried_advice import finding


def findings(scenarios, first):
    """From consecutive seeds, until so many have given a valid scenario."""
    found = []
    while missing := scenarios - len(found):
        pool = Parallel(-1, return_as="generator_unordered", batch_size=1)
        for each in filter(None, pool(delayed(finding)(first + i) for i in range(missing))):
            found.append(each)
            print(f"{len(found)} of {scenarios}", end="\r", file=sys.stderr, flush=True)
            is_wrong = each.provable or each.broken or each.loses_more or each.aided_is_worse
            if is_wrong or (each.over_best or 1) > 1.15:
                print(each, flush=True)
        first += missing
    return found


def main(scenarios=300, first=0):
    found = findings(scenarios, first)

    def total(name):
        return sum(getattr(each, name) for each in found)

    costs = np.array([each.over_best for each in found if each.over_best])
    aided = np.array([each.aided_over_kalman for each in found if each.aided_over_kalman])
    sure, seconds = [each for each in found if each.simulated], [each.seconds for each in found]
    print(dict(Counter(each.verdict for each in found)))
    print("recommended:", dict(Counter(each.recommended.split(",")[0] for each in found)))
    print(f"guaranteed schemes that lost a plant: {total('broken')} of {total('guaranteed')}")
    print("impossible, and yet provably stable:", total("provable"))
    print("recommendations that clearly lose more plants than another:", total("loses_more"))
    print(f"within 1.15 times the best candidate: {(costs <= 1.15).sum()} of {len(costs)}")
    print(f"source-aided clearly over 1.1 times kalman: {total('aided_is_worse')} of {len(aided)}")
    print(f"source-aided over kalman, in the median: {np.median(aided):.3f}")
    close = sum(each.close for each in sure)
    print(f"guaranteed, no push or set point, and predicted within 15%: {close} of {len(sure)}")
    print(
        "design's seconds: median {:.1f}, 90% {:.1f}, most {:.0f}".format(
            *np.quantile(seconds, [0.5, 0.9, 1])
        )
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
