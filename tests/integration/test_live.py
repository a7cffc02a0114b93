import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import treeloop
from tests.support.processes import ROLES, recorded_steps, wait_for, without_timing
from treeloop.common.scenario.loading import built_ins
from treeloop.runtime.broker import free_port

LOCKSTEP = {"clock.mode": "lockstep"}
KALMAN = {"controller.estimator": "kalman"}
EXAMPLES = Path(__file__).parents[2] / "examples"
BUILT_IN_STEPS = int(os.environ.get("TREELOOP_TEST_STEPS", "400"))


async def run_like_simulate(name, overrides, steps, url, loop="default"):
    async with treeloop.live(
        name, overrides, steps=steps, broker=url, loop=loop, out=f"{loop}/live"
    ) as live:
        result = await live.wait()
    expected = treeloop.simulate(name, overrides, steps=steps, out=f"{loop}/simulated")
    assert without_timing(result.folder) == without_timing(expected.folder)
    assert result.summary["verdict"] == "completed"
    return result


@pytest.mark.slow
async def test_lockstep_equals_simulate_and_acks_bound_the_memory(broker):
    links = {"feedback.delay": 0, "feedback.loss": 0.3, "feedback.jitter": 3, "channel.jitter": 1}
    result = await run_like_simulate("three-state", LOCKSTEP | links, 500, broker.url)
    assert 10 < result.summary["max_encoder_memory"] < 100


@pytest.mark.slow
async def test_without_acks_the_memory_grows(broker):
    result = await run_like_simulate(
        "cart-stick", LOCKSTEP | {"feedback.period": 0}, 300, broker.url
    )
    assert result.encoder_memory.tolist() == list(range(1, 301))


@pytest.mark.parametrize("name", built_ins())
@pytest.mark.slow
async def test_each_built_in_runs_over_mqtt_like_simulate(mosquitto, name):
    await run_like_simulate(name, LOCKSTEP, BUILT_IN_STEPS, mosquitto.url)


NO_PID = {"controller.pid": None}
QUICK_COMMANDS = {"command.loss": 0.2, "command.jitter": 1, "plant.dt": 0.01}
JITTER_BOTH_WAYS = {"channel.jitter_s": 0.012, "command.delay_s": 0.003, "channel.reorder": 0.1}
OWN_LOOPS = {
    "history": ("pid", {"code.history": 2, "code.float_bits": 16, "channel.jitter": 1} | KALMAN),
    "threshold": ("pid", {"code.threshold": 0.002, "channel.header": "lost"}),
    "estimate": ("demo", {"code.kind": "plain", "code.sends": "estimate", "channel.p": 0.002}),
    "pid on a tree code": ("pid", {"code.kind": "tree", "channel.kind": "bec"}),
    "system": (
        "pid",
        NO_PID | {"controller.system": {"num": [160, -120], "den": [1, 0], "continuous": False}},
    ),
    "class": ("pid", NO_PID | QUICK_COMMANDS | {"controller.class": "law.py:Difference"}),
    "hold the input": ("pid", QUICK_COMMANDS | {"plant.input_range": [-2, 3]}),
    "predict the input": ("pid", QUICK_COMMANDS | {"controller.fallback": "predict"}),
    "zero input": ("two-way", {"controller.fallback": "zero"}),
    "reference": ("pid", {"controller.reference": [[step / 500, 0] for step in range(50)]}),
    "loads": (
        "load-step",
        {"changes": [{"step": 30, "load": 1}], "plant.actual.sensor_bias": 0.02},
    ),
    "wait": ("demo", {"channel.jitter_s": 0.07, "command.delay_s": 0.01, "feedback.delay_s": 0.1}),
    "arrival": ("pid", {"plant.dt": 0.01, "channel.jitter_s": 0.015}),
    "arrival, both ways": ("pid", QUICK_COMMANDS | JITTER_BOTH_WAYS),
    "fraction of a step": ("pid", {"plant.input_delay": 0.35}),
    "every, tree": ("demo", {"code.every": 3, "channel.jitter_s": 0.07}),
    "every, flips": ("demo", {"code.every": 2, "channel.kind": "bsc", "channel.jitter": 1}),
    "every, bytes": ("demo", {"code": {"every": 2, "field": 256}, "channel.kind": "packet"}),
    "every, plain": ("pid", {"code.every": 2, "plant.dt": 0.01, "channel.header": "lost"}),
}


@pytest.mark.parametrize("case", OWN_LOOPS)
@pytest.mark.slow
async def test_a_users_own_loop_runs_over_mqtt_like_simulate(mosquitto, case):
    Path("law.py").write_text(
        "class Difference:\n"
        "    last = 0.0\n"
        "    def update(self, measurement, step):\n"
        "        before, self.last = self.last, measurement[0]\n"
        "        return [-340 * self.last + 300 * before]\n"
    )
    name, keys = OWN_LOOPS[case]
    await run_like_simulate(name, LOCKSTEP | keys, 120, mosquitto.url)


@pytest.mark.parametrize("name", built_ins())
@pytest.mark.slow
def test_each_built_in_stays_stable_for_ten_thousand_steps(name):
    """The cart-stick has a pole at 0.98, so its medians are steady only over so long a run."""
    result = treeloop.simulate(name, steps=10_000)
    first, last = (np.median(np.linalg.norm(part, axis=1)) for part in np.split(result.x, 2))
    assert (result.summary["verdict"], result.summary["runaways"]) == ("completed", 0)
    assert last < 1.5 * first


@pytest.mark.slow
async def test_loops_share_a_broker_without_touching_each_other(broker):
    results = await asyncio.gather(
        run_like_simulate("three-state", LOCKSTEP | {"seed": 1}, 300, broker.url, "a"),
        run_like_simulate(EXAMPLES / "cart-pole.toml", LOCKSTEP, 300, broker.url, "ab"),
    )
    assert [result.summary["rejected_messages"] for result in results] == [0, 0]


@pytest.mark.slow
async def test_a_real_time_run_yields_its_steps_takes_changes_and_replays_in_lockstep():
    seen = []
    async with treeloop.live("three-state-best", {"clock.speed": 4}, steps=0, out="run") as loop:
        async for step in loop:
            seen.append(step.step)
            if step.step == 10:
                await loop.change(p=0.45, outage=2)
                await loop.pause()
                await loop.resume()
            if step.step == 80:
                break
        pids = list(loop.pids.values())
    assert seen == list(range(81))
    assert not any(map(psutil.pid_exists, pids))
    assert [(change.p, change.outage) for change in loop.result.scenario.changes] == [
        (0.45, None),
        (None, 2),
    ]
    replay = treeloop.simulate("run")
    for column in ("x", "u", "erased", "missed"):
        np.testing.assert_array_equal(replay[column], loop.result[column])


@pytest.mark.slow
def test_each_process_has_its_own_command_and_waits_for_the_broker_and_its_peers(start):
    port = free_port()
    shared = [
        "scalar",
        "--steps=50",
        "--set=clock.mode=lockstep",
        f"--broker=mqtt://127.0.0.1:{port}",
    ]
    first = start.node("controller", *shared)
    first.printed("waiting up to 20 s for the broker")
    start("treeloop", "broker", "--port", port)
    others = [start.node(role, *shared) for role in ("observer", "channel")]
    monitor = start.node("monitor", *shared, "--json")
    assert [process.wait(60) for process in (first, *others, monitor)] == [0] * 4
    assert json.loads(monitor.out)["cost"] == pytest.approx(
        treeloop.simulate("scalar", steps=50).summary["cost"]
    )


@pytest.mark.slow
def test_nodes_with_different_scenarios_exit_with_the_key(start, mosquitto):
    nodes = [
        start.node(role, "--broker", mosquitto.url, f"--set=channel.p={p}")
        for role, p in zip(ROLES, (0.3, 0.2), strict=False)
    ]
    for node in nodes:
        assert node.wait(60) == 2
        assert "the scenarios differ: channel.p is" in node.err


@pytest.mark.parametrize("command", [["treeloop", "run"], ["treeloop-channel"]])
@pytest.mark.slow
def test_an_unreachable_broker_gives_exit_1_and_its_address(start, command):
    url = f"mqtt://127.0.0.1:{free_port()}"
    process = start(*command, "--broker", url, "--wait=1")
    assert process.wait(60) == 1
    assert f"error: no MQTT broker answered at {url} within 1 s" in process.err
    assert "Traceback" not in process.err


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_run_leaves_no_process_behind_and_its_rows_open(start, cli, how):
    run = start("treeloop", "run", "--steps=0", "--set=clock.speed=3", "--out=run", "--port=0")
    wait_for(lambda: recorded_steps("run") > 10)
    children = psutil.Process(run.pid).children(recursive=True)
    listening = [
        c.laddr.ip
        for p in (psutil.Process(run.pid), *children)
        for c in p.net_connections()
        if c.status == "LISTEN"
    ]
    run.send_signal(how)
    code = run.wait(30)
    assert (len(children), listening) == (4, ["127.0.0.1"] * 2)
    if how == signal.SIGINT:
        assert (code, "Stopped after" in run.out, "Traceback" in run.err) == (130, True, False)
        assert not any(child.is_running() for child in children)
    wait_for(lambda: all(is_over(child) for child in children), 20)
    assert cli("report", "run")[0] == 0
    assert len(treeloop.read_run("run").x) > 10


def is_over(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_run_warns_when_nothing_is_guaranteed_and_exits_3_on_divergence(start):
    run = start(
        "treeloop",
        "run",
        "three-state",
        "--set=channel.p=0.95",
        "--set=clock.mode=lockstep",
        "--json",
    )
    assert run.wait(60) == 3
    assert "warning: stability is impossible" in run.err
    assert json.loads(run.out)["diverged"] == 1


@pytest.mark.slow
def test_the_command_line_changes_and_restarts_a_running_loop(start, cli):
    run = start(
        "treeloop", "run", "scalar", "--steps=0", "--out=run", "--no-dashboard", "--loop=mine"
    )
    where = ["--broker", run.printed(r"mqtt://[\d.:]+"), "--loop=mine"]
    wait_for(lambda: recorded_steps("run"))
    assert cli("change", *where, "--p=0.1", "--acks=off")[0] == 0
    assert cli("change", *where, "--p=7")[0] == 2
    wait_for(lambda: len(treeloop.load("run").changes) == 2)
    assert cli("change", *where, "--restart")[0] == 0
    wait_for(lambda: recorded_steps("run-2"))
    assert treeloop.read_run("run").summary["cause"] == "restarted on request"
    assert treeloop.load("run-2").changes == ()


@pytest.mark.parametrize(("mode", "flags"), [("lockstep", []), ("realtime", ["--hide-state"])])
@pytest.mark.slow
async def test_a_plant_outside_is_stabilized_over_the_documented_protocol(mode, flags):
    keys = {"clock.mode": mode, "clock.speed": 4}
    keys["require"] = [{"signal": "y1", "range": [-9, 9]}, {"signal": "u1", "range": [5, 6]}]
    async with treeloop.live(EXAMPLES / "outside-plant.toml", keys, steps=120, out="run") as loop:
        port = loop.broker.rpartition(":")[2]
        with subprocess.Popen(
            [sys.executable, EXAMPLES / "outside_plant.py", "--port", port, *flags]
        ) as device:
            try:
                result = await asyncio.wait_for(loop.wait(), 90)
            finally:
                device.kill()
    assert np.abs(result["y"]).max() < 5, "left alone it would grow 1.2^120-fold"
    assert (result.summary["steps"], result.summary["noise_bound_violations"]) == (120, 0)
    assert (result.summary["cost"] is None) == bool(flags)
    assert [(each["missed"], each["runs"]) for each in result.summary["requirements"]] == [
        (0, 1),
        (1, 1),
    ]
    assert result.summary["signals"]["y1"]["peak"]["worst"] == np.abs(result["y"]).max()


@pytest.mark.parametrize(("steps", "code"), [(0, 1), (10, 2)], ids=["same scenario", "another"])
@pytest.mark.slow
def test_a_second_launcher_on_a_busy_loop_leaves_it_alone(start, mosquitto, steps, code):
    shared = ["run", "scalar", "--broker", mosquitto.url, "--no-dashboard"]
    first = start("treeloop", *shared, "--steps=0", "--out=first")
    wait_for(lambda: recorded_steps("first"))
    second = start("treeloop", *shared, f"--steps={steps}", "--out=second")
    assert second.wait(60) == code
    assert ("--loop" in second.err, "Traceback" in second.err) == (True, False)
    assert (first.poll(), Path("second").exists()) == (None, False)


@pytest.mark.slow
def test_an_interrupted_simulation_is_saved(start):
    process = start("treeloop", "simulate", "--steps=10000000", "--out=run", "--json")
    wait_for(lambda: recorded_steps("run"))
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    summary = json.loads(process.out)
    assert (summary["verdict"], summary["steps"]) == ("stopped", recorded_steps("run"))


async def test_lockstep_equals_simulate_with_every_feature_of_the_plant_and_the_links(broker):
    everything = {
        "plant.D": [[0.5, 0, 0]],
        "plant.input_delay": 1,
        "plant.x0_bound": 30,
        "plant.process_noise.kind": "gaussian",
        "controller.setpoint": [1, 2, 3],
        "channel": {"kind": "packet", "p": 0.1, "packet_bits": 5, "header": "lost", "jitter": 1},
        "command": {"loss": 0.1, "burst": 1.5, "reorder": 0.05},
        "changes": [{"step": 40, "push": 300}, {"step": 90, "setpoint": 0, "command_outage": 2}],
    }
    result = await run_like_simulate("three-state-best", LOCKSTEP | everything, 200, broker.url)
    assert result.summary["escapes"] > 0
    assert result.summary["rejected_messages"] == 0
