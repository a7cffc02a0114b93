"""`channel.max_bytes` bounds every datagram, and what cannot fit is refused."""

import re

import numpy as np
import pytest

import treeloop
from tests.support.side_schemes import SCHEMES, loop_of
from tests.support.sides import BOTH_WAYS, SidesLoop, ratio_to_simulate
from treeloop.common.planning.blueprint import resolve
from treeloop.studies.margins.stresses import further_delay

RADIO = {"channel.max_bytes": 32}
STABLE = {"plant.A": [[0.9, 0.05], [0, 0.9]]}
BURSTS = {"burst": 5, "delay_s": 0.002, "jitter_s": 0.004}
ROBOT = {
    "plant": {
        "A": [[0, 1, 0, 0], [0, -32.9, -11.3, 1.32], [0, 0, 0, 1], [0, 304.7, 162.3, -12.2]],
        **{"B": [0, 5.98, 0, -55.4], "C": np.eye(4), "continuous": True, "dt": 0.005},
        "process_noise": {"std": [1e-5, 2e-3, 1e-4, 2e-2]},
        "measurement_noise": {"std": [1e-4, 0.02, 3e-3, 0.01]},
        **{"input_limit": 7.4, "state_limit": [2, 100, 0.6, 100]},
    },
    "controller": {"gain": [-12, -17.5, -34.1, -2.87], "wait_s": 0.002},
    "code": {"kind": "plain", "sends": "estimate"},
    "channel": {"kind": "gilbert-elliott", "p": 0.1, "max_bytes": 32, **BURSTS},
    "command": {"loss": 0.1, **BURSTS},
}


def with_restarts(loop, steps):
    for side in ("controller_side", "plant_side") * 2:
        loop.run(steps)
        setattr(loop, side, type(getattr(loop, side))(loop.scenario))
    return loop.run(steps)


def longest(loop):
    frames = (each for frame in loop.frames for each in getattr(frame, "packets", [frame]))
    return max(map(len, frames)), max(map(len, loop.commands))


def least_bytes(source, keys):
    with pytest.raises(treeloop.InputError, match=r"channel\.max_bytes: 1 is too few") as refusal:
        treeloop.PlantSide(source, keys | {"channel.max_bytes": 1})
    return int(re.search(r"It takes (\d+)", str(refusal.value))[1])


@pytest.mark.parametrize("seed", range(2))
def test_a_robot_that_sends_four_floats_stands_through_restarts(seed):
    loop = with_restarts(SidesLoop(treeloop.build(**ROBOT), seed=seed), 300)
    assert np.abs(loop.x)[:, 2].max() < 0.6
    assert np.abs(loop.x[-100:])[:, 2].max() < 0.1
    assert max(longest(loop)) <= 32


@pytest.mark.parametrize("name", ["template", "demo"])
def test_a_tree_code_does_so_too(name):
    keys = BOTH_WAYS | RADIO | {"controller.horizon": None, "code.n": None, "code.k": None}
    loop = with_restarts(SidesLoop(name, keys), 150)
    assert loop.scenario.code.kind == "tree"
    assert max(longest(loop)) <= 32
    assert ratio_to_simulate(loop, since=700) < 1.5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_the_least_size_that_a_refusal_names_will_do_and_one_byte_less_will_not(scheme):
    loop_of(scheme)  # writes the law's file
    name, keys = SCHEMES[scheme]
    least = least_bytes(name, BOTH_WAYS | keys)
    with pytest.raises(treeloop.InputError, match=f"It takes {least} "):
        treeloop.PlantSide(name, BOTH_WAYS | keys | {"channel.max_bytes": least - 1})
    loop = with_restarts(SidesLoop(name, BOTH_WAYS | keys | {"channel.max_bytes": least}), 60)
    ages = [loop.run(1).plant_side.command_age for _ in range(40)]
    assert np.mean(np.array(ages) >= 0) > 0.5
    assert max(longest(loop)) <= least


@pytest.mark.parametrize("limit", [None, 24])
@pytest.mark.parametrize("code", ["tree", "uncoded", "plain"])
def test_no_outage_makes_a_datagram_longer_than_the_summary_says(code, limit):
    keys = STABLE | {"channel.outages": [[20, 600]], "controller.timeout_s": 0, "code.kind": code}
    loop = SidesLoop("template", BOTH_WAYS | keys | {"channel.max_bytes": limit}).run(700)
    summary, (frame, command) = loop.simulated().summary, longest(loop)
    assert summary["largest_frame_bytes"] - 3 <= frame <= summary["largest_frame_bytes"]
    assert command <= summary["largest_command_bytes"]
    assert max(summary["largest_frame_bytes"], summary["largest_command_bytes"]) <= (limit or 99)
    assert len(loop.frames[-1]) < 16
    assert loop.controller_side.sessions == (1 if code == "plain" else 2)


@pytest.mark.parametrize(
    "keys",
    [
        {"code.every": 32, "command.delay": 1, "command.jitter": 1},
        {"code.every": 256, "command.jitter": 2, "channel.outages": [[300, 600]]},
        {"code.threshold": 9, "controller.timeout_s": 0},
    ],
    ids=["every", "every and an outage", "a quiet sensor"],
)
def test_floats_whose_ages_never_fit_still_arrive_in_one_session(keys):
    slow = {"plant.A": [[0.9999, 0.001], [0, 0.999]], "code.kind": "plain", "channel.p": 0.0}
    loop = SidesLoop("template", BOTH_WAYS | RADIO | slow | keys).run(1536)
    loop.plant.push(np.array([20.0, 0]))
    assert loop.run(1).controller_side.estimate[0] > 1
    assert (loop.controller_side.sessions, loop.controller_side.dropped) == (1, 0)
    assert 30 <= longest(loop)[0] <= 32


def test_a_sensor_that_has_long_been_quiet_still_fits_its_news_into_a_small_radio():
    quiet = {"plant.A": 0.5 * np.eye(2), "plant.B": [1, 1], "channel.p": 0.0}
    quiet |= {"code.kind": "plain", "code.threshold": 9, "controller.timeout_s": 51.2}
    loop = SidesLoop("template", BOTH_WAYS | quiet | {"channel.max_bytes": 127}).run(2000)
    assert sum(map(bool, loop.frames)) < 15
    said = treeloop.simulate(loop.scenario, steps=2000).summary["frame_bytes"]
    assert np.mean([len(each) for each in loop.frames[50:] if each]) == pytest.approx(said, rel=0.2)
    loop.plant.push(np.array([20.0, 0]))
    assert loop.run(1).controller_side.estimate[0] > 5
    assert loop.controller_side.sessions == 1


def test_a_limit_does_not_end_the_delay_margin():
    keys = {"channel.max_bytes": least_bytes("template", {}), "controller.estimator": "kalman"}
    written = treeloop.load("template", keys)
    assert resolve(further_delay(written, resolve(written)).at(0.01)).n == resolve(written).n


def test_packets_let_a_long_frame_through():
    keys = {"code.kind": "plain", "code.history": 7, "channel.p": 0.0} | RADIO
    assert least_bytes("template", keys) == 48
    loop = SidesLoop("template", keys | {"channel.packet_bits": 64}).run(50)
    assert max(longest(loop)) <= 32 < len(loop.frames[-1])
    assert loop.plant_side.command_age == 0


def test_the_planner_lowers_n_and_the_horizon():
    keys = {"channel.kind": "bec", "channel.p": 0.9, "command.loss": 0.3}
    free = treeloop.constants("template", keys)
    fitted = treeloop.constants("template", keys | {"channel.max_bytes": 22})
    assert fitted["code"]["n"] <= 32 < free["code"]["n"]
    assert fitted["horizon"] == 1 < free["horizon"]


def test_a_given_horizon_that_does_not_fit_is_named(cli):
    keys = "--set=channel.max_bytes=32", "--set=controller.horizon=8"
    code, _, error = cli("simulate", "template", *keys)
    assert code == 2
    assert "It takes 48 to send a command with this controller.horizon" in " ".join(error.split())


def test_a_set_point_whose_input_has_no_room_is_refused():
    treeloop.ControllerSide("pid", {"channel.max_bytes": 22}).aim([0.1, 0])
    plant = {"A": 0.5 * np.eye(2), "B": np.eye(2), "C": [1, 0]}
    scenario = treeloop.build(plant=plant, code={"kind": "plain"}, channel={"kind": "perfect"})
    with pytest.raises(treeloop.InputError, match="max_bytes ≥ 30"):
        treeloop.ControllerSide(scenario, {"channel.max_bytes": 22}).aim([1, 1])


@pytest.mark.slow
def test_design_advises_only_what_fits():
    keys = {"channel.max_bytes": 22, "code.kind": "plain", "code.float_bits": 64}
    answer = treeloop.design("template", keys, runs=2).to_dict()
    schemes = answer["recommendation"], *answer["alternatives"]
    assert max(each["largest_frame_bytes"] for each in schemes) <= 22
    assert all(each["bytes"] <= 6 for each in schemes)


@pytest.mark.slow
def test_design_blames_a_limit_under_which_nothing_fits():
    answer = treeloop.design("template", {"channel.max_bytes": 12}, runs=2).to_dict()
    assert (answer["limited_by"], answer["remedy"]) == ("max_bytes", {"channel.max_bytes": None})
