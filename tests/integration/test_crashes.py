import asyncio
import os
import re
import resource
import signal
from pathlib import Path

import aiomqtt
import numpy as np
import pytest

import treeloop
from tests.support.processes import ROLES, recorded_steps, wait_for

STEPS = 8000


def assert_same_plant_as_simulated(folder, name):
    result = treeloop.read_run(folder)
    expected = treeloop.simulate(name, steps=result.summary["steps"])
    np.testing.assert_array_equal(result.x, expected.x[result["step"].astype(int)])
    assert result.summary["verdict"] == "completed"
    missing = result.summary["steps"] - np.count_nonzero(~np.isnan(result.lag + result["erased"]))
    assert result.summary["telemetry_gaps"] == missing, "every gap is marked"


class Stack:
    def __init__(self, start, broker, *arguments):
        self._start, self._arguments = start, (*arguments, "--broker", broker.url)
        self.nodes = {}
        for role in (*ROLES, "monitor"):
            self.start(role)

    def start(self, role):
        self.nodes[role] = self._start.node(role, *self._arguments)

    def kill(self, role):
        self.nodes[role].kill()
        self.nodes[role].wait()

    def until_the_observer_calls(self, role, word):
        """Wait until its latest word on `role` is "silent" or "back"."""
        said = re.compile(rf"the {role} is (silent|back)")
        wait_for(lambda: said.findall(self.nodes["observer"].err)[-1:] == [word])

    def until_the_observer_has(self, words):
        """Wait until its latest word on the broker is "lost the broker" or "connected"."""
        said = re.compile("lost the broker|connected")
        wait_for(lambda: said.findall(self.nodes["observer"].err)[-1:] == [words])

    @property
    def folders(self):
        return sorted(
            Path("runs").glob("*"), key=lambda path: (path / "scenario.toml").stat().st_mtime
        )

    def advance(self, folders=1):
        """Wait until more steps are recorded."""
        wait_for(lambda: len(list(Path("runs").glob("*/steps.csv"))) == folders)
        before = recorded_steps(self.folders[-1])
        wait_for(lambda: recorded_steps(self.folders[-1]) > before + 10)


@pytest.mark.slow
def test_a_lockstep_run_survives_the_death_and_the_freezing_of_channel_controller_and_broker(
    start, broker
):
    stack = Stack(
        start, broker, "three-state-best", f"--steps={STEPS}", "--set=clock.mode=lockstep"
    )
    for role in ("controller", "channel"):
        stack.advance()
        stack.kill(role)
        stack.until_the_observer_calls(role, "silent")
        stack.start(role)
        stack.until_the_observer_calls(role, "back")
    stack.advance()
    broker.kill()
    stack.until_the_observer_has("lost the broker")
    broker.start()
    stack.until_the_observer_has("connected")
    stack.advance()
    stack.nodes["controller"].send_signal(signal.SIGSTOP)
    stack.until_the_observer_calls("controller", "silent")
    stack.nodes["controller"].send_signal(signal.SIGCONT)
    stack.until_the_observer_calls("controller", "back")
    stack.advance()
    broker.process.send_signal(signal.SIGSTOP)
    stack.until_the_observer_has("lost the broker")
    broker.process.send_signal(signal.SIGCONT)
    assert [node.wait(120) for node in stack.nodes.values()] == [0] * 4
    assert_same_plant_as_simulated(stack.folders[0], "three-state-best")


@pytest.mark.slow
def test_a_restarted_observer_or_monitor_gets_a_folder_of_its_own(start, mosquitto, cli):
    scenario = ("scalar", "--steps=0", "--set=clock.speed=4", "--set=quantizer.kind=modulo")
    stack = Stack(start, mosquitto, *scenario)
    stack.advance()
    second = start.node("observer", *scenario, "--broker", mosquitto.url)
    assert second.wait(60) == 1
    assert "another observer is already on this loop" in second.err
    for count, role in enumerate(("observer", "monitor"), 2):
        stack.kill(role)
        stack.start(role)
        stack.advance(count)
    first, cut_off, joined = map(treeloop.read_run, sorted(stack.folders))
    assert first.summary["cause"] == "the observer vanished"
    assert (cut_off["step"][0], cut_off.summary["containment_violations"]) == (0, 0)
    assert cut_off.summary["containment_checked"] > 0
    assert joined["gap"][0] >= joined["step"][0] > 0
    assert cli("report", *stack.folders)[0] == 0


@pytest.mark.slow
async def test_the_launcher_restarts_what_is_killed_and_reports_a_dead_plant():
    async with treeloop.live(
        "three-state", {"clock.mode": "lockstep"}, steps=1500, out="run"
    ) as loop:
        victims = ["controller", "broker"]
        async for step in loop:
            if victims and step.step > 900 - 400 * len(victims):
                os.kill(loop.pids[victims.pop()], signal.SIGKILL)
    assert_same_plant_as_simulated("run", "three-state")

    with pytest.raises(treeloop.RunError, match="observer was killed"):
        async with treeloop.live("scalar", steps=0, out="dead") as loop:
            async for step in loop:
                if step.step == 3:
                    os.kill(loop.pids["observer"], signal.SIGKILL)
    assert len(treeloop.read_run("dead").x) > 3


@pytest.mark.slow
async def test_retained_leftovers_and_rubbish_are_not_taken_for_the_run(broker):
    async def run(out):
        async with treeloop.live(
            "scalar", {"clock.mode": "lockstep"}, steps=100, broker=broker.url, out=out
        ) as loop:
            return await loop.wait()

    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("treeloop/#")
        first = await run("first")
        heard = [await anext(client.messages) for _ in range(min(150, len(client.messages)))]
        for message in heard:
            await client.publish(message.topic.value, message.payload, retain=True)
        await client.publish("treeloop/default/resume", b"\xc1 rubbish", retain=True)
        await asyncio.sleep(0.3)
    second = await run("second")
    np.testing.assert_array_equal(second.x, first.x)
    assert second.summary["rejected_messages"] > 5


@pytest.mark.parametrize("command", [["simulate"], ["run", "--set=clock.mode=lockstep"]])
@pytest.mark.slow
def test_a_full_disk_ends_the_run_with_the_cause_and_the_rows_still_open(start, cli, command):
    def shrink_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    process = start("treeloop", *command, "--steps=5000", "--out=run", preexec_fn=shrink_disk)
    assert process.wait(90) == 1
    assert "error: cannot write run/steps.csv" in process.err
    assert "Traceback" not in process.err
    assert cli("report", "run")[0] == 0
    rows = treeloop.read_run("run").x
    assert len(rows) > 100
    np.testing.assert_array_equal(rows, treeloop.simulate(steps=len(rows)).x)
