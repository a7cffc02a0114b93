"""Whether margins hold on fresh seeds, and how long they take beside `design`.

python -m benchmarks.margins fresh | time | memory | steps OTHER_CHECKOUT

`fresh` simulates twenty loops at 0.8 and at 1.25 times each margin. `time` runs both commands on
the tutorial's robot. `memory` makes a study ten times as large. `steps` times a study with
requirements here, and without them in a checkout that has none.
"""

import contextlib
import math
import sys
from collections import Counter
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import treeloop
from benchmarks.design_time import OURS, seconds
from benchmarks.memory import measure
from benchmarks.waiting import python
from docs.tools.pages import DOCS, blocks, run_python
from tests.support.margin_loops import LOOPS, worsened

FRESH_SEED = 2027
TIMED = """
import sys, time, treeloop
treeloop.simulate(sys.argv[1], runs=10, workers=1)
started_s = time.process_time()
treeloop.simulate(sys.argv[1], runs=1000, workers=1)
print(time.process_time() - started_s)
"""
MOST_STEPS = 3_000_000  # of one check


def outcome_at(scenario, key, margin, share):
    value, dt = max(share * margin.largest, margin.today), scenario.plant.dt
    if key == "outage_s":  # in whole steps
        value = dt * (math.floor(value / dt + 1e-9) if share < 1 else math.floor(value / dt) + 1)
    if key == "loss":
        value = min(value, 0.99)
    changed = treeloop.load(worsened(scenario, key, value, margin.from_s), seed=FRESH_SEED)
    length = treeloop.simulate(changed, runs=2).scenario.steps
    runs = min(margin.runs or 20, max(20, MOST_STEPS // length))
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


def memory():
    with TemporaryDirectory() as folder:
        treeloop.save(treeloop.build(**LOOPS["vessel on a log"]), file := f"{folder}/vessel.toml")
        few, many = (measure("simulate", file, f"--runs={runs}")[2] for runs in (2000, 20_000))
    print(f"2000 runs: {few:.0f} MB; 20,000: {many:.0f} MB, {many / few:.2f} times")


def steps(other):
    def study_s(checkout, file):
        return float(python(checkout, "-P", "-c", TIMED, file)[0])

    with TemporaryDirectory() as folder:
        for name in (
            "vessel on a log",
            "vessel's settling",
            "servo's rms",
            "robot with a tree code",
        ):
            ours, theirs = f"{folder}/ours.toml", f"{folder}/theirs.toml"
            scenario = treeloop.load(treeloop.build(**LOOPS[name]), steps=1000)
            treeloop.save(scenario, ours)
            treeloop.save(treeloop.load(scenario, {"require": None}), theirs)
            written = Path(theirs).read_text()  # the other checkout may know no timeout
            Path(theirs).write_text(written.replace('timeout_s = "auto"\n', ""))
            ratios = [study_s(OURS, ours) / study_s(other, theirs) for _ in range(5)]
            print(f"{name}: a step takes {median(ratios):.2f} times as long")


if __name__ == "__main__":
    {"fresh": fresh, "time": time, "memory": memory, "steps": steps}[sys.argv[1]](*sys.argv[2:])
