"""Lost and late commands, lost headers, and logs that replay their delays."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from treeloop.common.planning.blueprint import resolve
from treeloop.common.planning.prediction.forecast import Forecast

AMPLE = treeloop.load(
    "three-state",
    {
        "code": {"n": 96, "k": 12},
        "controller": {"estimator": "kalman"},
        "channel": {"kind": "packet", "p": 0.0},
    },
)


def write_log(path, delays_ms, spacing_s=0.1):
    """As irtt or a script would: a row for each packet that came back."""
    rows = [
        f"{i},{1.7e9 + i * spacing_s:.4f},{ms}" for i, ms in enumerate(delays_ms) if ms is not None
    ]
    Path(path).write_text("\n".join(["seq,timestamp,rtt_ms", *rows]) + "\n")
    return path


def timed(path):
    return {"kind": "trace", "file": path, "timing": True}


@pytest.mark.parametrize(
    ("link", "floor"),
    [
        ({"command.loss": 0.05}, 1.184),
        ({"command.loss": 0.05, "channel.p": 0.05}, 1.403),
        ({"command.delay": 1}, 3.94),
        ({"channel.delay": 1, "command.delay": 1}, 15.84),
        ({"channel": timed("late.csv")}, 15.84),
        ({"channel": timed("late.csv"), "command": {"file": "late.csv", "timing": True}}, 15.84),
    ],
    ids=str,
)
@pytest.mark.slow
def test_with_ample_bits_the_loop_comes_near_the_floor_of_either_direction(link, floor):
    write_log("late.csv", [170.5] * 50)
    summary = treeloop.simulate(AMPLE, link, steps=1000).summary
    assert Forecast(resolve(treeloop.load(AMPLE, link)).scenario).floor(96) == pytest.approx(
        floor, rel=1e-3
    )
    assert summary["penalty"] == pytest.approx(summary["floor"], rel=0.05)
    assert summary["floor"] == pytest.approx(floor, rel=0.2)
    assert summary["missed_deadlines"] == 0


def test_a_command_link_that_loses_nothing_changes_nothing():
    plain, routed = (treeloop.simulate("three-state", link) for link in (None, {"command.loss": 0}))
    np.testing.assert_array_equal(plain.x, routed.x)


@pytest.mark.slow
def test_the_horizon_outlasts_the_links_bursts_and_must_outlast_its_delay():
    bursty = {"command": {"loss": 0.2, "burst": 4, "delay": 12}, "plant.A": 0.9}
    result = treeloop.simulate("scalar", bursty, steps=1500)
    ages = result["command_age"][30:]
    assert ages.min() == 12
    assert ages.max() > 24
    assert np.mean(ages > 12) == pytest.approx(0.2, abs=0.06)
    with pytest.raises(treeloop.InputError, match="horizon: every command is 12 steps"):
        treeloop.simulate("scalar", bursty | {"controller.horizon": 8})


def test_a_scheduled_change_reaches_the_command_link():
    changes = [{"step": 10, "command_outage": 4}, {"step": 30, "command_loss": 1.0}]
    ages = treeloop.simulate("scalar", {"changes": changes}, steps=33)["command_age"]
    assert ages.tolist() == [0] * 10 + [1, 2, 3, 4] + [0] * 16 + [1, 2, 3]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("estimator", ["hypercuboid", "kalman"])
@pytest.mark.slow
def test_no_bin_is_misplaced_when_headers_and_commands_are_lost_together(estimator, seed):
    links = {
        "channel": {
            "kind": "packet",
            "p": 0.25,
            "header": "lost",
            "jitter": seed % 3,
            "reorder": 0.1 * (seed % 2),
        },
        "command": {"loss": 0.3, "burst": 2, "jitter": seed % 2, "delay": seed // 4},
        "plant.A": 1.15,
        "plant.input_delay": seed % 2,
        "controller": {"estimator": estimator, "horizon": 3},
        "code": {"n": 24, "k": 5},
    }
    result = treeloop.simulate("scalar", links, steps=300, seed=seed)
    summary = result.summary
    assert (summary["verdict"], summary["escapes"], summary["overruns"]) == ("completed", 0, 0)
    assert summary["containment_violations"] == 0
    assert (summary["containment_checked"] > 30) == (estimator == "hypercuboid")
    assert (result["command_age"] < 0).any()
    decoded = result.lag == 0
    assert np.abs(result.x - result.xhat)[decoded].max() < 0.1 + summary["bin_width"][0]


def test_a_lost_header_tells_the_controller_nothing_of_the_inputs():
    links = {
        "channel.outages": [[20, 6]],
        "command.outages": [[15, 20]],
        "controller.horizon": 0,
        "plant.A": 0.9,
    }
    links |= {
        "controller.setpoint": 50,
        "controller.fallback": "zero",
        "controller.estimator": "kalman",
        "channel.kind": "perfect",
    }
    told, untold = (
        treeloop.simulate("scalar", links | {"channel.header": header}, steps=40)
        for header in ("protected", "lost")
    )
    np.testing.assert_array_equal(told.x[:35], untold.x[:35])
    assert np.abs(told.xhat - told.x)[25] < 4 < np.abs(untold.xhat - untold.x)[25]
    np.testing.assert_array_equal(told.xhat[30:35], untold.xhat[30:35])


@pytest.mark.parametrize("dt", [0.01, 0.02, 0.05, 0.1, 0.25])
def test_half_a_second_of_outage_lasts_half_a_second_at_any_step(dt):
    log = write_log("gap.csv", [2.5] * 100 + [None] * 25 + [2.5] * 75, spacing_s=0.02)
    slow = {"plant.A": 0.5, "plant.dt": dt, "channel": timed(log)}
    result = treeloop.simulate("scalar", slow, whole_trace=True)
    assert len(result.x) == round(4 / dt)
    assert np.flatnonzero(result["erased"]).tolist() == list(range(round(2 / dt), round(2.5 / dt)))


def test_each_packet_is_as_late_as_it_was_measured_and_the_record_needs_no_log():
    log = write_log("late.csv", [20.5, 20.5, 350.5, 250.5, 150.5, 20.5, 120.5, 20.5])
    result = treeloop.simulate(AMPLE, {"channel": timed(log)}, steps=8, out="run")
    assert result["news_age"].tolist() == [1, 1, 1, 2, 3, 4, 1, 2]
    Path(log).unlink()
    np.testing.assert_array_equal(treeloop.simulate("run").x, result.x)


def test_a_run_says_what_it_left_of_the_log_and_one_flag_runs_it_all(cli):
    write_log("link.csv", [20.5] * 300 + [None] * 70 + [150.5] * 30)
    command = ("simulate", "scalar", "--set=channel.kind=trace", "--set=channel.file=link.csv")
    code, out, _ = cli(*command)
    assert code == 0
    assert "20.5 ms to 151 ms late" in out
    assert "the log's worst burst was not replayed" in out
    assert "200 of the channel trace's 400 packets (50.0%)" in out
    code, out, _ = cli(*command, "--whole-trace")
    assert code == 3
    assert "Diverged at step 3" in out
