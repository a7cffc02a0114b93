"""`controller.timeout_s`: when either direction dies, the resting input acts."""

import numpy as np
import pytest

import treeloop
from tests.support.sides import SidesLoop

DIES, RETURNS, TIMEOUT = 100, 200, 20
TANK = {
    "plant": {
        **{"A": 0.9, "B": 0.1, "C": 1, "continuous": False, "dt": 0.1, "x0": 5},
        **{"process_noise": {"std": 0.02}, "measurement_noise": {"std": 0.02}},
        **{"input_range": [0, 20], "actual": {"load": 1}},
    },
    "channel": {"kind": "packet", "p": 0.0},
    "command": {"loss": 0.0},
    "controller": {"setpoint": 5, "timeout_s": 0.1 * TIMEOUT},
    "steps": 400,
}
PI = {"controller.pid": {"kp": 2, "ki": 2}}
PREDICTING = {"controller.integral": True, "controller.horizon": 40}
LAWS = {
    "a PI": PI,
    "a PI that falls back to zero": PI | {"controller.fallback": "zero"},
    "a PI behind a threshold": PI | {"code.threshold": 0.3},
    "a PI on a late link": PI | {"channel.delay": 2, "command.delay": 1},
    "a PI behind a tree code": PI | {"code.kind": "tree", "code.n": 24},
    "a filter on floats": PREDICTING | {"code.kind": "plain"},
    "a filter behind a tree code": PREDICTING | {"code.n": 24},
}


def tank(law, link, keys=None):
    outage = {f"{link}.outages": [[DIES, RETURNS - DIES]]}
    return treeloop.load(treeloop.build(**TANK), LAWS[law] | outage | (keys or {}))


@pytest.mark.parametrize("link", ["channel", "command"])
@pytest.mark.parametrize("law", LAWS)
def test_the_resting_input_acts_in_time_and_the_loop_resumes(law, link):
    loop = SidesLoop(tank(law, link))
    flags = [(loop.run(1).plant_side.timed_out, loop.plant_side.command_age) for _ in range(400)]
    timed_out, ages = np.array(flags).T
    resting = slice(DIES + TIMEOUT - 1, RETURNS)
    assert timed_out[resting].all() and (ages[resting] == -1).all()
    assert not timed_out[:DIES].any() and not timed_out[RETURNS + 8 :].any()
    for u in (np.array(loop.u), loop.simulated().u):
        np.testing.assert_allclose(u[resting], 5, rtol=1e-6)
        assert u[-50:].mean() == pytest.approx(4, abs=0.3), "the load is made up for again"
    if "threshold" not in law and "tree" not in law:
        # On a late link they begin differently: no command is made before a frame has come.
        np.testing.assert_allclose(loop.u[DIES:], loop.simulated().u[DIES:], atol=1e-3)


@pytest.mark.parametrize("link", ["channel", "command"])
def test_simulate_equals_a_pi_with_a_watchdog_that_is_written_out(link):
    result = treeloop.simulate(tank("a PI", link))
    integral, y, measured, u, expected = 0.0, 0.0, 0, 5.0, []
    commanded = 0  # the measurement behind the input that is held
    for step in range(400):
        is_down = DIES <= step < RETURNS
        if not (is_down and link == "channel"):
            y, measured = float(np.float32(result.y[step, 0])), step
        if step - measured < TIMEOUT:
            wanted = 2.2 * (5 - y) + integral
            command, growth = np.clip(wanted, 0, 20), 0.2 * (5 - y)
            integral += growth - np.clip(wanted - command, min(growth, 0), max(growth, 0))
        if not (is_down and link == "command"):
            u, commanded = command, measured
        expected.append(u if step - commanded < TIMEOUT else 5.0)
    np.testing.assert_allclose(result.u[:, 0], expected, atol=1e-3)


def test_without_a_timeout_the_input_is_held_for_ever():
    u = treeloop.simulate(tank("a PI", "command", {"controller.timeout_s": 0})).u[:, 0]
    assert len(set(u[DIES:RETURNS])) == 1 and u[DIES] != 5


def test_a_controller_that_never_answers_times_out_too():
    side = treeloop.PlantSide(treeloop.build(**TANK))
    flags = [(side.measure([5.0]), side.actuate(), side.timed_out)[2] for _ in range(30)]
    assert flags.index(True) == TIMEOUT


def test_a_quiet_sensor_is_not_taken_for_a_dead_link():
    loop = SidesLoop(treeloop.build(**TANK), PI | {"code.threshold": 9})
    assert not any(loop.run(1).plant_side.timed_out for _ in range(200))
    assert sum(map(bool, loop.frames)) == 200 / (TIMEOUT / 4)


def test_the_resting_input_follows_the_set_point_that_the_controller_was_given():
    loop = SidesLoop(tank("a PI", "command")).run(50)
    loop.controller_side.aim([7])
    assert loop.run(100).u[-1] == pytest.approx(7)


@pytest.mark.parametrize(
    ("keys", "seconds"),
    [
        ({}, 2.5),
        ({"plant.dt": 0.01}, 2),
        ({"code.every": 2, "channel.delay": 1, "command.jitter": 2}, 5.15),
    ],
)
def test_the_default_is_two_seconds_or_fifty_packets_and_the_round_trip(keys, seconds):
    assert treeloop.PlantSide("pid", keys).scenario.controller.timeout_s == seconds


def test_a_timeout_within_the_round_trip_is_refused():
    keys = {"channel.delay": 2, "command.delay": 1}
    with pytest.raises(treeloop.InputError, match=r"controller\.timeout_s: .* take 0\.2 s"):
        treeloop.simulate("template", keys | {"controller.timeout_s": 0.19})
    loop = SidesLoop("template", keys | {"controller.timeout_s": 0.2, "channel.p": 0.0})
    assert not any(loop.run(1).plant_side.timed_out for _ in range(50))


def test_a_scenario_keeps_its_timeout_through_a_file_and_an_earlier_one_has_none(tmp_path):
    treeloop.save("pid", "new.toml")
    assert treeloop.PlantSide("new.toml").scenario.controller.timeout_s == 2.5
    lines = (tmp_path / "new.toml").read_text().splitlines()
    (tmp_path / "old.toml").write_text("\n".join(each for each in lines if "timeout_s" not in each))
    assert treeloop.PlantSide("old.toml").scenario.controller.timeout_s == 0


@pytest.mark.slow
def test_design_blames_a_timeout_that_is_too_short():
    keys = {"channel.p": 0.6, "command.loss": 0.6, "plant.state_limit": 2}
    answer = treeloop.design("template", keys | {"controller.timeout_s": 0.05}, runs=10).to_dict()
    assert (answer["limited_by"], answer["remedy"]) == ("timeout", {"controller.timeout_s": None})
