"""What `design` says, held to closed forms and to simulation."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.proofs import verdict_of
from tests.support.random_scenarios import random_scenario
from treeloop.common.planning.blueprint import resolve
from treeloop.common.planning.sizing import plant_analysis
from treeloop.simulation.kernel.support import unsupported
from treeloop.studies.design.evaluator import SchemeEvaluator

LQR = {"controller.gain": "lqr"}
FREE = LQR | {"controller.estimator": None, "code.k": None}
PACKETS = {"channel.kind": "packet", "channel.p": 0.1}
BURSTS = {"channel.kind": "gilbert-elliott", "channel.p": 0.02, "channel.burst": 1.5}
ZOOMING = {"controller.estimator": "kalman", "quantizer.kind": "zooming", "code.k": 6}
GAUSSIAN = {"plant.process_noise.kind": "gaussian"}
PUSH = {"changes": [{"step": 20, "push": [50, 0, 0]}]}
SLOW_ON_FLIPS = {"plant.A": 1.02, "channel.kind": "bsc", "channel.p": 0.01, "code.n": 15}
CROWDED = {"channel.kind": "packet", "channel.p": 0.72, "code.n": 128, "code.k": 32}


def assessed(name, overrides):
    scenario = treeloop.load(name, overrides)
    return SchemeEvaluator(scenario).assess(resolve(scenario))


@pytest.mark.parametrize(
    ("name", "overrides", "verdict", "reason"),
    [
        ("three-state", {}, "guaranteed", "mean square"),
        ("three-state", {"code.k": 7}, "guaranteed", "mean square"),
        ("three-state", {"channel.delay": 3}, "guaranteed", "mean square"),
        ("three-state", {"channel.kind": "perfect"}, "guaranteed", "mean square"),
        ("three-state", {"channel.outages": [[10, 5]]}, "guaranteed", "mean square"),
        ("three-state", {"command.loss": 0.05}, "guaranteed", "mean square"),
        ("three-state", {"channel.header": "lost"}, "guaranteed", "mean square"),
        ("three-state", ZOOMING | PUSH, "guaranteed", "mean square"),
        ("three-state-bsc", {}, "guaranteed", "mean square"),
        ("three-state-bursty", {}, "guaranteed", "mean square"),
        ("scalar", {"plant.A": 0.5, "channel.outages": [[5, 5000]]}, "guaranteed", "mean square"),
        ("three-state", {"code.k": 8}, "not guaranteed", "exponent"),
        ("three-state", {"changes": [{"step": 10, "p": 0.6}]}, "not guaranteed", "exponent"),
        (
            "three-state",
            {"code.k": 2, "controller.estimator": "ellipsoid"},
            "not guaranteed",
            "few",
        ),
        ("three-state", {"feedback.max_memory": 3}, "not guaranteed", "max_memory"),
        ("three-state", {"channel.outages": [[10, 22]]}, "not guaranteed", "outage"),
        (
            "three-state",
            {"channel.outages": [[9, 8], [18, 8], [27, 8]]},
            "not guaranteed",
            "outage",
        ),
        ("three-state", {"channel.delay": 40}, "not guaranteed", "delay"),
        ("three-state", {"plant.input_delay": 40}, "not guaranteed", "delay"),
        ("three-state", {"plant.state_limit": 100}, "not guaranteed", "state_limit"),
        ("three-state", {"plant.input_limit": 5}, "not guaranteed", "limited input"),
        ("three-state", GAUSSIAN, "not guaranteed", "overruns the modulo"),
        ("three-state", GAUSSIAN | ZOOMING, "not guaranteed", "zooming recovers"),
        ("three-state", PUSH, "not guaranteed", "push"),
        (
            "three-state",
            {"command.loss": 0.2, "controller.horizon": 1},
            "not guaranteed",
            "horizon",
        ),
        (
            "three-state",
            {"command.loss": 0.1, "channel.header": "lost"},
            "not guaranteed",
            "header",
        ),
        ("three-state-trace", {}, "not guaranteed", "only a sample"),
        ("three-state-bsc", {"channel.outages": [[20, 20]]}, "not guaranteed", "outage"),
        (
            "three-state-bsc",
            {"controller.list_size": 1, "controller.search_budget": 2},
            "not guaranteed",
            "list_size",
        ),
        (
            "three-state-bsc",
            {"channel.p": 0.07, "code.n": 60, "code.k": 20},
            "not guaranteed",
            "list decoder",
        ),
        ("scalar", SLOW_ON_FLIPS | {"channel.outages": [[20, 70]]}, "not guaranteed", "outage"),
        ("scalar", CROWDED | {"plant.A": 1.001}, "not guaranteed", "decoder"),
        ("three-state", {"channel.p": 0.95}, "impossible", "carries 0.75"),
        ("three-state", PACKETS | {"channel.p": 0.3}, "impossible", "= 1.2,"),
        ("three-state", BURSTS, "impossible", "= 1.33,"),
        ("three-state", {"command.loss": 0.3}, "impossible", "commands"),
    ],
)
def test_each_limit_has_its_verdict_and_its_own_words(blueprint, name, overrides, verdict, reason):
    judged = verdict_of(blueprint(name, overrides))
    assert (judged.verdict, reason in judged.reason) == (verdict, True), judged.reason


def test_bursts_are_impossible_from_where_a_loss_follows_a_loss_one_time_in_four(blueprint):
    def verdict(burst):
        return verdict_of(blueprint("three-state", BURSTS | {"channel.burst": burst})).verdict

    assert (verdict(4 / 3 - 0.01), verdict(4 / 3 + 0.01)) == ("not guaranteed", "impossible")


def test_a_link_that_is_scheduled_to_recover_is_not_impossible(blueprint):
    mended = {"channel.p": 0.95, "changes": [{"step": 3, "p": 0.1}]}
    assert verdict_of(blueprint("three-state", mended)).verdict == "not guaranteed"


def test_a_log_is_judged_by_its_own_bursts_and_not_by_its_mean_loss():
    def judged(flags):
        Path("log.csv").write_text("lost\n" + "\n".join(map(str, flags)))
        return assessed("three-state", FREE | {"channel": {"kind": "trace", "file": "log.csv"}})

    spread, bunched = judged(([0] * 19 + [1]) * 40), judged([0] * 380 + [1] * 40 + [0] * 380)
    assert "survives its worst burst, of 1 " in spread.option.reason
    assert 1.1 < spread.option.predicted_penalty < 1.3
    assert "worst burst of 40 steps is more" in bunched.option.reason
    assert not bunched.option.mean_is_finite


def test_too_few_bits_for_a_tree_code_are_not_impossible_without_one():
    design = treeloop.design("scalar", {"code.n": 2, "code.k": None, "channel.kind": "perfect"})
    assert design.chosen.verdict == "not guaranteed"
    assert design.recommendation.code.kind == "uncoded"
    summary = treeloop.simulate(design.recommendation, steps=300).summary
    assert (summary["diverged"], summary["runaways"]) == (0, 0)


def test_a_given_k_below_the_data_rate_is_impossible_and_another_is_recommended():
    design = treeloop.design("three-state", {"code.k": 1})
    assert (design.chosen.verdict, design.predicted_penalty) == ("impossible", None)
    assert design.candidates[0].option.verdict == "guaranteed"


def test_nothing_is_impossible_about_an_unstable_mode_that_no_noise_reaches(blueprint):
    noise = {"bound": [0, 1]}
    plant = {"A": np.diag([2, 0.5]), "B": np.eye(2), "C": [1, 1], "process_noise": noise}
    plant["measurement_noise"] = {"bound": 2.5}
    scenario = treeloop.build(plant=plant, channel={"kind": "packet", "p": 0.3})
    assert verdict_of(blueprint(scenario)).verdict == "not guaranteed"
    assert verdict_of(blueprint(scenario, {"plant.process_noise.bound": 1})).verdict == "impossible"


@pytest.mark.parametrize("name", ["cart-stick", "three-state-bursty"])
def test_the_worst_guaranteed_channel_is_the_edge_of_the_guarantee(name):
    judged = assessed(name, {})
    worst = judged.guarantee.worst_p()
    below, above = (
        assessed(judged.blueprint.scenario, {"channel.p": worst + step}) for step in (-1e-4, 1e-4)
    )
    assert (below.guaranteed, above.guaranteed) == (True, False)


@pytest.mark.slow
def test_no_loss_rate_is_guaranteed_where_the_theory_does_not_hold():
    judged = treeloop.design("three-state", {"plant.input_limit": 5})
    assert (judged.stabilizable, judged.worst_p, judged.worst_p_any_k) == (False, None, None)


# Gupta, Spanos, Hassibi and Murray's bound for the three-state plant, worked out apart from ours.
FLOORS = [
    ({"channel.p": 0.05}, 1.184),
    ({"channel.p": 0.1}, 1.493),
    ({"channel.p": 0.2}, 3.974),
    ({"command.loss": 0.05}, 1.184),
    ({"command.loss": 0.1}, 1.493),
    ({"command.loss": 0.2}, 3.974),
    ({"channel.p": 0.05, "command.loss": 0.05}, 1.403),
    ({"channel.p": 0.1, "command.loss": 0.1}, 2.234),
    ({"channel.delay": 1}, 3.94),
    ({"channel.delay": 2}, 15.84),
]
ONE_PACKET = LQR | {"channel.kind": "packet", "channel.p": 0.0, "code.n": 64}


@pytest.mark.parametrize(("link", "floor"), FLOORS)
def test_the_predicted_floor_is_the_reference(link, floor):
    predicted = SchemeEvaluator(treeloop.load("three-state", ONE_PACKET | link)).floor(64).mean
    assert predicted == pytest.approx(floor, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "floor"), [FLOORS[i] for i in (0, 3, 6, 8, 9)])
def test_the_simulated_floor_is_the_reference_where_its_variance_is_finite(link, floor):
    study = treeloop.sweep("three-state", None, ONE_PACKET | link, codes=1, runs=100, steps=2000)
    assert study.points[0]["floor"] == pytest.approx(floor, rel=0.03)


@pytest.mark.slow
def test_an_infinite_mean_is_named_and_never_printed_as_a_number(cli):
    arguments = ["design", "three-state", "--set=channel.kind=packet", "--set=channel.p=0.1"]
    answer, text = json.loads(cli(*arguments, "--json")[1]), cli(*arguments, "--details")[1]
    assert not answer["mean_is_finite"]
    assert answer["predicted_floor"] <= answer["predicted_penalty"] < 5
    assert answer["recommendation"]["code"] == "uncoded"
    assert answer["recommendation"]["predicted_penalty"] < 1.05 * answer["predicted_floor"]
    assert "the mean is not finite" in text
    assert "Send the rounded measurement, with no code" in text


@pytest.mark.slow
def test_the_answer_comes_first_and_the_released_fields_stay(cli):
    code, text, _ = cli("design", "three-state", "--details")
    places = [
        "Simulated",
        "Outage",
        "Predicted penalty",
        "Floor",
        "Recommended",
        "The plant's poles",
        "nβ needed",
    ]
    assert (code, sorted(places, key=text.index)) == (0, places)
    assert ": guaranteed (" in text
    assert max(len(line) for line in text.splitlines() if "guaranteed" in line) <= 80
    answer = json.loads(cli("design", "three-state", "--json")[1])
    assert answer.keys() >= {
        *("format", "name", "estimator", "n", "k", "bits", "bin_width", "min_bits", "verdict"),
        *("required_exponent", "achievable_exponent", "reason", "stabilizable", "capacity"),
        *("worst_p", "worst_p_any_k", "notes", "recommendation", "search", "table"),
    }
    assert answer["recommendation"].keys() >= {"k", "code_seed"}
    penalties = {row["k"]: row["predicted_penalty"] for row in answer["table"]}
    assert min(penalties, key=lambda k: penalties[k] or math.inf) == 5, "as in the paper"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("three-state", ZOOMING | {"plant.state_limit": 1e4}),
        ("cart-stick-best", {"controller.estimator": "kalman", "plant.input_limit": 300}),
        ("scalar", {"plant.A": 1.05, "feedback.max_memory": 40}),
        ("three-state", FREE | {"code.kind": "uncoded", "channel.kind": "perfect", "code.n": 10}),
    ],
)
def test_the_longest_outage_is_survived_and_one_twice_as_long_is_not(name, overrides):
    answer = treeloop.design(name, overrides, runs=20)
    survived = int(answer.outage.largest)

    def lost(length):
        cut = {"channel.outages": [[200, length]]}
        scenario = treeloop.load(answer.blueprint.scenario, cut, steps=900 + 2 * length, seed=7)
        return treeloop.simulate(scenario, runs=5).summary["diverged"]

    assert lost(survived) == 0
    assert lost(2 * survived + 4) >= 3


@pytest.mark.slow
def test_the_ellipsoid_is_predicted_by_its_own_error_and_not_by_the_hypercuboids():
    noisy = {"plant.A": 1.1, "plant.measurement_noise.bound": 5, "channel.kind": "perfect"}
    box, ellipsoid = (noisy | {"controller.estimator": e} for e in ("hypercuboid", "ellipsoid"))
    predicted = assessed("scalar", ellipsoid).option.predicted_penalty
    simulated = treeloop.simulate("scalar", ellipsoid, steps=1500).summary["penalty"]
    assert predicted == pytest.approx(simulated, rel=0.1)
    assert assessed("scalar", box).option.predicted_penalty > 1.3 * predicted


def test_a_stable_plant_survives_any_outage():
    answer = treeloop.design("scalar", {"plant.A": 0.5}, runs=5).to_dict()
    assert (answer["longest_outage"], answer["outage_limited_by"]) == (None, None)


def test_a_large_plant_gets_its_design_without_a_canonical_form():
    plant_analysis.paper_sizer.cache_clear()
    A = np.diag(np.linspace(0.2, 1.05, 13))
    plant = {"A": A, "B": np.eye(13)[:, -3:], "C": np.eye(13)[-3:]}
    design = treeloop.design(treeloop.build(plant=plant, channel={"kind": "packet", "p": 0.05}))
    assert design.stabilizable
    assert {each.scenario.code.kind for each in design.candidates} == {"tree", "uncoded", "plain"}
    assert plant_analysis.paper_sizer.cache_info().misses == 0


@pytest.mark.slow
@pytest.mark.parametrize("by", ["distance", "cost"])
def test_the_recommendation_is_written_with_a_code_that_beats_the_average(cli, by):
    arguments = ["design", "three-state", "--set=code.k=1", "--search=30", f"--by={by}"]
    assert cli(*arguments, "--workers=1", "--write", "best.toml")[0] == 0
    assert treeloop.design("best.toml").stabilizable
    chosen, average = (
        treeloop.sweep(scenario, codes=codes, runs=2000 // codes, steps=100, workers=1).points[0]
        for scenario, codes in (("best.toml", 1), ("three-state", 200))
    )
    assert chosen["cost"] < average["cost"]
    assert cli(*arguments, "--write", "best.toml")[0] == 2, "an existing file is kept"


@pytest.mark.parametrize("overrides", [{}, PACKETS, FREE | {"code.n": None}, GAUSSIAN | FREE])
@pytest.mark.slow
def test_the_written_recommendation_is_the_scheme_that_was_predicted(overrides):
    best = treeloop.design("three-state", overrides).candidates[0]
    treeloop.save(best.scenario, "best.toml")
    assert assessed("best.toml", {"steps": best.simulated["steps"]}).option == best.option


@pytest.mark.slow
def test_the_prediction_holds_on_random_scenarios_that_are_guaranteed_and_at_rest():
    ratios = []
    for seed in range(130):
        try:
            judged = assessed(random_scenario(seed), {"changes": None, "plant.actual": None})
        except treeloop.InputError:
            continue
        if judged.guaranteed and not unsupported(judged.blueprint):
            runs = treeloop.simulate(judged.blueprint.scenario, runs=40, workers=1)
            ratios.append((judged.option.predicted_penalty or math.inf) / runs.penalty)
    assert np.sum(np.abs(np.array(ratios) - 1) <= 0.15) >= 0.85 * len(ratios) > 16
