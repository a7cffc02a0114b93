"""The source prior never does worse than the plain filter, however little its list holds."""

import pytest

import treeloop
from tests.support.own_loops import straying_loops

NOISE = {"process_noise": {"std": 0.01}, "measurement_noise": {"std": 0.01}}
STIFF = {"A": "[1 0 0; 6 0.2 0.3; 0 0.3 0.8]", "B": [0.1, 0.5, 0], "C": "[1 0 0; 0 1 0]"} | NOISE
PUSHES = [{"step": step, "push": [20, 0, 0]} for step in (100, 300)]
CASES = {
    "two outputs in a packet": {"channel": {"kind": "packet", "p": 0.12}},
    "pushes": {"channel": {"kind": "packet", "p": 0.2, "packet_bits": 4}, "changes": PUSHES},
}


def planned(case):
    tables = {"code": {"n": 18, "k": 12}, "controller": {"estimator": "source-aided"}}
    scenario = treeloop.build(plant=STIFF, **tables, **CASES[case])
    return treeloop.simulate(scenario, steps=1).scenario


def study(scenario, **keys):
    overrides = {f"controller.{key}": value for key, value in keys.items()}
    return treeloop.simulate(scenario, overrides, steps=500, runs=40, workers=1).summary


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("size", [4, 256])
def test_a_list_that_loses_the_true_path_knows_it_and_does_no_harm(case, size):
    scenario = planned(case)
    plain, listed = study(scenario, estimator="kalman"), study(scenario, list_size=size)
    assert listed["penalty"] < 1.02 * plain["penalty"]
    assert listed["paths_lost"] > 0


@pytest.mark.slow
def test_where_no_step_arrives_whole_the_list_does_not_give_way_to_a_blind_filter():
    """Here the plain filter lets the state grow until the model's error makes the bins escape."""
    link = {"channel": {"kind": "bec", "p": 0.3}}
    scenario = straying_loops()["cart and pendulum, 50 Hz"]
    summary = treeloop.simulate(scenario, link, steps=1500, runs=60, workers=1).summary
    assert (summary["estimator"], summary["escapes"]) == ("source-aided", 0)
    assert summary["penalty"] < 1.05
