"""The verdict is about the long run: by the loop's poles, or by enough simulated time."""

import csv
import json
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.stats import chi2

import treeloop
from tests.support.late_links import log_of
from tests.support.own_loops import PENDULUM, pendulum
from tests.support.words import headline
from treeloop.common.planning.blueprint import resolve

PD = {"controller.pid": {"kp": 40, "kd": 5}, "plant.dt": 0.02}


def sampled(plant, dt):
    return control.ss(plant["A"], np.reshape(plant["B"], (-1, 1)), plant["C"], 0).sample(dt)


def late_by(steps, dt):
    return control.ss(control.tf([1], [1] + [0] * steps, dt))


@pytest.mark.parametrize(("there", "back", "own"), [(0, 0, 0), (2, 0, 0), (1, 3, 2), (7, 0, 1)])
def test_the_largest_pole_under_a_pid_is_python_controls(there, back, own):
    late = {"channel.delay": there, "command.delay": back, "plant.input_delay": own}
    law = control.tf([40 + 250, -250], [1, 0], 0.02) * late_by(there + back + own, 0.02)
    poles = control.feedback(sampled(PENDULUM, 0.02), law).poles()
    without_an_integrator = {"controller.system": {"num": [290, -250], "den": [1, 0]}}
    without_an_integrator["controller.system"]["continuous"] = False
    radius = resolve(pendulum(late | without_an_integrator | {"plant.dt": 0.02})).radius
    assert radius == pytest.approx(np.abs(poles).max(), rel=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        PD | {"channel.delay_s": 0.13},
        PD | {"code.every": 6, "channel.delay": 4},
        PD | {"controller.estimator": "kalman", "channel.delay": 3, "command.delay": 7},
        PD | {"plant.D": 0.0005, "channel.delay": 7},
        {"plant.actual.B": [0, 0.7], "channel.delay": 3, "command.delay_s": 0.07},
        {"plant.actual.A": "[0 1; 22 0]", "code.every": 4, "channel.delay": 2},
    ],
    ids=str,
)
def test_the_largest_pole_is_the_rate_at_which_a_run_grows(keys):
    fixed = {"controller.model_error": 0, "code.float_bits": 64}
    result = treeloop.simulate(pendulum(keys | fixed), steps=1500)
    sizes = np.abs(result.x).max(axis=1)
    part = len(sizes) // 3
    rate = (sizes[-part:].max() / sizes[-2 * part : -part].max()) ** (1 / part)
    pole = resolve(result.scenario).radius
    assert pole - 1 == pytest.approx(rate - 1, rel=0.15)


def test_an_unstable_loop_is_lost_however_short_its_runs(cli):
    treeloop.save(pendulum(PD | {"channel.delay": 7, "steps": 20}), "late.toml")
    result = treeloop.simulate("late.toml", runs=3)
    assert (result.summary["outcome"], result.summary["diverged"]) == ("loses the plant", 3)
    assert result.penalty is None and "loses the plant" in repr(result)
    code, out, _ = cli("simulate", "late.toml", "--out=run")
    assert (code, "Loses the plant: with this link's delay" in out) == (3, True)
    assert "Loses the plant" in Path("run/report.html").read_text()
    design = treeloop.design("late.toml")
    assert design.outcome == "loses the plant" and "loses the plant" in repr(design)


def test_a_loop_that_fails_on_a_wire_says_so_in_python():
    scenario = pendulum(PD | {"controller.pid.kp": 15.9, "channel.kind": "packet", "steps": 50})
    for answer in (treeloop.simulate(scenario), treeloop.design(scenario, runs=1)):
        assert "fails on a perfect link" in repr(answer) and "penalty" not in repr(answer)


def test_a_loop_that_only_its_delay_steadies_holds():
    """An integrator under a gain of 3/dt is stable for delays between dt/6 and dt/3."""
    plant = {"A": 0, "B": 1, "C": 1, "continuous": True, "dt": 1}
    scenario = treeloop.build(
        plant=plant, controller={"pid": {"kp": 3}}, channel={"kind": "perfect"}
    )
    outcomes = [
        treeloop.simulate(scenario, {"channel.delay_s": delay_s}, steps=200).summary["outcome"]
        for delay_s in (0.1, 0.25, 0.4)
    ]
    assert outcomes == ["fails on a perfect link", "holds", "fails on a perfect link"]


def test_growth_under_jitter_loses_the_plant_before_any_limit():
    summary = treeloop.simulate(
        pendulum(PD | {"channel.delay": 6, "channel.jitter": 1}), steps=1000
    ).summary
    assert (summary["unbounded"], summary["verdict"]) == ("runs", "diverged")
    assert summary["steps"] == 1000


def test_a_dear_loop_and_a_late_outage_are_no_growth():
    for keys in ({"channel.delay": 25, "channel.jitter": 1}, {"channel.outages": [[950, 50]]}):
        summary = treeloop.simulate(pendulum(keys), steps=1000, runs=30, workers=1).summary
        assert (summary["outcome"], summary["penalty"] > 1000) == ("holds", True)


def test_a_link_on_which_no_mean_square_is_bounded_never_holds(cli):
    treeloop.save(
        pendulum({"channel": {"kind": "gilbert-elliott", "p": 0.02, "burst": 3.2}}), "a.toml"
    )
    answer = json.loads(cli("design", "a.toml", "--runs=2", "--json")[1])
    assert (answer["outcome"], answer["verdict"]) == ("loses the plant", "impossible")
    assert (answer["simulated_diverged"], answer["limited_by"]) == (0, "link")


def test_the_rate_of_falls_is_garwoods():
    keys = {"channel.kind": "packet", "channel.p": 0.4, "plant.state_limit": [0.05, 9]}
    summary = treeloop.simulate(pendulum(keys), runs=60, workers=1, out="runs").summary
    with Path("runs/runs.csv").open() as file:
        seconds = 0.05 * sum(int(row["steps"]) for row in csv.DictReader(file))
    falls = summary["diverged"]
    expected = chi2.ppf([0.025, 0.975], [2 * falls, 2 * falls + 2]) / 2 / (seconds / 3600)
    assert (0 < falls < 60, summary["simulated_s"]) == (True, pytest.approx(seconds))
    assert summary["falls_per_hour"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({"plant.dt": 0.0005}, 10_000),
        ({"channel.delay": 200, "plant.A": "[0 1; -1 -1]"}, 4000),
        ({"channel": {"kind": "gilbert-elliott", "p": 0.1, "burst": 200}}, 4000),
        ({"changes": [{"step": 7000, "push": 1}]}, 8000),
    ],
    ids=str,
)
def test_a_run_covers_the_slowest_thing_in_the_scenario(keys, least):
    assert resolve(pendulum({})).steps == 1000
    assert least <= resolve(pendulum(keys)).steps <= 5 * least


def test_the_bound_on_a_runs_length_is_named(cli):
    treeloop.save(pendulum({"plant.dt": 1e-5}), "fast.toml")
    assert resolve(treeloop.load("fast.toml")).steps == 150_000
    assert "The long run takes" in cli("simulate", "fast.toml", "--steps=5")[1]


def test_a_heavy_tailed_mean_is_at_least_its_exact_floor():
    bursts = {"channel": {"kind": "gilbert-elliott", "p": 0.1, "burst": 2.5}}
    noises = {"plant.process_noise.std": 0.01, "plant.measurement_noise.std": 0.01}
    keys = bursts | noises | {"code.sends": "estimate", "controller.R": 1}
    summary = treeloop.simulate(pendulum(keys), runs=20, workers=1).summary
    assert (summary["penalty_interval"][1], round(summary["floor"], 3)) == (None, 1.468)
    assert "Penalty at least" in headline(summary)


def test_the_seeds_of_any_row_repeat_it_with_a_log():
    log = log_of(np.random.default_rng(0).exponential(0.05, 500))
    treeloop.simulate(pendulum(log), steps=50, runs=4, out="runs")
    with Path("runs/runs.csv").open() as file:
        for row in csv.DictReader(file):
            seeds = {"seed": int(row["seed"]), "code.seed": int(row["code_seed"])}
            assert treeloop.simulate("runs", seeds).summary["cost"] == float(row["cost"])


def test_raw_floats_get_no_prediction_on_a_link_that_loses_some():
    lossy = pendulum({"channel.kind": "packet"})
    assert treeloop.design(lossy, runs=2).predicted_penalty is None
    assert treeloop.design(lossy, {"code.sends": "estimate"}, runs=2).predicted_penalty > 1


def test_another_fallback_is_tried_before_the_link_is_blamed():
    keys = {"controller.pid": {"kp": 100, "kd": 14}, "command": {"loss": 0.1, "burst": 4}}
    limits = {"plant.input_limit": 4, "plant.state_limit": [0.5, 100]}
    scenario = pendulum(PD | keys | limits | {"plant.process_noise.std": [0.0002, 0.004]})
    answer = treeloop.design(scenario, workers=1).to_dict()
    assert (answer["outcome"], answer["remedy"]) == (
        "loses the plant",
        {"controller.fallback": "zero"},
    )


@pytest.mark.parametrize("runs", [1, 6])
def test_a_run_that_ends_beyond_the_inputs_reach_has_lost_the_plant(runs):
    noises = {"process_noise": {"std": 0.01}, "measurement_noise": {"std": 0.01}}
    plant = {"A": 1.02, "B": 1, "C": 1, "input_limit": 0.02} | noises
    scenario = treeloop.build(plant=plant, channel={"kind": "perfect", "outages": [[600, 400]]})
    lost, saved = (
        treeloop.simulate(scenario, {"plant.input_limit": limit}, steps=1010, runs=runs).summary
        for limit in (0.02, 100)
    )
    assert (lost["unbounded"], lost["diverged"], saved["diverged"]) == ("runs", runs, 0)


def servo(keys):
    noises = {"process_noise": {"std": 0.001}, "measurement_noise": {"std": 0.001}}
    plant = {"A": "[0 1; 0 -2]", "B": [0, 10], "C": [1, 0], "continuous": True, "dt": 0.01}
    law = {"pid": {"kp": 5, "ki": 2, "kd": 0.5, "filter_s": 0.02}}  # its delay margin is 93 ms
    scenario = treeloop.build(plant=plant | noises, controller=law, channel={"kind": "perfect"})
    return treeloop.load(scenario, keys)


@pytest.mark.parametrize("runs", [1, 4])
@pytest.mark.parametrize(("delay_s", "outcome"), [(0.05, "holds"), (0.2, "loses the plant")])
def test_an_input_limit_does_not_hide_a_loop_that_is_unstable_under_jitter(delay_s, outcome, runs):
    keys = {"channel.delay_s": delay_s, "channel.jitter_s": 0.02, "plant.input_limit": 2}
    assert treeloop.simulate(servo(keys), runs=runs).summary["outcome"] == outcome


def test_a_loop_that_losses_bring_to_its_edge_gets_a_run_that_shows_it():
    at_its_edge = servo({"channel.kind": "packet", "channel.p": 0.27, "channel.delay_s": 0.09})
    assert resolve(at_its_edge).radius < 1
    assert treeloop.simulate(at_its_edge, runs=3).summary["outcome"] == "loses the plant"


def test_a_perfect_link_sends_each_frame_in_one_piece():
    assert treeloop.simulate(servo({}), steps=20).summary["split_frame_bytes"] is None
