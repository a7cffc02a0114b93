import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import treeloop
from treeloop.common.planning.blueprint import resolve
from treeloop.common.scenario.loading import built_ins, parse_overrides, to_toml

A = ((1.5, 1.0), (0.0, -0.25))
PLANT = '[plant]\nA = {A}\nB = [0, 1]\nC = "[1 0]"\n'

BAD_INPUT = [
    ("plant.A=[[1,2],[3,4],[5,6]]", "plant.A", "square"),
    ("plant.A=[[1,2],[3]]", "plant.A", "differ in length"),
    ("plant.B=[[1,0]]", "plant.B", "needs 3 rows"),
    ("plant.C=[1,0]", "plant.C", "needs 3 columns"),
    ("plant.A=[[nan,1,0],[0,0,1],[1,0,0]]", "plant.A", "finite"),
    ("plant.A=[1 2; 3 x]", "plant.A", "'x' is not a number"),
    ("plant.A=missing.mat", "plant.A", "cannot read"),
    ("plant.dt=inf", "plant.dt", "finite"),
    ("plant.process_noise.bound=[1,2]", "plant.process_noise.bound", "one per noise input"),
    ("plant.proces_noise.std=1", "plant.proces_noise", "Did you mean plant.process_noise?"),
    ("chanel.p=0.1", "chanel", "Did you mean channel?"),
    ("code.period=3", "code.period", "Did you mean feedback.period?"),
    ("code.k=15", "code.k", "k ≤ 14"),
    ("code.k=1", "code.k", "k ≥ 2"),
    ("code.k=2.5", "code.k", "integer"),
    ("code.n=5000", "code.n", "4096"),
    ("plant.C=[0,0,0]", "plant.C", "cannot be observed"),
    ("plant.B=[0,0,0]", "plant.B", "cannot be controlled"),
    ("controller.gain=[[1,0,0],[0,1,0],[0,0,1]]", "controller.gain", "spectral radius 1.5"),
    ("controller.gain=[[-2,-1,0],[-0.25,0,-1],[0.5,0,0]]", "controller.gain", "sign"),
    ("controller.gain=pid", "controller.gain", '"lqr"'),
    ("controller.R=0", "controller.R", "positive definite"),
    ("controller.estimator=best", "controller.estimator", "source-aided"),
    ("controller.list_size=10000000", "controller.list_size", "65536"),
    ("controller.class=nowhere:Law", "controller.class", "No module named"),
    ("quantizer.bin_width=0.5", "quantizer.bin_width", "too narrow"),
    ("channel.p=1.5", "channel.p", "less than or equal to 1"),
    ("channel.packet_bits=5", "channel.packet_bits", '"packet"'),
    ("channel.burst=5", "channel.burst", '"gilbert-elliott"'),
    ("channel.file=loss.csv", "channel.file", '"trace"'),
    ("plant.D=[[1,2]]", "plant.D", "must be 1×3"),
    ("plant.names=['a']", "plant.names", "one per state"),
    ("plant.input_delay=-1", "plant.input_delay", "greater than or equal to 0"),
    (
        "plant.process_noise={covariance=[[1,2,0],[2,1,0],[0,0,1]]}",
        "plant.process_noise.cov",
        "semi",
    ),
    (
        "plant.process_noise={covariance=[[1,0,0],[1,1,0],[0,0,1]]}",
        "plant.process_noise.cov",
        "symm",
    ),
    ("plant.process_noise={covariance=[1,-1,1]}", "plant.process_noise.cov", "negative"),
    ("quantizer.kind=zooming", "quantizer.kind", "hypercuboid filter needs"),
    ("code.field=256", "code.field", "whole packets"),
    ("command.timing=true", "command.timing", "command.file"),
    ("command={loss=0.9,burst=2}", "command.burst", "lower command.loss"),
    ("changes=[{step=3,push=[1,2]}]", "changes.push", "one per state"),
    ("channel.kind=trace", "channel.file", "missing"),
    ("channel.kind=gilbert-elliott", "channel.burst", "mean burst length"),
    ("channel.outages=[5,3]", "channel.outages", "list"),
    ("plant.external=true", "plant.external", "treeloop run"),
    ("format=2", "format", "Upgrade"),
    ("steps", "--set", "KEY=VALUE"),
]


@pytest.mark.parametrize(("setting", "key", "remedy"), BAD_INPUT)
def test_bad_input_gives_exit_2_and_one_line_with_the_key(cli, setting, key, remedy):
    code, out, err = cli("simulate", "three-state", "--set", setting, "--out", "run")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith(f"error: {key}")
    assert remedy in err
    assert not Path("run").exists()


@pytest.mark.parametrize(
    "plant",
    [
        {"A": 0.5, "B": 1, "C": 1},
        {"A": 0.5, "B": 0, "C": 0},
        {"A": 0, "B": 1, "C": 1},
        {
            "A": 2,
            "B": 1,
            "C": 1,
            "process_noise": {"kind": "none"},
            "measurement_noise": {"std": 0},
        },
        # A stable mode that rotates unseen: a box around it would grow for ever.
        {"A": [[1.5, 0, 0], [1, 0.68, 0.68], [0, -0.68, 0.68]], "B": [1, 0, 0], "C": [1, 0, 0]},
        {"A": 0.9 * np.eye(8) + 0.1 * np.eye(8, k=1), "B": np.ones(8), "C": np.eye(8)[0]},
    ],
)
@pytest.mark.parametrize(
    ("estimator", "quantizer"),
    [(each, "modulo") for each in ("hypercuboid", "ellipsoid", "source-aided")]
    + [("source-aided", "zooming")],
)
def test_stable_plants_and_hidden_stable_modes_simply_work(plant, estimator, quantizer):
    scenario = treeloop.build(
        plant=plant, code={"n": 15, "k": 4}, controller={"estimator": estimator}
    )
    result = treeloop.simulate(scenario, {"quantizer.kind": quantizer}, steps=300)
    assert result.summary["containment_checked"] == (300 if quantizer == "modulo" else 0)
    assert (result.summary["verdict"], result.summary["containment_violations"]) == ("completed", 0)
    assert result["bound"].max() < 1e7


def test_an_ill_conditioned_plant_is_refused_as_such():
    plant = {"A": np.diag(1.1 + 1e-3 * np.arange(6)), "B": np.eye(6), "C": np.ones(6)}
    with pytest.raises(treeloop.InputError, match="too ill-conditioned"):
        treeloop.simulate(treeloop.build(plant=plant))


@pytest.mark.parametrize(
    "written",
    [
        "[[1.5, 1], [0, -0.25]]",
        '"[1.5 1; 0 -.25]"',
        '"1.5, 1; 0, -2.5e-1;"',
        '"[1.5 0; 1 -0.25]\'"',
        '"""[1.5 1 % first row\n 0 −0.25]"""',
        '"plant.mat"',
        '"plant.mat:Ad"',
        '"plant.npz"',
        '"plain.csv"',
        '"excel.csv"',
        '"pandas.csv"',
    ],
)
def test_every_way_to_write_a_matrix_gives_the_same(tmp_path, written):
    folder = tmp_path / "beside"
    folder.mkdir()
    savemat(folder / "plant.mat", {"A": np.array(A), "Ad": np.array(A), "other": 1})
    np.savez(folder / "plant.npz", F=A, other=1)
    (folder / "plain.csv").write_text("1.5,1\n0,-0.25\n")
    (folder / "excel.csv").write_bytes(
        "My plant\r\nx1;x2\r\n1,5;1\r\n\r\n0;-0,25\r\n".encode("utf-16")
    )
    (folder / "pandas.csv").write_text(",0,1\n0,1.5,1\n1,0,-0.25\n")
    (folder / "s.toml").write_text(PLANT.format(A=written), encoding="utf-8")
    plant = treeloop.load(folder / "s.toml").plant
    assert (plant.A, plant.B, plant.C) == (A, ((0.0,), (1.0,)), ((1.0, 0.0),))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_scenario_saved_on_windows_reads_like_a_clean_one(encoding):
    text = "# 3° at most\n" + PLANT.format(A='"[1.5 1; 0 -0.25]"')
    Path("s.toml").write_text(text, encoding="utf-8")
    clean = treeloop.load("s.toml")
    Path("s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert treeloop.load("s.toml") == clean


def test_the_papers_names_for_the_matrices_are_accepted():
    assert treeloop.build(plant={"F": 2, "G": 3, "H": 4}) == treeloop.build(
        plant={"A": 2, "B": 3, "C": 4}
    )
    assert treeloop.load("scalar", {"plant.F": 3}).plant.A == ((3.0,),)


@pytest.mark.parametrize("name", built_ins())
def test_a_resolved_scenario_survives_being_saved(name):
    resolved = resolve(treeloop.load(name)).scenario
    Path("s.toml").write_text(to_toml(resolved), encoding="utf-8")
    assert resolve(treeloop.load("s.toml")).scenario == resolved


def test_a_printed_built_in_runs_as_a_file(cli):
    listed = cli("scenarios")[1]
    for name in built_ins():
        Path(f"{name}.toml").write_text(cli("scenarios", name)[1], encoding="utf-8")
        assert name in listed
        assert treeloop.load(f"{name}.toml") == treeloop.load(name)


def test_overrides_take_toml_values_and_bare_words():
    parsed = parse_overrides(["a=0.5", "b=bsc", "c=[1, 2]", "d=.25", "e=auto", "f=x=y", "g=1\nh=2"])
    assert parsed == {
        "a": 0.5,
        "b": "bsc",
        "c": [1, 2],
        "d": 0.25,
        "e": None,
        "f": "x=y",
        "g": "1\nh=2",
    }


def test_a_name_full_of_syntax_stays_a_name():
    name = 'x"\n[plant]\nA = [\n    1,\n]'
    assert tomllib.loads(to_toml(treeloop.load("scalar", {"name": name})))["name"] == name


def test_an_oversized_scenario_is_refused_unread():
    with Path("big.toml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(treeloop.InputError, match="limit of 4 MiB"):
        treeloop.load("big.toml")


def test_a_file_that_lacks_a_matrix_does_not_lend_another():
    savemat("plant.mat", {"A": np.array(A)})
    with pytest.raises(treeloop.InputError, match="has no matrix B; it holds A"):
        treeloop.build(plant={"A": "plant.mat", "B": "plant.mat", "C": [1, 0]})


def test_another_kind_of_channel_clears_the_keys_of_the_old_one():
    channel = resolve(treeloop.load("three-state-bursty", {"channel.kind": "bec"})).scenario.channel
    assert (channel.p, channel.burst, channel.packet_bits) == (0.15, None, None)


def test_more_noise_than_a_saved_scenario_allows_for_draws_a_warning(cli):
    treeloop.simulate("three-state-best", steps=5, out="run")
    assert "still cut at 2.5" in cli("simulate", "run", "--set=plant.process_noise.std=10")[2]
    assert "bin_width is narrower" in cli("simulate", "run", "--set=plant.process_noise.bound=9")[2]
