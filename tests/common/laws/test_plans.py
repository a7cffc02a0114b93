"""A law's class that returns its whole plan."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support import own_classes
from tests.treeloop.simulation.test_kernel import assert_equal_runs

MPC = Path(__file__).parents[3] / "examples" / "mpc.toml"
A, B, K = [[1.1, 0.2], [0.0, 0.9]], [[0.0, 0.3], [1.0, 0.0]], [[0.1, 0.5], [1.5, 0.2]]


def loop(keys, steps=200):
    tables = {
        "plant": {"A": A, "B": B, "C": np.eye(2)},
        "code": {"kind": "plain", "float_bits": 64},
    }
    tables |= {"controller": {"gain": K, "horizon": 6, "setpoint": [1, 2]}}
    links = {"channel": {"kind": "packet"}, "command": {"loss": 0.4, "burst": 3}}
    return treeloop.load(treeloop.build(**tables, **links), keys, steps=steps)


def planner(rows):
    options = {"A": A, "B": B, "K": K, "rows": rows}
    return {"controller.class": f"{own_classes.__name__}:Planner", "controller.options": options}


@pytest.mark.parametrize("keys", [{}, {"command.delay": 2, "plant.input_delay": 1}])
def test_a_plan_that_is_the_gains_prediction_gives_the_gains_run(keys):
    expected = treeloop.simulate(loop(keys))
    np.testing.assert_allclose(treeloop.simulate(loop(keys | planner(9))).u, expected.u, atol=1e-9)
    assert expected["command_age"].max() == 6


def test_after_a_short_plan_the_resting_input_acts():
    result = treeloop.simulate(loop(planner(2)))
    resting = np.linalg.solve(B, (np.eye(2) - A) @ [1, 2])
    is_resting = np.isclose(result.u, resting).all(axis=1)
    np.testing.assert_array_equal(is_resting, ~np.isin(result["command_age"], (0, 1)))
    assert (result["command_age"] > 1).any()


@pytest.mark.parametrize("is_a_study", [False, True])
def test_each_loop_calls_it_once_a_step(is_a_study):
    own_classes.PLANNERS.clear()
    if is_a_study:
        treeloop.sweep(loop(planner(7)), codes=1, runs=1, workers=1)
    else:
        treeloop.simulate(loop(planner(7)))
    loops = [each.steps for each in own_classes.PLANNERS if len(each.steps) > 1]
    assert loops == [list(range(200))] * 4, "its own, the floor, and the perfect link twice"


def test_the_kernel_equals_the_engine(monkeypatch):
    assert assert_equal_runs(monkeypatch, loop(planner(4) | {"command.jitter": 1}, 80), 2)[1] == 0


@pytest.mark.parametrize("value", [[1, 2], [[1, 2, 3]], [], [[1, 2], [3]], "up", 3])
def test_a_plan_of_the_wrong_shape_is_bad_input(cli, value):
    keys = {"controller.class": f"{own_classes.__file__}:Returns"}
    treeloop.save(loop(keys | {"controller.options": {"value": value}}), "loop.toml")
    code, _, error = cli("simulate", "loop.toml", "--out=run")
    assert code == 2 and "controller.class: plan() must return a row for each step" in error
    assert not Path("run").exists()


def test_the_example_keeps_its_limits_through_lost_commands_without_the_actuators_help():
    pytest.importorskip("osqp")
    result = treeloop.simulate(MPC, {"plant.input_limit": None})
    predicted = result.u[result["command_age"] > 0]
    assert result.summary["outcome"] == "holds"
    assert np.abs(result.u).max() <= 4
    assert np.isclose(np.abs(predicted), 4).sum() >= 3
