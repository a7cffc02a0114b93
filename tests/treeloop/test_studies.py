import csv
import json
from pathlib import Path

import numpy as np
import pytest

import treeloop
from treeloop.cli.studies import parse_values
from treeloop.scoring.summarize import mean_interval, median_interval
from treeloop.simulation import batch
from treeloop.studies.reproduce import measured_slope

KALMAN = {"controller.estimator": "kalman"}
SMALL = {"codes": 6, "runs": 4, "steps": 50}


@pytest.mark.slow
def test_the_papers_scheme_has_the_reference_costs_and_lags():
    points = treeloop.sweep(
        "three-state", {"code.k": [5, 6, 7]}, codes=5000, runs=1, steps=100, workers=1
    ).points
    lags = [[0.037, 0.0018], [0.065, 0.0057], [0.122, 0.020]]
    for point, shares, exponent in zip(points, lags, (4.3223, 3.3223, 2.3223), strict=True):
        assert np.array(point["lag_counts"][1:3]) / 500_000 == pytest.approx(shares, rel=0.2)
        assert measured_slope(point["lag_counts"]) == pytest.approx(exponent, rel=0.15)
        assert point["perfect_link_cost"] == pytest.approx(13.2, rel=0.015)
        assert (point["diverged"], point["containment_violations"]) == (0, 0)
    assert 22 < points[0]["cost_median"] <= 26


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(monkeypatch):
    monkeypatch.setattr(batch, "_KERNEL_CHUNK_STEPS", 350)
    vary = {"controller.estimator": ["hypercuboid", "ellipsoid"]}
    for workers in (1, 2):
        treeloop.sweep("three-state", vary, **SMALL, workers=workers, out=f"w{workers}")
    assert Path("w1/runs.csv").read_text() == Path("w2/runs.csv").read_text()
    assert Path("w1/points.csv").read_text() == Path("w2/points.csv").read_text()


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_without_running_anything_twice(monkeypatch):
    monkeypatch.setattr(batch, "_KERNEL_CHUNK_STEPS", 200)
    study, seen = {"vary": {"code.k": [4, 5]}, "workers": 1, **SMALL}, []

    def interrupt(done, total):
        if done >= 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        treeloop.sweep("three-state", **study, out="s", progress=interrupt)
    Path("s/chunks/0.npz").write_bytes(b"cut short")
    resumed = treeloop.sweep(
        "three-state", **study, out="s", progress=lambda done, _: seen.append(done)
    )
    assert seen == list(range(16, 49, 4))
    np.testing.assert_array_equal(resumed.costs, treeloop.sweep("three-state", **study).costs)
    with pytest.raises(treeloop.InputError, match="another sweep"):
        treeloop.sweep("three-state", **study, seed=1, out="s")


@pytest.mark.slow
def test_a_row_of_runs_csv_repeats_its_run_and_text_stays_text(cli):
    vary = ["--vary", "channel.p=0.2,0.4", "--vary", 'name="=1+1","$x^"']
    code, out, _ = cli(
        "sweep",
        "three-state",
        *vary,
        "--codes=2",
        "--runs=3",
        "--steps=40",
        "--workers=1",
        "--out=s",
        "--json",
    )
    assert code == 0
    assert json.loads(out)["points"][2]["settings"] == {"channel.p": 0.4, "name": "=1+1"}
    row = list(csv.DictReader(Path("s/runs.csv").read_text().splitlines()))[16]
    assert (row["name"], row["code"]) == ("'=1+1", "1")
    again = treeloop.simulate(
        "s/scenarios/point-2.toml", {"code.seed": int(row["code_seed"])}, seed=int(row["seed"])
    )
    assert again.summary["cost"] == pytest.approx(float(row["cost"]), rel=1e-12)
    assert Path("s/cost.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_point_is_named_before_anything_runs(cli):
    code, _, err = cli("sweep", "three-state", "--vary", "code.k=5,1", "--out", "s")
    assert (code, Path("s").exists()) == (2, False)
    assert "at code.k = 1: code.k: 1 is too few bits" in err


def test_values_split_at_outer_commas_only():
    assert parse_values('1, [1,2], "a,b", {std=1,bound=2}, bsc') == [
        1,
        [1, 2],
        "a,b",
        {"std": 1, "bound": 2},
        "bsc",
    ]


def test_intervals_cover_the_truth_as_often_as_they_claim():
    samples = np.random.default_rng(0).normal(size=(2000, 25))
    for interval in (mean_interval, median_interval):
        assert 0.935 < np.mean([low <= 0 <= high for low, high in map(interval, samples)]) < 0.98


@pytest.mark.slow
def test_diverged_runs_are_never_dropped():
    result = treeloop.simulate("three-state", {"channel.p": 0.63}, runs=21, steps=100, workers=1)
    assert 0 < result.summary["diverged"] == np.isinf(result.costs).sum() < 10
    assert result.summary["cost"] is None
    assert result.summary["cost_median"] == np.sort(result.costs)[10]


@pytest.mark.slow
def test_reproduce_makes_every_figure_and_finds_the_papers_best_k(cli):
    code, out, _ = cli("reproduce", "--quick", "--workers=1", "--out=f", "--json")
    ours = {finding["quantity"]: finding["ours"] for finding in json.loads(out)["findings"]}
    assert (code, ours["best k, by median cost"]) == (0, "5")
    figures = {path.stem for path in Path("f").glob("*.png")}
    assert len(figures) == 7
    assert figures | {"findings"} == {path.stem for path in Path("f").glob("*.csv")}


def test_a_varied_key_wins_over_an_option():
    study = treeloop.sweep("three-state", {"steps": [10, 40]}, steps=20, codes=1, runs=2)
    assert [point["steps"] for point in study.points] == [10, 40]


def test_a_fixed_code_stays_fixed_in_a_sweep():
    treeloop.sweep("three-state", None, {"code.seed": 7}, **SMALL, out="s")
    rows = csv.DictReader(Path("s/runs.csv").read_text().splitlines())
    assert {row["code_seed"] for row in rows} == {"7"}


def test_too_few_codes_give_no_interval_for_the_median():
    few, enough = (
        treeloop.sweep("three-state", codes=n, runs=5, steps=20).points[0] for n in (2, 8)
    )
    low, high = enough["cost_median_interval"]
    assert few["cost_median_interval"] is None
    assert low < enough["cost_median"] < high
