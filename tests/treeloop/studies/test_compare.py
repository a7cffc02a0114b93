import csv
import json
from pathlib import Path

import numpy as np
import pytest

import treeloop
from treeloop.scoring.scores import FIGURES, Scores
from treeloop.scoring.summary import SchemeSummary
from treeloop.studies.choice.ranking import beats, may_be_dearer
from treeloop.wording.studies import conclusion


@pytest.mark.slow
def test_on_one_packet_a_step_uncoded_wins_and_reaches_the_floor(cli):
    link = ["--set=channel.kind=packet", "--set=channel.p=0.1"]
    code, text, _ = cli("compare", "three-state", *link, "--runs=30", "--steps=50", "--out=c")
    schemes = {s["scheme"]: s for s in json.loads(Path("c/summary.json").read_text())["schemes"]}
    best = schemes["uncoded"]
    assert (code, best["best"], best["diverged"]) == (0, True, 0)
    assert best["penalty"] < 1.05 * best["floor"]
    assert best["k"] > 10 > schemes["kalman"]["k"]
    assert {each["n"] for each in schemes.values()} == {15}
    assert "Best: uncoded" in text
    rows = [line for line in text.splitlines() if line.split(" ")[0] in schemes]
    assert (len(rows), max(map(len, rows)) <= 80) == (7, True)
    table = list(csv.DictReader(Path("c/compare.csv").read_text().splitlines()))
    assert float(table[-1]["floor"]) == best["floor"]


@pytest.mark.slow
def test_on_bit_erasures_a_tree_code_wins_under_the_same_law_block_and_draws():
    found = treeloop.compare("three-state-best", {"channel.p": 0.45}, runs=30, steps=50, out="c")
    schemes = {each["scheme"]: each for each in found}
    assert len({round(each["perfect_weighted_cost"], 9) for each in found}) == 1
    costs = [schemes[name]["penalty_median"] for name in ("source-aided", "kalman", "hypercuboid")]
    assert costs == sorted(costs)
    assert schemes["source-aided"]["cost_median"] < schemes["repetition"]["cost_median"]
    assert schemes["uncoded"]["beaten"]
    spans = {
        name: schemes[name]["bin_width"][0] * 2 ** schemes[name]["k"]
        for name in ("uncoded", "kalman")
    }
    assert spans["uncoded"] > spans["kalman"], "a baseline is tuned to outlast its losses"
    assert Path("c/compare.png").exists()
    for name in ("source-aided", "kalman", "ellipsoid", "hypercuboid"):
        assert treeloop.load(f"c/scenarios/{name}.toml").code.first_block != "random"
    again = treeloop.simulate("c/scenarios/kalman.toml", runs=30, workers=1).summary
    assert again["penalty"] == pytest.approx(schemes["kalman"]["penalty"], rel=1e-6)


def test_schemes_that_do_not_fit_are_left_out_and_the_rest_compared():
    tight = {"code.n": 2, "code.k": None, "channel.kind": "perfect"}
    found = treeloop.compare("scalar", tight, runs=2, steps=5, workers=1)
    assert [(each["scheme"], each["k"], each["best"]) for each in found] == [("uncoded", 2, True)]


def scores_of(costs):
    table = np.zeros((len(costs), len(FIGURES)))
    table[:, FIGURES.index("weighted_cost")] = table[:, FIGURES.index("regulation_cost")] = costs
    table[:, FIGURES.index("diverged")] = np.isinf(costs)
    return Scores(table, np.zeros(1, np.int64))


def test_a_rival_must_win_steadily_and_never_by_losing_a_plant():
    rng = np.random.default_rng(0)
    costs, wobble = rng.uniform(1, 2, 40), np.resize([0.9, 1.1], 40)
    assert beats(scores_of(0.97 * costs), scores_of(costs))
    assert not beats(scores_of(costs * wobble), scores_of(np.append(costs[:-1], 50)))
    assert not beats(scores_of(np.append(costs[:-1] / 2, np.inf)), scores_of(costs))


def test_a_few_scattered_runs_do_not_show_that_a_rival_is_as_cheap():
    own = scores_of(np.array([8.0, 3.0, 15.0]))
    assert may_be_dearer(scores_of(np.array([3.7, 5.0, 13.0])), own)
    assert not may_be_dearer(scores_of(np.array([8.1, 3.0, 15.1])), own)
    assert not may_be_dearer(scores_of(np.array([2.0, 0.5, 4.0])), own)
    assert not may_be_dearer(own, scores_of(np.array([3.7, 5.0, np.inf])))
    with_a_burst = scores_of(np.append(np.ones(199), 1000))
    assert not may_be_dearer(scores_of(np.full(200, 1.3)), with_a_burst)
    assert may_be_dearer(scores_of(np.append(np.full(199, 1.3), 950)), with_a_burst)


@pytest.mark.parametrize(
    ("tree", "plain", "words"),
    [
        (
            {"best": True},
            {"regulation_over_best": 1.4, "beaten": True},
            "pays: the best baseline, uncoded",
        ),
        ({"best": True}, {"regulation_over_best": 1.4}, "may be luck"),
        ({"best": True}, {"regulation_over_best": None, "diverged": 3}, "lost it in 3 of 50"),
        ({"regulation_over_best": 1.5, "beaten": True}, {"best": True}, "does not pay here"),
        ({"best": True, "diverged": 2}, {"diverged": 9}, "Every scheme loses the plant"),
    ],
)
def test_the_conclusion_says_what_the_tree_code_buys(tree, plain, words):
    common = {
        "best": False,
        "beaten": False,
        "regulation_over_best": 1.0,
        "diverged": 0,
        "runs": 50,
        "k": 5,
    }
    common |= {"estimator": "kalman", "penalty": 1.2, "penalty_median": 1.1, "floor": 1.1}
    summaries = [common | {"code": "tree"} | tree, common | {"code": "uncoded"} | plain]
    others = treeloop.simulate("scalar", steps=2).summary | {"scheme": "", "over_best": None}
    typed = [SchemeSummary(**others | each, presumed_loss_chance=0) for each in summaries]
    assert words in " ".join(conclusion(typed))
