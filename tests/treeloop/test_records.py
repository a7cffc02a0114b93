import json
import re
from pathlib import Path

import control
import numpy as np
import pytest

import treeloop
from treeloop.pages.envelope import Envelope


def page_data(path):
    return json.loads(re.search(r"const RUNS = (.*);\n", Path(path).read_text(encoding="utf-8"))[1])


@pytest.mark.slow
def test_the_folder_repeats_the_run_and_its_summary_follows_from_its_rows(cli):
    code, out, _ = cli(
        "simulate", "batch-reactor", "--steps=300", "--seed=4", "--out=run", "--json"
    )
    summary, rows = json.loads(out), np.genfromtxt("run/steps.csv", delimiter=",", names=True)
    assert code == 0
    assert {path.name for path in Path("run").iterdir()} == {
        "scenario.toml",
        "steps.csv",
        "summary.json",
        "report.html",
    }
    squares = sum(rows[name] ** 2 for name in ("x1", "x2", "x3", "x4", "u1", "u2"))
    assert summary["cost"] == pytest.approx(squares.sum() / 600)
    assert summary["lag_counts"] == np.bincount(rows["lag"].astype(int)).tolist()
    assert summary["max_encoder_memory"] == rows["encoder_memory"].max()
    np.testing.assert_array_equal(treeloop.simulate("run/scenario.toml").x[:, 0], rows["x1"])


def test_the_perfect_link_costs_what_lqg_theory_says(blueprint):
    model = blueprint().model
    W, V = model.process_covariance, np.diag(model.measurement.variance)
    K, S, _ = control.dlqr(model.A, model.B, np.eye(3), np.eye(3))
    _, P, _ = control.dlqe(model.A, np.eye(3), model.C, W, V)
    P = P - P @ model.C.T @ np.linalg.solve(model.C @ P @ model.C.T + V, model.C @ P)
    expected = (np.trace(S @ W) + np.trace(P @ K.T @ (np.eye(3) + S) @ K)) / 2
    point = treeloop.sweep("three-state", codes=20, runs=1, steps=10_000, workers=1).points[0]
    assert point["perfect_link_cost"] == pytest.approx(expected, rel=0.01)


def test_changing_the_estimator_leaves_the_noise_and_the_channel_as_they_were():
    a, b = (
        treeloop.simulate("scalar", {"controller.estimator": e}) for e in ("hypercuboid", "kalman")
    )
    assert not np.allclose(a.x, b.x)
    np.testing.assert_allclose(a["y"] - a.x, b["y"] - b.x, atol=1e-12)
    np.testing.assert_array_equal(a["erased"], b["erased"])


def test_an_existing_run_is_never_overwritten(cli):
    cli("simulate", "--steps=5", "--out=run")
    before = Path("run/steps.csv").read_bytes()
    code, _, err = cli("simulate", "--steps=9", "--out=run")
    assert (code, Path("run/steps.csv").read_bytes()) == (2, before)
    assert "holds a run already" in err
    for _ in range(3):
        cli("simulate", "--steps=5", "--set", "name=../../x y")
    assert len(list(Path("runs").glob("x-y-*/steps.csv"))) == 3


def test_a_run_that_was_cut_off_in_mid_line_still_opens(cli):
    whole = treeloop.simulate("three-state", steps=50, out="run")
    Path("run/summary.json").unlink()
    Path("run/steps.csv").write_bytes(Path("run/steps.csv").read_bytes()[:-30])
    assert cli("report", "run")[0] == 0
    assert "Stopped after 49 steps" in page_data("run/report.html")[0]["verdict"]
    np.testing.assert_array_equal(treeloop.read_run("run").x, whole.x[:49])


@pytest.mark.parametrize("file", ["steps.csv", "summary.json", "scenario.toml"])
def test_a_damaged_file_is_named(cli, file):
    treeloop.simulate("scalar", steps=5, out="run")
    with Path("run", file).open("a") as handle:
        handle.write("what,is,this\n")
    code, _, err = cli("report", "run")
    assert (code, err.count("\n")) == (2, 1)
    assert file in err


def test_thinning_a_long_series_keeps_every_peak():
    values = np.zeros((1_000_000, 1))
    values[[123_457, 999_999]], values[500_001] = 7.0, -3.0
    envelope = Envelope(1)
    for first in range(0, len(values), 4096):
        block = values[first : first + 4096]
        envelope.add(first + np.arange(len(block), dtype=float), block)
    steps, thinned = envelope.points()
    assert len(steps) <= 2048
    assert thinned[thinned != 0].tolist() == [7.0, -3.0, 7.0]
    np.testing.assert_allclose(steps[thinned[:, 0] != 0], [123_457, 500_001, 999_999], atol=1024)


@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid", "kalman"])
@pytest.mark.slow
def test_rows_do_not_depend_on_how_the_telemetry_was_batched(monkeypatch, estimator):
    def table():
        result = treeloop.simulate(
            "cart-stick-canonical", {"controller.estimator": estimator}, steps=600
        )
        return np.column_stack([result[name] for name in result.columns if not name.endswith("_s")])

    batched = table()
    monkeypatch.setattr("treeloop.common.protocol.telemetry._BATCH_ROWS", 1)
    np.testing.assert_array_equal(table(), batched)
