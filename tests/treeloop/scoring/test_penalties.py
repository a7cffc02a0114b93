"""The penalty and its floor say what the link costs, and nothing else."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.words import cautions, headline
from treeloop.scoring.excursion import Excursion

PLANT = {"A": "[1.1 0.3; 0 0.7]", "B": [0, 1], "C": [1, 0]}
PLANT |= {"process_noise": {"std": 0.01}, "measurement_noise": {"std": 0.01}}
MOVE = [{"step": 40, "setpoint": [30, -10]}]
FLOATS = {"kind": "plain", "sends": "estimate", "float_bits": 64}
SILENT = {"plant.process_noise": {"kind": "none"}, "plant.measurement_noise": {"kind": "none"}}


@pytest.mark.parametrize("moving", [{"changes": MOVE}, {"plant.x0": [20, 0]}])
def test_the_regulation_penalty_is_the_penalty_of_the_same_loop_at_rest(moving):
    scenario = treeloop.build(plant=PLANT, channel={"kind": "packet", "delay": 4}, code=FLOATS)
    resting, moved = (treeloop.simulate(scenario, keys, steps=200).summary for keys in ({}, moving))
    assert resting["regulation_penalty"] == resting["penalty"] > 2 > 1.05 > moved["penalty"]
    for key in ("penalty", "floor"):
        assert moved[f"regulation_{key}"] == pytest.approx(resting[key], rel=1e-6)
    said = "After a step" if "changes" in moving else f"Regulation penalty {resting['penalty']:.4g}"
    assert said in headline(moved)
    assert "Regulation" not in headline(resting)


def test_the_undisturbed_path_has_the_true_plant_but_no_push_and_no_load():
    plant = PLANT | {"actual": {"B": [0, 0.8], "load": 0.2}}
    changes = [*MOVE, {"step": 90, "push": [2, 0]}]
    tables = {"code": {"kind": "plain", "float_bits": 64}, "changes": changes, "steps": 200}
    tables["controller"] = {"system": {"num": [0.5, -0.35], "den": [1, 0]}, "estimator": "hold"}
    scenario = treeloop.build(plant=plant, channel={"kind": "packet", "p": 0.2}, **tables)
    wired = {"channel.p": 0}
    lossy, perfect = (treeloop.simulate(scenario, keys) for keys in ({}, wired))
    path = treeloop.simulate(
        scenario, wired | SILENT | {"changes": MOVE, "plant.actual.load": None}
    )
    own, reference = (np.hstack([each.x - path.x, each.u - path.u]) for each in (lossy, perfect))
    expected = (own**2).sum() / (reference**2).sum()
    assert lossy.summary["regulation_penalty"] == pytest.approx(expected, rel=1e-6)
    assert expected > 1.1


@pytest.mark.parametrize("command", [{"delay": 4}, {"loss": 0.4}, {"outages": [[0, 6], [38, 6]]}])
@pytest.mark.parametrize("moving", [{"changes": MOVE}, {"plant.x0": [5, 0]}])
def test_the_floor_waits_for_commands_as_the_best_scheme_must(command, moving):
    scenario = treeloop.build(
        plant=PLANT, channel={"kind": "perfect"}, command=command, code=FLOATS
    )
    summary = treeloop.simulate(scenario, moving, runs=8, steps=80, workers=1).summary
    assert summary["floor"] == pytest.approx(summary["penalty"], rel=1e-6)
    assert summary["floor"] > 1.01


def test_a_penalty_that_compares_estimators_says_so_in_the_headline():
    plant = {
        "A": 1,
        "B": 1,
        "C": 1,
        "process_noise": {"std": 1e-3},
        "measurement_noise": {"std": 0.2},
    }
    scheme = {"code": {"n": 20, "k": 8}, "quantizer": {"bin_width": 0.2}}
    tables = {"controller": {"estimator": "hypercuboid"}, "changes": [{"step": 30, "push": [5]}]}
    summary = treeloop.simulate(treeloop.build(plant=plant, **scheme, **tables)).summary
    assert summary["penalty"] < 0.2 < summary["floor"]
    assert "below the floor: mostly a difference of estimators" in headline(summary)


def test_each_penalty_below_its_floor_is_explained_and_no_other():
    runs = [treeloop.simulate("template", steps=30, seed=seed).summary for seed in range(12)]
    below = [each["penalty"] < 0.999 * each["floor"] for each in runs]
    assert 0 < sum(below) < 12
    assert ["only in the mean" in " ".join(cautions(each)) for each in runs] == below


def test_a_run_says_at_which_step_it_came_back():
    result = treeloop.simulate("three-state-best", {"channel.outages": [[20, 12]]}, steps=300)
    back = result.summary["came_back_step"]
    distances = np.abs(result.x).max(axis=1)
    assert distances.argmax() < back < 100
    assert distances[back] < distances[distances.argmax() : back].min()
    assert f"came back by step {back}." in headline(result.summary)


@pytest.mark.parametrize("block", [1, 3, 100])
def test_the_step_of_the_return_does_not_depend_on_how_the_rows_are_cut(block):
    distances = np.array([1, 500, 0.5, 900, 40, 60, 3, 1.5, 2, 0.1])
    excursion = Excursion()
    for first in range(0, len(distances), block):
        steps = np.arange(len(distances))[first : first + block]
        excursion.add(steps.astype(float), distances[steps])
    excursion.add_perfect(np.array([2.0]))
    figures = excursion.figures(diverged=False)
    assert (figures["runaway_step"], figures["came_back_step"]) == (1, 7)


def test_the_other_costs_are_printed_only_on_request(cli):
    short, long = (
        cli("simulate", "template", "--steps=50", *more)[1] for more in ([], ["--details"])
    )
    headline = next(line for line in short.splitlines() if line.startswith("template:"))
    assert "No divergence" in headline and "Penalty" in headline and "floor" in headline
    for row in ("Weighted cost", "Perfect link, LQG"):
        assert row in long and row not in short


def test_a_law_that_fails_only_without_noise_loses_only_the_regulation_penalty():
    Path("law.py").write_text(
        "class Law:\n"
        "    def control(self, estimate, step):\n"
        "        x = float(estimate[0])\n"
        "        return -x * x / abs(x) * (1 if x > 0 else -1)\n"
    )
    plant = {"A": 1.1, "B": 1, "C": 1, "x0_bound": 1}
    tables = {"code": {"kind": "plain"}, "channel": {"kind": "perfect"}}
    result = treeloop.simulate(
        treeloop.build(plant=plant, controller={"class": "law.py:Law"}, **tables)
    )
    assert (result.penalty, result.summary["regulation_penalty"]) == (pytest.approx(1), None)


def test_a_loop_that_slowly_grows_on_a_perfect_link_too_is_said_to_fail():
    plant = {"A": 1.0, "B": 1, "C": 1, "actual": {"A": 1.13}}
    tables = {
        "controller": {"gain": 0.1},
        "code": {"kind": "plain"},
        "channel": {"kind": "perfect"},
    }
    summary = treeloop.simulate(treeloop.build(plant=plant, **tables), steps=500).summary
    assert (summary["diverged"], summary["perfect_link_failures"]) == (1, 1)
