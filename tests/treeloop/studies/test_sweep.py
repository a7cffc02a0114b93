import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt

import treeloop

SMALL = {"codes": 2, "runs": 2, "steps": 20, "workers": 1}


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("other", [{"seed": 9}, {"steps": 21}, {"plant.A": 1.5}, {"code.n": 30}])
def test_a_folder_is_not_resumed_for_another_scenario_on_the_same_grid(other):
    def sweep(**keys):
        keys = (
            {"steps": 20, "plant.actual": {"load": 5}, "controller.estimator": "kalman"}
            | {"quantizer.kind": "zooming"}
            | keys
        )
        treeloop.sweep("scalar", {"channel.p": [0.1]}, keys, codes=1, runs=1, workers=1, out="s")

    sweep()
    with pytest.raises(treeloop.InputError, match="holds another sweep"):
        sweep(**other)


@pytest.mark.slow
def test_the_table_shows_derived_sizes_and_runaways_within_80_columns(cli):
    derived = ["--set=code.n=auto", "--set=code.k=auto", "--vary=channel.p=0,0.5"]
    small = ["--codes=3", "--runs=2", "--steps=30", "--workers=1", "--out=s"]
    code, text, _ = cli(
        "sweep", "three-state", *derived, "--vary=channel.outages=[],[[5,12]]", *small
    )
    header = next(line for line in text.splitlines() if "penalty (95%)" in line)
    assert (code, header.split()[:4], len(header) <= 80) == (0, ["p", "outages", "n", "k"], True)
    points = rows_of("s/points.csv")
    assert int(points[0]["n"]) < int(points[2]["n"])
    assert [point["runaways"] for point in points[::2]] == ["0", "0"]
    assert all(int(point["runaways"]) > 3 for point in points[1::2])
    assert "Discrete plant" in text


def test_the_plot_and_the_frame_set_means_against_means():
    link = {"channel.kind": "packet", "code.n": 40}
    study = treeloop.sweep(
        "three-state", {"channel.p": [0.0, 0.05, 1.0]}, link, **SMALL | {"steps": 60}
    )
    frame, figure = study.to_frame(), study.plot()
    plt.close(figure)
    drawn = [np.array(line.get_ydata(), float) for line in figure.axes[0].lines]
    for column in ("penalty", "floor"):
        assert any(np.array_equal(frame[column], each, equal_nan=True) for each in drawn)
    assert frame["floor"][0] == 1 < frame["floor"][1] < frame["penalty"][1]
    assert (list(frame["diverged"]), study.penalties.shape) == ([0, 0, 4], (3, 2, 2))
    assert repr(study) == "Sweep(name='three-state', vary=['channel.p'], points=3, runs=4)"


@pytest.mark.parametrize(
    "vary",
    [
        ["controller.estimator=hypercuboid,source-aided", "channel.p=0.1,0.35"],
        ["channel.p=0.15,0.3", "channel.delay=0,1", "code.n=15,20"],
    ],
)
def test_a_table_of_several_keys_fits_80_columns_and_splits_no_word(cli, vary):
    flags = [f"--{option}={value}" for option, value in SMALL.items()]
    text = cli("sweep", "three-state", *(f"--vary={each}" for each in vary), *flags)[1]
    table = text[: text.index("Penalty: cost")].splitlines()
    rule = next(i for i, line in enumerate(table) if "───" in line)
    assert max(map(len, table[rule - 1 :])) <= 80 and "…" not in "".join(table)
    assert vary[0].rpartition(",")[2] in "".join(table[rule:])
