"""The monitor as a process: starved, without its broker, and too late for nodes that quit."""

import asyncio
import json
import signal
from pathlib import Path

import aiomqtt
import pytest

from tests.support.processes import ROLES, recorded_steps, wait_for
from treeloop.common.protocol import wire

pytestmark = pytest.mark.slow
STABLE = ("scalar", "--set=plant.A=0.9", "--set=plant.dt=0.02")


def running(start, broker, steps, *of_the_monitor):
    shared = (*STABLE, f"--steps={steps}", f"--broker={broker.url}")
    monitor = start.node("monitor", *shared, "--out=run", *of_the_monitor)
    nodes = [start.node(role, *shared) for role in ROLES]
    wait_for(lambda: recorded_steps("run") > 20)
    return monitor, nodes


def summary():
    return json.loads(Path("run/summary.json").read_text())


def test_a_monitor_that_gives_up_on_the_broker_saves_that_cause(start, mosquitto):
    monitor, _ = running(start, mosquitto, 0, "--wait=2", "--peer-timeout=2")
    mosquitto.kill()
    assert monitor.wait(60) == 1
    assert summary()["cause"].startswith(f"lost the broker at {mosquitto.url}")
    assert "the run's end is unknown" in monitor.out and "silent" not in monitor.err


def test_a_monitor_that_stands_still_to_the_end_still_records_the_whole_run(start, broker):
    monitor, nodes = running(start, broker, 700, "--peer-timeout=8")
    monitor.send_signal(signal.SIGSTOP)
    assert [node.wait(90) for node in nodes] == [0, 0, 0]
    monitor.send_signal(signal.SIGCONT)
    assert monitor.wait(60) == 0
    assert [summary()[key] for key in ("verdict", "steps", "telemetry_gaps")] == [
        "completed",
        700,
        0,
    ]
    assert not Path("run/failures.json").exists()


async def test_an_observer_that_has_failed_still_tells_a_latecomer_why(start, mosquitto):
    shared = (*STABLE, f"--broker={mosquitto.url}")
    observer, other = start.node("observer", *shared), start.node("channel", *shared, "--seed=5")
    assert other.wait(60) == 2
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as latecomer, asyncio.timeout(30):
        await latecomer.subscribe("treeloop/default/hello/observer")
        said = wire.decode("hello/observer", (await anext(latecomer.messages)).payload)
    assert said.lasting and "the scenarios differ: seed is" in said.failure
    assert observer.wait(60) == 2
