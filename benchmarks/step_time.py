"""Where a lockstep step's time goes, measured inside the three running processes.

python -m benchmarks.step_time
"""

import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter

import psutil

from tests.support.brokers import Broker
from tests.support.processes import ROLES, Processes
from treeloop.common.process import connection
from treeloop.common.protocol import node, wire

STEPS = 5_000


def timed_node(role, arguments):
    spent_s, marks = Counter(), []

    def watch(owner, name, label):
        original = getattr(owner, name)

        def timed(*given):
            started_s = time.perf_counter()
            result = original(*given)
            spent_s[label] += time.perf_counter() - started_s
            if not marks:
                marks.append(time.process_time())
            return result

        setattr(owner, name, timed)

    watch(wire, "decode", "unpacking and checking")
    watch(node.Node, "receive_all", "the machine")
    watch(wire, "encode", "packing")
    watch(connection.Connection, "send", "paho and the socket, sending")
    sys.argv[1:] = arguments
    try:
        importlib.import_module(f"treeloop.{role}.cli").main()
    finally:
        spent_s["paho, asyncio and the socket, receiving"] = (
            time.process_time() - marks[0] - spent_s.total()
        )
        print(json.dumps(spent_s))


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker("mosquitto") as broker,
        Processes(folder) as start,
    ):
        shared = [f"--steps={STEPS}", "--set=clock.mode=lockstep", "--broker", broker.url]
        monitor = start.node("monitor", *shared, "--json", f"--out={folder}/run")
        command = [sys.executable, "-m", "benchmarks.step_time"]
        nodes = [
            subprocess.Popen(
                [*command, role, *shared, "--wait-for-monitor"], stdout=subprocess.PIPE
            )
            for role in ROLES
        ]
        total = Counter()
        for each in nodes:
            total.update(json.loads(each.communicate(timeout=300)[0]))
        total["Mosquitto"] = sum(psutil.Process(broker.process.pid).cpu_times()[:2])
        monitor.wait(60)
        step_s = 1 / json.loads(monitor.out)["steps_per_second"]
    print(f"one step takes {1e6 * step_s:.0f} µs")
    for label, seconds in total.most_common():
        print(f"| {label} | {1e6 * seconds / STEPS:.0f} µs | {seconds / total.total():.0%} |")


if __name__ == "__main__":
    timed_node(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else main()
