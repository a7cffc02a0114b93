"""What each release saved opens whole. `tests/recorded` has its files, as it wrote them."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt

import treeloop
from tests.support.readers import report_data
from treeloop.common.migration import migrated_summary
from treeloop.common.release import sources
from treeloop.wording.numbers import number

RECORDED = Path(__file__).parents[1] / "recorded"
RUNS = sorted(path.name for path in (RECORDED / "format-1").iterdir())
SMALL = {"codes": 2, "runs": 2, "steps": 20, "workers": 1}
SWEEPS = ["sweep-0.1.0-early", "sweep-0.1.0", "sweep-0.2.0"]


def copied(name):
    """Returns the summary of a recorded folder, which is then in `kept`."""
    shutil.copytree(next(RECORDED.glob(f"*/{name}")), "kept")
    file = Path("kept/summary.json")
    return json.loads(file.read_text()) if file.exists() else None


def rows_of(name):
    return list(csv.DictReader(Path("kept", name).read_text().splitlines()))


def contents():
    return {path: path.read_bytes() for path in Path("kept").rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_with_every_value(name):
    stored, result = copied(name), treeloop.read_run("kept")
    assert {key: result.summary[key] for key in stored} == stored
    assert np.mean(result.costs) == pytest.approx(stored["cost"])
    today = treeloop.simulate("scalar", steps=2, runs=stored["runs"], workers=1).summary
    assert set(today) <= set(result.summary)
    if stored["runs"] == 1:
        frame = result.to_frame().reset_index()
        for place, (column, _) in enumerate(rows_of("steps.csv")[0].items()):
            shown = frame[column] if column in frame else frame.iloc[:, place]  # a state's name
            cells = [float(row[column] or "nan") for row in rows_of("steps.csv")]
            np.testing.assert_array_equal(shown, cells)


def test_what_a_release_did_not_measure_is_unknown_and_not_zero():
    copied("single")
    result = treeloop.read_run("kept")
    assert (result.penalty, result.summary["runaways"], result.summary["every"]) == (None, None, 1)
    assert np.isnan(result["zoom"]).all() and "cost=" in repr(result)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_a_report_and_simulates_again(name):
    stored = copied(name)
    data = report_data(treeloop.write_report("kept"))
    assert number(stored["cost"]) in str(data["figures"] + data["otherCosts"])
    again = treeloop.simulate("kept", runs=stored["runs"], workers=1).summary
    assert [again[key] for key in ("n", "k", "steps")] == [
        stored[key] for key in ("n", "k", "steps")
    ]
    # Delays were rounded down, inputs were not rounded, or zero acted before the first command.
    if name in ("timing", "single", "zooming"):
        assert data["command"] is None and "Another version" in data["repeatNote"]
    else:
        assert data["command"].startswith("treeloop simulate kept/scenario.toml")
        assert again["lag_counts"] == stored["lag_counts"]
        assert again["cost"] == pytest.approx(stored["cost"], rel=1e-5)


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_run_opens_although_the_planner_refuses_its_scenario(cli, is_cut_short):
    stored, file = copied("single"), Path("kept/scenario.toml")
    file.write_text(re.sub(r"first_block = .*", "first_block = [1]", file.read_text()))
    assert cli("simulate", "kept")[0] == 2
    if is_cut_short:
        Path("kept/summary.json").unlink()
    result = treeloop.read_run("kept")
    assert result.x[:, 0].tolist() == [float(row["x1"]) for row in rows_of("steps.csv")]
    assert result.summary["cost"] == (None if is_cut_short else stored["cost"])
    data = report_data(treeloop.write_report("kept"))
    assert (len(data["paths"]["x"][0]), data["command"]) == (stored["steps"], None)
    plt.close(result.plot())


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_sweep_opens_with_every_value_and_simulates_again(name):
    stored, study = copied(name)["points"], treeloop.read_study("kept")
    for old, point in zip(stored, study.points, strict=True):
        assert {key: point[key] for key in old} == old
    assert study.costs.ravel().tolist() == [float(row["cost"]) for row in rows_of("runs.csv")]
    assert list(study.to_frame()["cost"]) == [point["cost"] for point in stored]
    plt.close(study.plot())
    again = treeloop.sweep("kept/scenarios/point-1.toml", **SMALL).points[0]
    assert again["cost"] == pytest.approx(stored[1]["cost"], rel=1e-4)


@pytest.mark.parametrize("name", ["sweep-0.1.0", "sweep-0.2.0"])
def test_the_command_that_made_a_sweep_opens_it_and_changes_nothing(name, cli):
    stored, before = copied(name)["points"], contents()
    command = ["sweep", "scalar", "--vary=channel.p=0.1,0.2", "--out=kept"]
    command += [f"--{option}={value}" for option, value in SMALL.items()]
    points = json.loads(cli(*command, "--json")[1])["points"]
    assert [each["steps_per_second"] for each in points] == [e["steps_per_second"] for e in stored]
    assert (cli(*command)[0], contents()) == (0, before)


@pytest.mark.parametrize("other", [{"seed": 1}, {"code.n": 30}, {"code.n": None}])
def test_a_finished_sweep_is_not_taken_for_another(other):
    copied("sweep-0.2.0")
    with pytest.raises(treeloop.InputError, match=r"holds another sweep.*read_study"):
        treeloop.sweep("scalar", {"channel.p": [0.1, 0.2]}, other, **SMALL, out="kept")


def test_an_unfinished_sweep_is_kept_and_not_resumed():
    copied("unfinished-0.1.0")
    before = contents()
    with pytest.raises(treeloop.InputError, match="another version of treeloop"):
        treeloop.sweep("three-state", {"code.k": [4, 5]}, **SMALL, out="kept")
    assert contents() == before


@pytest.mark.parametrize("name", ["compare-0.1.0-early", "compare-0.1.0", "compare-0.2.0"])
def test_a_comparison_opens_with_every_value(name):
    stored = copied(name)["schemes"]
    for old, scheme in zip(stored, treeloop.read_study("kept"), strict=True):
        assert {key: scheme[key] for key in old} == old
    assert treeloop.simulate("kept").summary["n"] == stored[0]["n"]


def test_a_new_scenario_that_names_its_bins_and_its_list_gets_the_same_estimator():
    bins = {"quantizer": {"bits": 6, "bin_width": 0.7}, "channel.p": 0.45}
    plain, sized = (
        treeloop.simulate("three-state-best", bins | more, steps=60)
        for more in ({}, {"controller.list_size": 256})
    )
    np.testing.assert_array_equal(sized.xhat, plain.xhat)


def test_a_dropped_key_cannot_be_set():
    with pytest.raises(treeloop.InputError, match="round_inputs: unknown key"):
        treeloop.load("scalar", {"controller.round_inputs": False})


def test_no_other_module_knows_of_an_earlier_release():
    known = r"0\.[12]\.0|round_(down|inputs|estimates)|list_fallback|earlier release"
    packages = [
        "treeloop",
        *(f"treeloop.{name}" for name in ("common", "observer", "channel", "controller")),
    ]
    files = (file for package in packages for file in sources(package, "**/*.py"))
    naming = {file.name for file in files if re.search(known, file.read_text(encoding="utf-8"))}
    assert naming == {"migration.py"}


def test_an_old_failure_keeps_its_outcome_and_an_old_header_its_protection():
    copied("single")
    assert treeloop.read_run("kept").scenario.channel.header == "protected"
    for counts, outcome in [
        ((0, 0), None),
        ((1, 0), "loses the plant"),
        ((0, 3), "fails on a perfect link"),
    ]:
        stored = {"runs": 4, "diverged": counts[0], "perfect_link_failures": counts[1]}
        assert migrated_summary(stored)["outcome"] == outcome
