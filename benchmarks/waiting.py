"""What a user waits for, side by side with another checkout, such as the last release.

python -m benchmarks.waiting OTHER_CHECKOUT [PART ...]

The parts are start, first_study, classes, engine, lockstep and deadlines. The two checkouts take
turns, and each ratio is the median of its rounds. What the other one needs must be installed too.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, mkdtemp
from time import perf_counter

from tests.support.brokers import Broker

OURS = Path(__file__).parents[1]
DEMO = str(OURS / "common/scenario/built_ins/demo.toml")  # ours for both, as it may differ
LAW = """
import numpy as np

class Gain:
    def __init__(self, K):
        self.K = np.array(K)

    def control(self, estimate, step):
        return -self.K @ estimate
"""
DEMO_GAIN = [[-2.39, -4.78, -45.9, -14.36]]
# Prints the microseconds of a step. The first call loads what the second needs.
TIMED = """
import time, treeloop
work = lambda runs: {}
work(1)
started_s = time.process_time()
work(20)
print(1e6 * (time.process_time() - started_s) / (20 * 500))
"""


def python(checkout, *arguments, **variables):
    """Return what a new Python prints with this checkout, and the seconds that it takes."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started_s = perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment | variables, capture_output=True, text=True
    )
    assert done.returncode in (0, 3), done.stderr
    return done.stdout, perf_counter() - started_s


def side_by_side(other, what, unit, rounds, measure):
    """Print a row of the table. `measure` gives a checkout's figure, of which less is better."""
    pairs = [(measure(other), measure(OURS)) for _ in range(rounds)]
    theirs, ours = map(median, zip(*pairs, strict=True))
    ratio = median(a / b if b else float("inf") for a, b in pairs)
    print(f"| {what} | {theirs:.3g} {unit} | {ours:.3g} {unit} | {ratio:.2f} |", flush=True)


def start(other):
    for flag in ("--help", "--version"):
        side_by_side(other, flag, "s", 15, lambda c, f=flag: python(c, "-m", "treeloop", f)[1])


def first_study(other):
    def seconds(checkout):
        study = "sweep", "template", "--codes=20", "--runs=10", f"--out={mkdtemp(dir='.')}"
        return python(checkout, "-m", "treeloop", *study, NUMBA_CACHE_DIR=mkdtemp(dir="."))[1]

    side_by_side(other, "first study", "s", 7, seconds)


def _steps(other, what, call, rounds):
    script = TIMED.format(call)
    side_by_side(other, what, "µs", rounds, lambda c: float(python(c, "-c", script)[0]))


def classes(other):
    Path("law.py").write_text(LAW)
    law = {"controller.class": "law.py:Gain", "controller.options": {"K": DEMO_GAIN}}
    cases = {
        "plant class": (str(OURS / "examples" / "cart-pole.toml"), {}),
        "law class": (DEMO, law),
        "law class, 10% of commands lost": (DEMO, law | {"command.loss": 0.1}),
    }
    for what, (scenario, keys) in cases.items():
        sizes = "codes=runs, runs=1, steps=500, workers=1"
        _steps(other, what, f"treeloop.sweep({scenario!r}, None, {keys}, {sizes})", 3)


def engine(other):
    for name, scenario in (("demo", DEMO), ("template", "template")):
        _steps(other, f"engine, {name}", f"treeloop.simulate({scenario!r}, steps=500 * runs)", 9)


def _live(checkout, broker, *arguments):
    where = ["--no-dashboard", f"--out={mkdtemp(dir='.')}", "--json"]
    where += [f"--broker={broker.url}"] if broker else []
    return json.loads(python(checkout, "-m", "treeloop", "run", *arguments, *where)[0])


def lockstep(other):
    with Broker("mosquitto") as broker:
        for name, scenario in (("cart-stick", "cart-stick"), ("demo", DEMO)):

            def step_us(checkout, scenario=scenario):
                lockstep = "--set=clock.mode=lockstep", "--steps=4000"
                summary = _live(checkout, broker, scenario, *lockstep)
                return 1e6 / summary["steps_per_second"]

            side_by_side(other, f"lockstep, {name}", "µs", 5, step_us)


def _stolen_s():
    """Return for how long a hypervisor has so far kept this machine's cores from running."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def _on_a_quiet_host(measure, tries=6):
    """Repeat a measurement until under 0.5% of its time was stolen, or else take the quietest."""
    outcomes = []
    while len(outcomes) < tries and not (outcomes and outcomes[-1][0] < 0.005):
        stolen_s, started_s = _stolen_s(), perf_counter()
        figure = measure()
        core_s = (perf_counter() - started_s) * os.cpu_count()
        outcomes.append(((_stolen_s() - stolen_s) / core_s, figure))
    return min(outcomes, key=lambda outcome: outcome[0])[1]


def deadlines(other):
    """A quick host misses few at 200 Hz, so a faster clock stands in for a slower host."""
    with Broker("mosquitto") as mosquitto:
        for broker, hertz in ((None, 200), (None, 300), (mosquitto, 500)):

            def missed(checkout, broker=broker, hertz=hertz):
                clock = f"--set=clock.speed={hertz / 20}", f"--steps={5 * hertz}"
                summary = _on_a_quiet_host(lambda: _live(checkout, broker, DEMO, *clock))
                return 100 * summary["missed_deadlines"] / summary["steps"]

            what = f"missed deadlines, {hertz} Hz, {'Mosquitto' if broker else 'embedded broker'}"
            side_by_side(other, what, "%", 5, missed)


if __name__ == "__main__":
    parts = {p.__name__: p for p in (start, first_study, classes, engine, lockstep, deadlines)}
    other_checkout = Path(sys.argv[1]).resolve()
    with TemporaryDirectory() as folder:
        os.chdir(folder)
        print("| what | the other | ours | times as good |")
        for chosen in sys.argv[2:] or parts:
            parts[chosen](other_checkout)
