"""The demo's tree code and the dashboard's two rivals, through what a viewer may do to them.

python -m benchmarks.demo [RUNS]

Each scheme is sized first, as in a live run, so none is prepared for what comes.
"""

import sys

import treeloop
from treeloop.simulation.engine import playable
from treeloop.studies.baseline import tuned

EVENTS = {"outage of 10 steps": {"outage": 10}, "push of 0.1 rad": {"push": [0, 0, 0.1, 0]}}

if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 1000
    own = playable(treeloop.load("demo")).scenario
    schemes = {"tree": own} | {code: tuned(own, code).scenario for code in ("block", "uncoded")}
    print(
        "| code | k | lagging steps | median penalty | lost in a minute |", " | ".join(EVENTS), "|"
    )
    for name, scheme in schemes.items():
        calm = treeloop.simulate(scheme, runs=runs, steps=1200).summary
        lagging = 1 - calm["lag_counts"][0] / sum(calm["lag_counts"])
        cells = [
            name,
            calm["k"],
            f"{lagging:.0%}",
            f"{calm['penalty_median']:.2f}",
            calm["diverged"],
        ]
        for event in EVENTS.values():
            changes = {"changes": [{"step": 40, **event}]}
            cells.append(
                treeloop.simulate(scheme, changes, runs=runs, steps=240).summary["diverged"]
            )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
