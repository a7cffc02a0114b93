"""`[[require]]`: which runs miss it, what that makes of the outcome, and who heeds it."""

import json
import math
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

import treeloop
from tests.support import fine_grid
from tests.support.margin_loops import (
    LIMITED,
    PERFECT,
    ROBOT_PID,
    STEP,
    VESSEL,
    VESSEL_PI,
    log,
    lossy,
)
from tests.treeloop.simulation.test_kernel import assert_equal_runs
from tests.treeloop.studies.test_advice import flowing

BELOW = {"signal": "pressure", "range": [-math.inf, 1.7]}


def vessel(*require, channel=None, **tables):
    tables = {"plant": VESSEL, "controller": VESSEL_PI, "changes": STEP, "steps": 300} | tables
    return treeloop.build(**tables, channel=channel or lossy(0.2, burst=6), require=list(require))


def saved(scenario):
    treeloop.save(scenario, "mine.toml")
    return "mine.toml"


@pytest.mark.parametrize(
    ("keys", "misses"),
    [
        ({"range": [-1, 1.6]}, lambda y: y.max() > 1.6),
        ({"range": [1.4, math.inf], "from_s": 2.1}, lambda y: y[105:].min() < 1.4),
        ({"range": [-1, 1.45], "until_s": 2.2}, lambda y: y[:110].max() > 1.45),
        ({"overshoot": 0.08}, lambda y: y.max() > 1.08 * 1.5),
        ({"settling_s": 2.2}, lambda y: (abs(y[50 + 110 :] - 1.5) >= 0.03).any()),
        ({"range": [-1, 1.6], "settling_s": 2.2}, lambda y: y.max() > 1.6 or y[160:].max() > 1.53),
    ],
    ids=["range", "from a time on", "until one", "overshoot", "settling", "either"],
)
def test_the_runs_that_miss_it_are_those_whose_steps_do(keys, misses):
    study = treeloop.simulate(vessel({"signal": "pressure", **keys}), runs=20)
    frame, (found,) = study.to_frame(), study.summary["requirements"]
    runs = (treeloop.simulate(study.scenario, seed=seed) for seed in frame["seed"])
    expected = [bool(misses(run["pressure"])) for run in runs]
    assert list(frame["missed_1"]) == expected and 0 < sum(expected) < 20
    assert (found["missed"], found["runs"]) == (sum(expected), 20)
    assert found["interval"] == pytest.approx(binomtest(sum(expected), 20).proportion_ci())


def test_an_rms_counts_from_its_time_on():
    require = {"signal": "u1", "rms": 1, "from_s": 3}
    result = treeloop.simulate(vessel(require, plant=VESSEL | {"input_delay_s": 0}))
    ((limit,),) = (each["limits"] for each in result.summary["requirements"])
    assert limit["worst"] == pytest.approx(np.sqrt(np.mean((result.u[150:] - 0.75) ** 2)))


@pytest.mark.parametrize("channel", [lossy(0.2, delay_s=0.005), lossy(0.2, jitter_s=0.05)])
def test_the_kernel_judges_as_the_engine_does(monkeypatch, channel):
    require = [
        {"signal": name, "rms": 0.1, "overshoot": 0.1, "from_s": 1.3, "until_s": 5}
        for name in ("pressure", "u1")
    ]
    changes = [*STEP, {"step": 200, "setpoint": 1}, {"step": 280, "load": 0.1}]
    assert_equal_runs(monkeypatch, vessel(*require, channel=channel, changes=changes), 3)


@pytest.mark.parametrize(
    ("highest", "runs", "met", "outcome"),
    [
        (1.6, 100, False, "misses a requirement"),
        (9.0, 100, None, "holds"),
        (9.0, 367, None, "holds"),
        (9.0, 368, True, "holds"),
    ],
)
def test_a_requirement_is_met_only_if_the_runs_show_it(cli, highest, runs, met, outcome):
    scenario = vessel({"signal": "pressure", "range": [-1, highest]})
    summary = treeloop.simulate(scenario, runs=runs).summary
    assert (summary["requirements"][0]["met"], summary["outcome"]) == (met, outcome)
    out = flowing(cli("simulate", saved(scenario), f"--runs={runs}")[1])
    assert ("cannot tell" in out) == (met is None) == ("takes at least 368 runs" in out)


def test_a_lost_plant_misses_every_requirement_and_decides_the_outcome():
    tables = {"plant": LIMITED, "controller": ROBOT_PID, "channel": lossy(0.9), "steps": 500}
    require = {"signal": "u1", "range": [-9, 9], "from_s": 9}
    for runs in (1, 20):
        summary = treeloop.simulate(treeloop.build(**tables, require=require), runs=runs).summary
        assert (summary["outcome"], summary["requirements"][0]["missed"]) == (
            "loses the plant",
            runs,
        )


def test_a_single_run_that_misses_one_exits_with_3_and_a_study_names_it(cli):
    code, out, _ = cli("simulate", saved(vessel(BELOW)), "--runs=50", "--out=study")
    command = re.search(r"The worst run: treeloop (.*)", out)[1]
    assert code == 0 and "Misses a requirement: pressure passes 1.7 bar in" in flowing(out)
    assert cli(*shlex.split(command))[0] == 3
    assert cli("simulate", "mine.toml", "--set=channel.kind=perfect")[0] == 0


@pytest.mark.parametrize(
    "study",
    [
        lambda scenario: treeloop.simulate(scenario, runs="auto").summary,
        lambda scenario: treeloop.design(scenario).to_dict(),
        lambda scenario: treeloop.compare(scenario, {"code.n": 32}, workers=1)[-1],
        lambda scenario: treeloop.sweep(scenario, {"channel.p": [0.1]}, workers=1).points[0],
    ],
    ids=["simulate", "design", "compare", "sweep"],
)
@pytest.mark.slow
def test_without_a_number_of_runs_there_are_enough_to_decide(study):
    (found,) = study(vessel(BELOW | {"chance": 0.015}, channel=lossy(0.1)))["requirements"]
    assert (found["met"], found["runs"]) == (True, 245)


def test_a_chance_that_the_bound_on_runs_cannot_show_stays_open():
    summary = treeloop.simulate(vessel(BELOW | {"chance": 1e-6}, channel=lossy(0.1)), runs="auto")
    (found,) = summary.summary["requirements"]
    assert (found["met"], found["runs"]) == (None, 60 * 30_000 // 300)


def test_a_sweep_ranks_by_falls_then_by_requirements_then_by_cost_and_resumes(monkeypatch):
    scenario = vessel({"signal": "pressure", "overshoot": 0.1, "chance": 0.2}, channel=lossy(0.1))
    gains = {"controller.pid.kp": [0.3, 0.6, 0.9, 9]}
    settings = {"plant.state_limit": 3, "plant.input_range": None, "controller.R": 1e-6}
    points = treeloop.sweep(scenario, gains, settings, out="swept", workers=1).points
    monkeypatch.setattr("treeloop.simulation.batch.score_chunk", None)
    again = treeloop.sweep(scenario, gains, settings, out="swept", workers=1).points
    assert [each["rank"] for each in points] == [2, 1, 3, 4] == [each["rank"] for each in again]
    assert points[2]["weighted_cost"] < points[1]["weighted_cost"] < points[0]["weighted_cost"]
    assert "most_missed" in Path("swept/points.csv").read_text()


def test_a_sweep_can_vary_a_limit_that_has_one_end():
    ranges = {"require.range": [[-math.inf, 1.4], [-math.inf, 3]]}
    points = treeloop.sweep(vessel(BELOW), ranges, codes=3, runs=1, out="swept", workers=1).points
    assert [each["requirements"][0]["missed"] for each in points] == [3, 0]
    assert treeloop.read_study("swept").points == points


def test_longer_runs_do_not_dilute_an_rms():
    scenario = vessel({"signal": "pressure", "rms": 0.25})
    answers = (
        treeloop.simulate(scenario, runs=20).summary,
        treeloop.design(scenario, runs=20).to_dict(),
    )
    short, long = (each["requirements"][0]["limits"][0] for each in answers)
    assert long == pytest.approx(short) and short["missed"] == 20
    assert treeloop.margins(scenario, runs=20).outcome == "misses a requirement"


def test_an_overshoot_is_not_judged_before_the_signal_has_risen(cli):
    early = saved(vessel({"signal": "pressure", "overshoot": 0.01}, steps=60))
    (found,) = treeloop.simulate(early, runs=400).summary["requirements"]
    assert (found["met"], found["runs"]) == (None, 0)
    assert cli("simulate", early)[0] == 3


def test_a_stable_plant_whose_run_ends_within_a_burst_has_not_grown():
    tables = {
        "plant": VESSEL | {"input_range": None},
        "controller": {"pid": {"kp": 0.9, "ti": 0.8}},
    }
    scenario = vessel(**tables, channel=PERFECT, command={"loss": 0.3, "burst": 150}, steps=400)
    summary = treeloop.simulate(scenario, runs=2000).summary
    assert summary["signals"]["pressure"]["peak"]["worst"] > 5
    assert summary["outcome"] == "holds"


def test_design_prefers_a_scheme_that_meets_it_and_blames_the_law_if_none_can(cli):
    require = {"signal": "pressure", "overshoot": 0.08, "chance": 0.1}
    answer = treeloop.design(vessel(require, channel=lossy(0.3, burst=10)))
    assert answer.outcome == "misses a requirement"
    assert answer.candidates[0].simulated["requirements"][0]["met"]
    hopeless = saved(vessel(require | {"overshoot": 0.001}))
    assert json.loads(cli("design", hopeless, "--json")[1])["limited_by"] == "requirement"


@pytest.mark.parametrize(
    ("require", "said"),
    [
        ({"signal": "presure", "rms": 1}, "require.signal: .*They are: pressure, u1"),
        ({"rms": 1}, "require.signal: missing$"),
        ({"signal": "pressure"}, "require: asks nothing"),
        ({"signal": "pressure", "range": [2, 2]}, "require.range: is empty"),
        ({"signal": "pressure", "range": [math.nan, 2]}, "require.range: is empty"),
        ({"signal": "pressure", "range": [2]}, "require.range: give"),
        ({"signal": "pressure", "rms": 1, "chance": 1}, "require.chance"),
        ({"signal": "pressure", "overshoot": 5}, "require.overshoot: .* For 5%, write 0.05"),
        ({"signal": "pressure", "settling": 1}, "Did you mean require.settling_s"),
        ({"signal": "pressure", "rms": 1, "from_s": 6}, "require.from_s: the run ends after 6 s"),
        ({"signal": "pressure", "rms": 1, "from_s": 2, "until_s": 2}, "require.from_s: no sample"),
        ({"signal": "pressure", "settling_s": 5}, "require.settling_s: .* ends after only 5 s"),
    ],
)
def test_a_requirement_that_makes_no_sense_is_refused_by_its_key(require, said):
    with pytest.raises(treeloop.InputError, match=said):
        treeloop.simulate(vessel(require))


def test_overshoot_needs_a_step_of_that_signal_within_the_run(cli):
    overshoot = {"signal": "pressure", "overshoot": 0.1}
    moved = {"plant": LIMITED | {"input_limit": 9}, "controller": ROBOT_PID}
    moved["changes"] = [{"step": 5, "setpoint": [0.1, 0]}]
    for scenario in (
        vessel(overshoot, changes=[]),
        vessel(overshoot, steps=50),
        vessel(overshoot | {"signal": "rate"}, **moved),
    ):
        code, _, error = cli("simulate", saved(scenario))
        assert code == 2 and "require.overshoot: " in error


def test_a_requirement_needs_both_noises_and_can_be_added_to_a_saved_scenario():
    with pytest.raises(treeloop.InputError, match=r"process_noise: missing.*beside a requirement"):
        treeloop.build(plant={"A": 2, "B": 1, "C": 1}, require={"signal": "x1", "rms": 1})
    with Path(saved(vessel())).open("a") as file:
        file.write('[[require]]\nsignal = "pressure"\nrange = [-inf, 1.7]\n')
    assert (
        treeloop.load(saved(treeloop.load("mine.toml")), {"seed": 1}).require
        == vessel(BELOW).require
    )


@pytest.mark.slow
def test_the_share_over_a_log_is_that_of_independent_firmware():
    """The log's delays lie on the firmware's grid. That starts at each seventh place of it."""
    rng, steps = np.random.default_rng(3), 150
    lost, points = np.arange(600) % 150 < 25, rng.integers(20, 160, 600)
    table = treeloop.trace(lost=lost, delay_s=0.02 * points / fine_grid.POINTS)
    plant = VESSEL | {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
    scenario = vessel(BELOW, channel=table, plant=plant, steps=steps, command=table)
    A, B = np.array([[-1.25, 1.25], [0, -1 / 0.15]]), np.array([[0], [2 / 0.15]])

    def passes(start):
        delays, integral = np.roll(np.where(lost, np.nan, points), -start)[:steps], [0.0]

        def law(y, step):
            error = 1.5 * (step >= 50) - y
            integral[0] += 0.75 * 0.02 * error
            return np.clip(0.6 * error + integral[0], 0, 2.2)

        x, _ = fine_grid.firmware_run(A, B, [0, 0], 0.02, law, delays, delays, dead=650)
        return x[:, 0].max() > 1.7

    share = np.mean([passes(start) for start in range(0, 600, 7)])
    (found,) = treeloop.simulate(scenario, runs=2000).summary["requirements"]
    assert 0.1 < share < 0.5
    assert found["missed"] / 2000 == pytest.approx(share, abs=0.03)


def test_added_loss_comes_on_top_of_a_log(monkeypatch):
    channel = log(0.02) | {"added_loss": 0.25}
    scenario = vessel(channel=channel, command=channel)
    logged = 1 - treeloop.simulate(vessel(channel=log(0.02)), runs=50).summary["damaged_share"]
    found = treeloop.simulate(scenario, runs=50).summary["damaged_share"]
    assert 1 - found == pytest.approx(0.75 * logged, abs=0.01)
    assert_equal_runs(monkeypatch, scenario, 3)
