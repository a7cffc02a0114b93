"""Real processes that freeze, sleep or lag behind."""

import asyncio
import json
import os
import signal
import socket
import time
from pathlib import Path

import aiomqtt
import psutil
import pytest

import treeloop
from tests.support.brokers import Broker
from tests.support.processes import recorded_steps, wait_for
from treeloop.common.process.shell import Shell

pytestmark = pytest.mark.slow


def frozen_client(port, keepalive_s):
    """Subscribes to `data` with a will on `gone`, and then neither reads nor writes."""
    client = socket.create_connection(("127.0.0.1", port), 20)
    connect = b"\0\4MQTT\4\6" + keepalive_s.to_bytes(2) + b"\0\6frozen\0\4gone\0\3bye"
    client.sendall(bytes([0x10, len(connect)]) + connect)
    assert client.recv(4) == b"\x20\2\0\0"
    client.sendall(b"\x82\x09\0\1\0\4data\0")
    assert client.recv(5) == b"\x90\3\0\1\0"
    return client


async def next_payload(client):
    return (await asyncio.wait_for(anext(client.messages), 30)).payload


async def test_a_silent_client_is_dropped_and_its_will_published(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port, keepalive=2) as lively:
        await lively.subscribe("gone")
        with frozen_client(broker.port, keepalive_s=3):
            assert await next_payload(lively) == b"bye"


async def test_the_embedded_broker_does_not_queue_for_a_frozen_client_without_bound():
    with Broker("amqtt") as broker, frozen_client(broker.port, keepalive_s=0):
        process = psutil.Process(broker.process.pid)
        before, most, heard = process.memory_info().rss, 0, set()
        async with aiomqtt.Client("127.0.0.1", broker.port) as sender:
            await sender.subscribe([("gone", 0), ("echo", 0)])
            for _ in range(60):
                for _ in range(10):
                    await sender.publish("data", b"x" * 100_000)
                await sender.publish("echo", b"through")
                while (payload := await next_payload(sender)) != b"through":
                    heard.add(payload)
                most = max(most, process.memory_info().rss)
    print(f"grew by {(most - before) / 2**20:.1f} MiB")
    assert most - before < 30 * 2**20
    assert heard == {b"bye"}


def test_a_run_goes_on_after_all_its_processes_have_slept(start):
    arguments = ("--steps=30", "--set=clock.speed=1", "--no-dashboard", "--out=slept", "--json")
    run = start("treeloop", "run", "scalar", *arguments)
    wait_for(lambda: recorded_steps("slept"))
    sleepers = [run.pid, *(child.pid for child in psutil.Process(run.pid).children())]
    try:
        for pid in sleepers:
            os.kill(pid, signal.SIGSTOP)
        time.sleep(5)
    finally:
        for pid in sleepers:
            os.kill(pid, signal.SIGCONT)
    assert run.wait(60) == 0, run.err
    assert "stood still" in run.err
    assert "silent" not in run.err
    assert json.loads(Path("slept/summary.json").read_text())["steps"] == 30


async def test_nodes_that_end_long_before_the_monitor_hears_of_it_are_left_alone(monkeypatch):
    hear = Shell.on_message
    monkeypatch.setattr(
        Shell, "on_message", lambda *event: asyncio.get_running_loop().call_later(2.5, hear, *event)
    )
    async with treeloop.live("scalar", {"clock.mode": "lockstep"}, steps=10) as loop:
        pids = loop.pids
        result = await loop.wait()
        assert loop.pids == pids
    assert (result.summary["verdict"], result.summary["steps"]) == ("completed", 10)


async def test_a_node_that_is_told_to_end_in_mid_run_is_started_again():
    async with treeloop.live("scalar", {"clock.mode": "lockstep"}, steps=0) as loop:
        first = loop.pids["channel"]
        async with asyncio.timeout(60):
            await anext(aiter(loop))
            os.kill(first, signal.SIGTERM)
            while loop.pids["channel"] == first:
                await asyncio.sleep(0.05)
        assert psutil.pid_exists(loop.pids["channel"])
