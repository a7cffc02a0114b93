"""Real processes, on a clock that no host can follow."""

import json

import pytest

pytestmark = pytest.mark.slow
FAST = ("--set=clock.speed=100000", "--no-dashboard", "--out=fast", "--json")


def test_a_plant_that_is_lost_to_the_clock_is_blamed_on_the_host(start):
    run = start("treeloop", "run", "scalar", "--steps=300", *FAST)
    run.wait(120)
    summary = json.loads(run.out)
    assert summary["cause"].startswith("the host was too slow")
    assert summary["host"]["speed"] < 1000


def test_a_stable_plant_runs_to_the_end_with_a_bounded_backlog_and_every_row(start):
    run = start("treeloop", "run", "scalar", "--set=plant.A=0.9", "--steps=2000", *FAST)
    assert run.wait(120) == 0, run.err
    summary = json.loads(run.out)
    assert summary["host"]["most_steps_late"] < 500
    assert summary["telemetry_gaps"] == summary["rejected_messages"] == 0
