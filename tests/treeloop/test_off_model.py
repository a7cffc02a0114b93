"""Plants that stray from their model, integral action, and loops that fail without any link."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.own_loops import PACKETS, PENDULUM, offset_in_errors, straying_loops
from tests.support.words import headline

BITS = {"kind": "bec", "p": 0.3}
QUICK = PENDULUM | {"dt": 0.02, "process_noise": {"std": [1e-4, 1e-3]}}
STRAYS = {
    "a stiffer spring, away from zero": (
        {"actual": {"A": [[0, 1], [18, 0]]}, "x0": [0.3, 0]},
        {"controller": {"setpoint": [0.3, 0]}},
    ),
    "a sensor's bias": ({"actual": {"sensor_bias": 0.03}}, {}),
    "a bias that an integrator hides": ({"A": "[0 1; 0 0]", "actual": {"sensor_bias": 0.03}}, {}),
    "a sensor's gain": ({"actual": {"C": [1.1, 0]}, "x0": [0.3, 0]}, {}),
    "a load that changes": ({}, {"changes": [{"step": 100, "load": 1}, {"step": 300, "load": -1}]}),
}


def straying(case, **tables):
    plant, more = STRAYS[case]
    return treeloop.build(plant=QUICK | plant, **more, **tables)


def test_the_true_plant_has_its_own_matrices_load_and_bias():
    quiet = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
    actual = {"A": 1.3, "B": 0.8, "C": 1.1, "load": 0.5, "sensor_bias": 0.2}
    plant = {"A": 1.2, "B": 1, "C": 1, "x0": 1, "actual": actual, "input_range": [-1, 5], **quiet}
    result = treeloop.simulate(
        treeloop.build(plant=plant, changes=[{"step": 9, "load": -0.1}]), steps=200
    )
    x, u, load = result.x[:, 0], result.u[:, 0], np.where(np.arange(200) < 9, 0.5, -0.1)
    np.testing.assert_allclose(x[1:], (1.3 * x + 0.8 * (u + load[: len(u)]))[:-1])
    np.testing.assert_allclose(result.y[:, 0], 1.1 * x + 0.2)
    assert u.min() == -1


@pytest.mark.parametrize("case", STRAYS)
@pytest.mark.parametrize("link", [BITS, PACKETS], ids=["bits", "packets"])
@pytest.mark.slow
def test_a_plant_that_strays_is_planned_for_and_stays_near_the_floor(case, link):
    found = treeloop.simulate(straying(case, channel=link), runs=100, steps=600, workers=1).summary
    assert found["penalty"] < 1.1 * found["floor"]
    assert not found["escapes_persist"]


def test_a_class_is_measured_as_the_same_matrices_are():
    Path("plant.py").write_text(
        "class Loaded:\n    def advance(self, x, u):\n        return 1.1 * x + u + 0.5\n"
    )
    model = {"A": 1.1, "B": 1, "C": 1, "process_noise": {"std": 0.01}}
    model |= {"measurement_noise": {"std": 0.01}}
    errors = [
        treeloop.simulate(treeloop.build(plant=model | true), steps=1).scenario.controller
        for true in ({"class": "plant.py:Loaded"}, {"actual": {"load": 0.5}})
    ]
    assert [each.model_error for each in errors] == [(0.17,), (0.17,)], "a third of the load"


def test_a_plant_that_keeps_to_its_model_is_planned_as_without_a_pilot():
    same = treeloop.simulate(treeloop.build(plant=QUICK | {"actual": {"B": [0, 1]}}), steps=30)
    np.testing.assert_array_equal(
        same.x, treeloop.simulate(treeloop.build(plant=QUICK), steps=30).x
    )


def test_escapes_that_keep_coming_are_named_in_the_headline_with_their_key():
    unprepared = treeloop.load(straying("a load that changes"), {"controller.model_error": 0})
    summary = treeloop.simulate(unprepared, steps=500).summary
    assert "Escapes keep coming (see controller.model_error)" in headline(summary)
    prepared = treeloop.simulate(straying("a load that changes"), steps=500).summary
    assert "Escapes" not in headline(prepared)


@pytest.mark.parametrize("name", ["reactor, 1 state, 10 Hz", "levitated ball, 2 states, 1 kHz"])
@pytest.mark.slow
def test_integral_action_leaves_no_offset_under_a_load_and_a_wrong_model(name):
    scenario = straying_loops()[name]
    without = treeloop.load(scenario, {"controller.integral": False})
    assert offset_in_errors(scenario, 8, 1200) < 3.5 < 20 < offset_in_errors(without, 4, 600)


@pytest.mark.parametrize("gain", ["lqr", [60, 12]])
def test_integral_action_meets_a_set_point_that_the_model_gets_wrong(gain):
    scenario = straying("a stiffer spring, away from zero", code={"kind": "plain"}, channel=PACKETS)

    def ends_at(integral):
        keys = {"controller.integral": integral, "controller.gain": gain}
        return treeloop.simulate(scenario, keys, steps=800).x[-200:, 0].mean()

    assert ends_at(True) == pytest.approx(0.3, abs=0.002)
    assert abs(ends_at(False) - 0.3) > 0.01


@pytest.mark.parametrize("runs", [1, 5])
@pytest.mark.parametrize(
    ("keys", "how"),
    [
        ({"controller.pid": {"kp": -40, "kd": -6}}, "largest pole"),
        ({"plant.state_limit": 0.002}, "it diverges"),
        ({"plant.A": "[0 1; 0 -1]", "plant.x0": [2, 0], "plant.input_limit": 1e-3}, "not settle"),
        ({"controller.pid.kd": 60, "plant.input_limit": 20}, "largest pole"),
    ],
)
def test_a_loop_that_fails_on_a_perfect_link_says_that_first(keys, how, runs):
    text = headline(treeloop.simulate("pid", keys, runs=runs, steps=200, workers=1).summary)
    assert text.startswith("Fails on a perfect link")
    assert (how in text, "Penalty" in text) == (True, False)


@pytest.mark.parametrize("step", [290, 310, 395])
def test_a_late_load_that_the_loop_takes_up_is_no_failure(step):
    late = {"changes": [{"step": step, "load": 50}]}
    assert not treeloop.simulate("load-step", late, steps=400).summary["perfect_link_failures"]


def test_a_pilot_goes_as_far_as_a_class_can():
    Path("law.py").write_text(
        "class Scheduled:\n"
        "    def control(self, estimate, step):\n"
        "        return -([0.9] * 100)[step] * estimate\n"
    )
    plant = {"A": 1.1, "B": 1, "C": 1, "process_noise": {"std": 0.01}, "actual": {"load": 0.5}}
    plant |= {"measurement_noise": {"std": 0.01}}
    scenario = treeloop.build(plant=plant, controller={"class": "law.py:Scheduled"})
    assert treeloop.simulate(scenario, steps=50).scenario.controller.model_error == (0.17,)


def test_a_pid_of_the_wrong_sign_is_warned_of_before_the_run(cli):
    code, text, _ = cli("simulate", "pid", "--set=controller.pid={kp=-40, kd=-6}")
    assert (code, "Change its sign" in text) == (3, True)


@pytest.mark.slow
def test_compare_says_if_its_runs_end_before_a_change(caplog):
    caplog.set_level("WARNING", "treeloop")
    treeloop.compare("scalar", {"changes": [{"step": 30, "load": 1}]}, runs=2, steps=20, workers=1)
    assert "runs of 20 steps end before the change at step 30" in caplog.text


def test_design_only_simulates_a_law_that_it_has_no_formula_for(cli):
    judged = treeloop.design("pid")
    assert (judged.chosen.predicted_penalty, judged.stabilizable) == (None, False)
    assert 1.05 < judged.simulated_penalty < 1.15
    assert "unknown for controller.pid" in cli("design", "pid", "--details")[1]


@pytest.mark.parametrize(("sensors", "helps"), [([1, 0], True), (np.eye(2), False)])
def test_errors_are_kept_only_where_a_run_shows_that_they_help(sensors, helps):
    Path("slack.py").write_text(
        "import numpy as np\n"
        "class Slack:\n"
        "    def advance(self, x, u):\n"
        "        force = np.sign(u[0]) * max(abs(u[0]) - 1, 0)\n"
        "        return np.array([[1.02, 0.05], [0.8, 1.02]]) @ x + [0, 0.05 * force]\n"
    )
    plant = {"A": "[1.02 0.05; 0.8 1.02]", "B": [0, 0.05], "C": sensors, "class": "slack.py:Slack"}
    plant |= {"process_noise": {"std": 1e-3}, "measurement_noise": {"std": 1e-2}}
    scenario = treeloop.build(plant=plant, code={"kind": "plain"}, channel={"kind": "packet"})
    derived, without, ample = (
        treeloop.simulate(scenario, {"controller.model_error": each}, steps=2000)
        for each in (None, 0, [0, 0.017])
    )
    assert any(derived.scenario.controller.model_error) == helps
    assert (without.summary["weighted_cost"] > 1.1 * ample.summary["weighted_cost"]) == helps
