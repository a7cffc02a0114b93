"""Whether margins hold on fresh seeds, and how long they take beside `design`.

python -m benchmarks.margins [fresh] [time]

`fresh` simulates twenty loops at 0.8 and at 1.25 times each margin. `time` runs both commands on
the tutorial's robot.
"""

import contextlib
import math
import sys
from collections import Counter
from statistics import median
from tempfile import TemporaryDirectory

import treeloop
from benchmarks.design_time import OURS, seconds
from docs.tools.pages import DOCS, blocks, run_python
from tests.support.margin_loops import LOOPS, worsened

FRESH_SEED = 2027
MOST_STEPS = 3_000_000  # of one check


def outcome_at(scenario, key, margin, share):
    value, dt = max(share * margin.largest, margin.today), scenario.plant.dt
    if key == "outage_s":  # in whole steps
        value = dt * (math.floor(value / dt + 1e-9) if share < 1 else math.floor(value / dt) + 1)
    if key == "loss":
        value = min(value, 0.99)
    changed = treeloop.load(worsened(scenario, key, value, margin.from_s), seed=FRESH_SEED)
    steps = treeloop.simulate(changed, runs=2).scenario.steps
    runs = min(margin.runs or 20, max(20, MOST_STEPS // steps))
    summary = treeloop.simulate(changed, runs=runs).summary
    failed = max([summary["diverged"], *(each["missed"] for each in summary["requirements"])])
    return summary["outcome"] == "holds", f"{failed}/{runs}"


def fresh():
    counts = Counter()
    for name, tables in LOOPS.items():
        scenario = treeloop.build(**tables)
        found = treeloop.margins(scenario)
        print(f"{name}: {found.outcome}", flush=True)
        for key, margin in found.evidence.items():
            if isinstance(margin, str) or margin.fails_at is None:
                continue
            holds, below = outcome_at(scenario, key, margin, 0.8)
            still_holds, above = outcome_at(scenario, key, margin, 1.25)
            counts.update(margins=1, hold_below=holds, fail_above=not still_holds)
            remark = "" if holds and not still_holds else "  <--"
            print(f"  {key} {margin.largest:g}: {below} fail at 0.8, {above} at 1.25{remark}")
    print(dict(counts))


def time(rounds=3):
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        names = {}
        for block in blocks(DOCS / "tutorial.md"):
            if block.language == "python" and "await" not in block.text:
                run_python(block.text, names)
        for file in ("robot.toml", "fixed.toml"):
            pairs = [
                [seconds(OURS, folder, command, file) for command in ("design", "margins")]
                for _ in range(rounds)
            ]
            design, margins = map(median, zip(*pairs, strict=True))
            print(
                f"{file}: design {design:.1f} s, margins {margins:.1f} s: {margins / design:.1f}×"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("fresh", "time"):
        {"fresh": fresh, "time": time}[part]()
