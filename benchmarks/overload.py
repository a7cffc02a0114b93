"""A pendulum that is sampled faster than the host can answer step by step.

python -m benchmarks.overload [--steps 10000] [--broker mosquitto|amqtt]
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import Processes

# A stick of 0.5 m that falls within a second. The noise is per second, whatever the rate.
PENDULUM = """
[plant]
A = "[0 1; 19.62 0]"
B = [0, 1]
C = [1, 0]
continuous = true
dt = {dt}
state_limit = [1.57, 100]
process_noise = {{ std = [{angle}, {rate}] }}
measurement_noise = {{ std = 0.001 }}

[channel]
kind = "bec"
p = 0.3
"""


def run(url, hertz, steps, mode):
    """The summary, the ages of the commands, and the penalty with none late."""
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as start:
        path, root = Path(folder) / "pendulum.toml", hertz**-0.5
        path.write_text(PENDULUM.format(dt=1 / hertz, angle=0.001 * root, rate=0.1 * root))
        settings = [f"--steps={steps}", f"--set=clock.mode={mode}", f"--broker={url}"]
        process = start(
            "treeloop", "run", path, *settings, "--no-dashboard", "--json", f"--out={folder}/run"
        )
        process.wait(600)
        on_time = mode == "realtime" and treeloop.simulate(path, steps=steps).summary["penalty"]
        return json.loads(process.out), treeloop.read_run(f"{folder}/run")["command_age"], on_time


def report(url, label, hertz, steps):
    summary, ages, on_time = run(url, hertz, steps, "realtime")
    host = summary.get("host") or {}
    most = host.get("most_steps_late", 0)
    ages = np.where(ages < 0, most, ages)  # beyond the horizon
    first, second = (half.mean() for half in np.array_split(ages, 2))
    cells = (
        f"{label}, {hertz:.0f} Hz",
        f"{summary['verdict']} at {summary['steps']:,}",
        f"{summary['steps_per_second']:.0f}",
        f"{summary['missed_deadlines'] / summary['steps']:.1%}",
        f"{first:.1f}, {second:.1f}",
        f"{np.quantile(ages, 0.99):.0f}, {most}",
        f"{summary['penalty'] or np.inf:.3f} ({on_time:.3f})",
        summary["telemetry_gaps"],
        host.get("speed", "–"),
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--broker", choices=("mosquitto", "amqtt"), default="mosquitto")
    arguments = parser.parse_args()
    with Broker(arguments.broker) as broker:
        rate = run(broker.url, 1000, arguments.steps // 3, "lockstep")[0]["steps_per_second"]
        print(f"lockstep: {rate:.0f} steps a second")
        print(
            "| clock | verdict | steps a second | late | mean age, by half | 99% and most | "
            "penalty (none late) | gaps | speed named |"
        )
        report(broker.url, "1.5 × lockstep", 1.5 * rate, arguments.steps)
        report(broker.url, "fixed", 1000, arguments.steps)


if __name__ == "__main__":
    main()
