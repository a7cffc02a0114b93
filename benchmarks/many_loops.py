"""How many 10 Hz loops one Mosquitto and this machine hold, and what each asks of the broker.

python -m benchmarks.many_loops [10 30 …]
"""

import os
import sys
import tempfile
import time
from collections import Counter

import numpy as np
import paho.mqtt.client as mqtt
import psutil

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import ROLES, Processes, recorded_steps, wait_for

SECONDS = 30


def traffic(broker, loop):
    """Messages and bytes per second that one loop publishes, by topic."""
    messages, size = Counter(), Counter()

    def count(client, userdata, message):
        kind = message.topic.split("/")[2]
        messages[kind] += 1
        size[kind] += len(message.payload) + len(message.topic)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = count
    client.connect("127.0.0.1", broker.port)
    client.subscribe(f"treeloop/{loop}/#")
    client.loop_start()
    time.sleep(SECONDS)
    client.disconnect()
    client.loop_stop()
    return {
        kind: (round(messages[kind] / SECONDS, 1), round(size[kind] / SECONDS)) for kind in messages
    }


def main(counts):
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker("mosquitto") as broker,
        Processes(folder) as start,
    ):
        loops = []
        for count in counts:
            while len(loops) < count:  # one at a time, because starting Python takes a whole core
                loops.append(f"loop{len(loops)}")
                shared = [
                    "--steps=0",
                    f"--seed={len(loops)}",
                    "--loop",
                    loops[-1],
                    "--broker",
                    broker.url,
                ]
                for role in ROLES:
                    start.node(role, *shared)
                start.node("monitor", *shared, f"--out={folder}/{loops[-1]}")
                wait_for(lambda: recorded_steps(f"{folder}/{loops[-1]}"), 120)
            first = [recorded_steps(f"{folder}/{loop}") for loop in loops]
            watched = [psutil.Process(p.pid) for p in (broker.process, *start.started)]
            before_s = [sum(process.cpu_times()[:2]) for process in watched]
            rates = traffic(broker, loops[0])
            cores = (
                np.array([sum(process.cpu_times()[:2]) for process in watched]) - before_s
            ) / SECONDS
            megabytes = sum(process.memory_full_info().pss for process in watched[1:]) / 1e6
            missed = [
                treeloop.read_run(f"{folder}/{loop}")["missed"][at:]
                for loop, at in zip(loops, first, strict=True)
            ]
            assert min(map(len, missed)) >= 9 * SECONDS, "a loop has stopped"
            worst = max(map(np.mean, missed))
            print(
                f"| {count} | {np.concatenate(missed).mean():.2%} | {worst:.2%} | "
                f"{cores[1:].sum():.2f} | {cores[0]:.3f} | {megabytes:.0f} | {rates}",
                flush=True,
            )


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print("| loops | missed | worst loop | cores, nodes | cores, broker | MB | traffic")
    main(list(map(int, sys.argv[1:])) or [10, 30])
