"""Set points, pushes and the command link, changed live; and what a report says of a live run."""

import asyncio
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.readers import report_data

pytestmark = pytest.mark.slow
LOCKSTEP = {"clock.mode": "lockstep"}


async def reach(loop, count):
    """Let at least so many more steps pass."""
    async for _ in loop:
        if (count := count - 1) <= 0:
            return


async def test_a_push_of_a_third_of_a_radian_leaves_the_stick_standing():
    async with treeloop.live("cart-stick-best", LOCKSTEP, steps=0) as loop:
        await reach(loop, 20)
        await loop.change(push=np.array([0.3, 0, 0]))
        calm = None
        async for step in loop:
            calm = 0 if abs(step.x[0]) > 0.25 else None if calm is None else calm + 1
            if calm == 100:
                break
    result = loop.result
    (change,) = result.scenario.changes
    assert result.scenario.channel.p == 0.3
    assert change.push == (0.3, 0, 0)
    assert result.x[change.step, 0] > 0.1
    assert calm == 100
    assert not result.summary["diverged"]
    assert np.abs(result.x[:, 0]).max() < np.pi / 2


async def test_a_live_load_is_taken_up_by_a_pid_and_the_run_repeats():
    async with treeloop.live("pid", LOCKSTEP, steps=0, out="run") as loop:
        await reach(loop, 10)
        with pytest.raises(treeloop.InputError, match="load: has 2 entries"):
            await loop.change(load=[1, 2])
        await loop.change(load=2)
        await reach(loop, 500)
    result = loop.result
    assert [change.load for change in result.scenario.changes] == [(2,)]
    assert result.u[-200:].mean() == pytest.approx(-2, abs=0.05)
    np.testing.assert_array_equal(treeloop.simulate("run", steps=len(result.x)).x, result.x)


async def test_changes_reach_the_loop_and_refusals_say_why(start):
    async def change(*arguments):
        command = start("treeloop", "change", "--broker", loop.broker, *arguments)
        return await asyncio.to_thread(command.wait, 60), command.err

    async with treeloop.live("demo", steps=0, out="run") as loop:
        with pytest.raises(treeloop.InputError, match=r"setpoint: .*equilibrium"):
            await loop.change(p=0.9, setpoint=[0, 0, 0.2, 0])
        with pytest.raises(treeloop.InputError, match="push: has 2 entries"):
            await loop.change(push=[1, 2])
        await loop.change(setpoint=[1, 0, 0, 0], command_loss=0.1, command_outage=2)
        code, error = await change("--setpoint", "0,0,0.2,0", "--p=0.9")
        assert (code, "equilibrium" in error, "Traceback" in error) == (2, True, False)
        assert await change("--push", "-0.1, 0, 0, 0", "--command-loss=0") == (0, "")
        await reach(loop, 200)
    made = [
        each.model_dump(exclude={"step"}, exclude_none=True)
        for each in loop.result.scenario.changes
    ]
    assert made == [
        {"command_loss": 0.1},
        {"command_outage": 2},
        {"setpoint": (1, 0, 0, 0)},
        {"push": (-0.1, 0, 0, 0)},
        {"command_loss": 0},
    ]
    assert np.median(loop.result["cart position"][-50:]) == pytest.approx(1, abs=0.3)
    assert report_data(treeloop.write_report("run"))["command"]
    assert np.array_equal(treeloop.simulate("run").x, loop.result.x)


@pytest.mark.parametrize(
    ("victim", "text"), [("controller", "the controller"), ("broker", "to the broker")]
)
async def test_a_failure_is_marked_and_a_command_is_offered_only_if_it_repeats(victim, text):
    async with treeloop.live(
        "scalar", {"plant.A": 0.9, "plant.dt": 0.05}, steps=0, out="run"
    ) as loop:
        await reach(loop, 20)
        os.kill(loop.pids[victim], signal.SIGKILL)
        await reach(loop, 160)
    data = report_data("run/report.html")
    failures = [event for event in data["events"] if event["kind"] == "failure"]
    assert text in failures[0]["text"]
    assert 15 <= failures[0]["step"] < 60
    again, live = treeloop.simulate(Path("run")), loop.result
    same = np.array_equal(again.x[live["step"].astype(int)], live.x)
    assert bool(report_data(treeloop.write_report("run"))["command"]) == same


async def test_changes_that_name_their_steps_give_the_run_that_is_scheduled_so():
    changes = [{"step": 0, "p": 0.1}, {"step": 3, "outage": 2}, {"step": 41, "push": [1.0, 0, 0]}]
    async with treeloop.live("three-state-best", LOCKSTEP, steps=90) as loop:
        with pytest.raises(treeloop.InputError, match="step: the run ends with step 89"):
            await loop.change(p=0.2, step=90)
        await loop.change(outage=2, step=3)
        await loop.change(p=0.1, step=0)
        await loop.pause(step=40)
        async for seen in loop:
            if seen.step == 39:
                with pytest.raises(treeloop.InputError, match="step: 40 has passed"):
                    await loop.change(p=0.9, step=40)
                await loop.change(push=[1.0, 0, 0], step=41)
                await loop.resume()
    scheduled = treeloop.simulate("three-state-best", {"changes": changes}, steps=90)
    np.testing.assert_array_equal(loop.result.x, scheduled.x)
    assert loop.result.penalty == pytest.approx(scheduled.penalty)
    np.testing.assert_array_equal(treeloop.simulate(loop.result.scenario).x, scheduled.x)


async def test_the_command_names_a_step_too(start):
    async with treeloop.live("scalar", LOCKSTEP, steps=60) as loop:
        await loop.pause(step=10)
        await reach(loop, 10)
        command = start("treeloop", "change", "--broker", loop.broker, "--p=0.1", "--step=30")
        assert await asyncio.to_thread(command.wait, 60) == 0
        await loop.resume()
        assert [change.step for change in (await loop.wait()).scenario.changes] == [30]
    assert command.out == "Accepted at step 10, for step 30\n"
