"""The live loop against a bare ring on the same Mosquitto, and its deadlines in real time.

python -m benchmarks.live [--rounds 5] [--seconds 20]
"""

import argparse
import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile

import numpy as np
from playwright.sync_api import sync_playwright

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import Processes

TURNS = 10_000


def ring_rate(broker):
    nodes = []
    for place in (2, 1, 0):
        command = [
            sys.executable,
            "-m",
            "benchmarks.ring_node",
            *map(str, (broker.port, place, TURNS)),
        ]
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


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=20)
    arguments = parser.parse_args()
    with Broker("mosquitto") as broker:
        ratios = []
        for _ in range(arguments.rounds):
            ring = ring_rate(broker)
            summary, _ = run(broker.url, "--set=clock.mode=lockstep", f"--steps={TURNS}")
            ratios.append(summary["steps_per_second"] / ring)
            print(
                f"ring {ring:.0f}/s, lockstep {summary['steps_per_second']:.0f}/s: {ratios[-1]:.2f}",
                flush=True,
            )
        if ratios:
            print(f"median ratio {statistics.median(ratios):.2f}")

        def real_time(name, hertz, url=broker.url, page=None, note=""):
            steps = hertz * arguments.seconds
            summary, latency = run(
                url, name, f"--set=clock.speed={hertz / 10}", f"--steps={steps}", page=page
            )
            print(
                f"{name} at {hertz} Hz{note}: {summary['missed_deadlines'] / summary['steps']:.2%} missed, "
                f"median latency {1e3 * np.nanmedian(latency):.2f} ms, {summary['verdict']}",
                flush=True,
            )

        if arguments.seconds:
            for name in ("cart-stick", "three-state-best", "three-state-bsc"):
                real_time(name, 200)
            with browser_page() as page:
                real_time("cart-stick", 200, page=page, note=", dashboard open")
            real_time("cart-stick", 500)
            real_time("cart-stick", 200, url=None, note=", embedded broker")


if __name__ == "__main__":
    main()
