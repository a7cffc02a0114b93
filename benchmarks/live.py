"""The live loop against two bare rings on the same Mosquitto, and its deadlines in real time.

python -m benchmarks.live [ring] [deadlines] [--rounds 3] [--seconds 4]
"""

import argparse
import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
from playwright.sync_api import sync_playwright

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import Processes

TURNS = 3_000


def ring_rate(broker, kind):
    nodes = []
    for place in (2, 1, 0):
        arguments = map(str, (kind, broker.port, place, TURNS))
        command = [sys.executable, "-m", "benchmarks.ring_node", *arguments]
        nodes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        nodes[-1].stdout.readline()
    return [float(node.communicate(timeout=300)[0]) for node in nodes][-1]


@contextlib.contextmanager
def browser_page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(viewport={"width": 1280, "height": 900})
        browser.close()


def run(url, *arguments, page=None):
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as start:
        where = ["--broker", url] if url else []
        process = start(
            "treeloop", "run", *arguments, *where, "--port=0", "--json", f"--out={folder}/run"
        )
        if page:
            page.goto(process.printed(r"http://[\d.:]+/"))
        process.wait(600)
        if page:
            assert int(page.inner_text("#step")) > 100, "the page did not follow the run"
        return json.loads(process.out), treeloop.read_run(f"{folder}/run")["latency_s"]


@contextlib.contextmanager
def stalls():
    """The pauses, in seconds, of a thread that only sleeps: what the machine does to any loop."""
    found, over = [], threading.Event()

    def doze():
        before_s = time.monotonic()
        while not over.wait(0.005):
            late_s, before_s = time.monotonic() - before_s - 0.005, time.monotonic()
            found.append(late_s * (late_s > 0.01))

    threading.Thread(target=doze).start()
    try:
        yield found
    finally:
        over.set()


def real_time(arguments, name, hertz, url, page=None):
    settings = f"--set=clock.speed={hertz / 10}", f"--steps={hertz * arguments.seconds}"
    with stalls() as paused:
        runs = [run(url, name, *settings, page=page) for _ in range(arguments.rounds)]
    missed = [summary["missed_deadlines"] / summary["steps"] for summary, _ in runs]
    latency = np.nanmedian(np.concatenate([each for _, each in runs]))
    note = ", dashboard open" if page else "" if url else ", embedded broker"
    stalled = sum(paused) / (sum(paused) + 0.005 * len(paused))
    print(
        f"| {name}, {hertz} Hz{note} | {np.median(missed):.2%} | {max(missed):.2%} | "
        f"{stalled:.2%} | {1e3 * latency:.2f} | {sum(s['diverged'] for s, _ in runs)} diverged",
        flush=True,
    )


def against_the_ring(broker, rounds):
    """Each round has its own rings, since the machine's speed drifts."""
    shares = {name: [] for name in ("aiomqtt ring", "cart-stick", "cart-stick-best", "demo")}
    limits = []
    for _ in range(rounds):
        limits.append(ring_rate(broker, "raw"))
        for name, found in shares.items():
            if name == "aiomqtt ring":
                rate = ring_rate(broker, "aiomqtt")
            else:
                lockstep = "--set=clock.mode=lockstep", f"--steps={TURNS}"
                rate = run(broker.url, name, *lockstep)[0]["steps_per_second"]
            found.append(rate / limits[-1])
    print(f"| raw MQTT ring | {statistics.median(limits):.0f} turns a second |")
    for name, found in shares.items():
        print(f"| {name} | {statistics.median(found):.2f} of that |")


def deadlines(broker, arguments):
    print("| case | missed: median round | worst round | machine stalled | latency, ms |")
    for name in ("cart-stick", "three-state-best", "three-state-bsc"):
        real_time(arguments, name, 200, broker.url)
    with browser_page() as page:
        real_time(arguments, "cart-stick", 200, broker.url, page)
    real_time(arguments, "cart-stick", 500, broker.url)
    real_time(arguments, "cart-stick", 200, None)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["ring", "deadlines"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=4)
    arguments = parser.parse_args()
    with Broker("mosquitto") as broker:
        if "ring" in arguments.parts:
            against_the_ring(broker, arguments.rounds)
        if "deadlines" in arguments.parts:
            deadlines(broker, arguments)


if __name__ == "__main__":
    main()
