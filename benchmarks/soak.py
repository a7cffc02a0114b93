"""A long lockstep run against its first tenth: each process's memory, and the time of a step.

python -m benchmarks.soak mosquitto 60000
python -m benchmarks.soak amqtt 30000
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import ROLES, Processes


def main(kind, steps):
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(kind) as broker,
        Processes(folder) as start,
    ):
        shared = [
            "three-state-best",
            f"--steps={steps}",
            "--set=clock.mode=lockstep",
            "--broker",
            broker.url,
        ]
        processes = {role: start.node(role, *shared) for role in ROLES}
        processes["monitor"] = start.node("monitor", *shared, "--json", f"--out={folder}/run")
        watched = {
            name: psutil.Process(p.pid) for name, p in (processes | {kind: broker.process}).items()
        }
        samples = []
        while True:
            time.sleep(0.5)
            sample = [process.memory_info().rss / 1e6 for process in watched.values()]
            if any(process.poll() is not None for process in processes.values()):
                break
            if Path(folder, "run", "steps.csv").exists():
                samples.append(sample)
        processes["monitor"].wait(600)
        summary = json.loads(processes["monitor"].out)
        latency_s = treeloop.read_run(f"{folder}/run")["latency_s"]
    print({key: summary[key] for key in ("verdict", "steps", "steps_per_second", "telemetry_gaps")})
    print(f"median step: {np.median(latency_s) / np.median(latency_s[: steps // 10]):.2f}×")
    after_warm_up = samples[len(samples) // 10 :]
    for name, levels in zip(watched, zip(*after_warm_up, strict=True), strict=True):
        print(f"| {name} | {levels[0]:.1f} MB | {max(levels) / levels[0] - 1:+.1%} |")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
