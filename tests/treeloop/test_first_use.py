"""What a new user meets: the built-ins to start from, the help, and a notebook."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from typer.main import get_command

import treeloop
from treeloop.cli.app import app

COMMANDS = get_command(app).commands
OTHER_PLANTS = {
    "one state": {"A": "1.2", "B": "1", "C": "1"},
    "ball and beam": {
        "A": "[[0, 1, 0, 0], [0, 0, 7, 0], [0, 0, 0, 1], [0, 0, 0, 0]]",
        "B": "[0, 0, 0, 1]",
        "C": "[[1, 0, 0, 0], [0, 0, 1, 0]]",
        "continuous": "true",
        "dt": "0.02",
    },
}


@pytest.mark.parametrize("plant", OTHER_PLANTS)
@pytest.mark.slow
def test_the_template_takes_another_plant_and_a_log(cli, plant):
    text = cli("scenarios", "template")[1]
    for key, value in OTHER_PLANTS[plant].items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
    text = re.sub(r'(?m)^(kind = "packet"|p = .*)\n|^# (?=kind = "trace"|file =)', "", text)
    replies = (f"64 bytes from h: icmp_seq={i} ttl=64 time=2 ms\n" for i in range(1, 400) if i % 9)
    Path("ping.log").write_text("".join(replies))
    Path("mine.toml").write_text(text)
    code, out, _ = cli("simulate", "mine.toml", "--whole-trace", "--out=run")
    summary = treeloop.read_run("run").summary
    assert (code, summary["steps"], "warning" in out) == (0, 399, False)
    assert summary["penalty"] < 1.1 * summary["floor"]


def test_the_demo_falls_in_a_long_outage_and_not_in_a_short_one():
    planned = treeloop.simulate("demo", steps=1).scenario  # as live, with no outage foreseen

    def outcome(steps):
        changes = [{"step": 40, "outage": steps}]
        return treeloop.simulate(planned, {"changes": changes}, steps=160).summary

    assert outcome(10)["verdict"] == "completed"
    assert "|stick angle| passed 1.57" in outcome(100)["cause"]


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_is_whole_and_its_examples_parse(cli, name):
    out = cli(*name.split(), "--help")[1]
    assert max(map(len, out.splitlines())) <= 80
    assert not re.search(r"[a-z,]\.\.\.$", out, re.MULTILINE)
    examples = re.findall(r"(?m)^ +treeloop (\w+)([^>\n]*)", out.partition("Example")[2])
    assert examples
    for command, arguments in examples:
        COMMANDS[command].make_context(command, shlex.split(arguments))


def test_tables_fit_80_columns_in_a_pipe(cli):
    assert max(map(len, cli("scenarios")[1].splitlines())) <= 80


@pytest.mark.parametrize("values", ["a", "1,,2", "nan", "", "1e99"])
def test_a_push_that_is_no_state_is_refused_before_any_broker_is_asked(cli, values):
    code, _, error = cli("change", "--broker=mqtt://127.0.0.1:1", "--push", values)
    assert (code, "push: " in error) == (2, True)


@pytest.mark.slow
def test_a_result_in_a_notebook():
    names = ["$\\oops{$", "lag", "v"]
    overrides = {"plant.names": names, "name": "$\\oops{$", "changes": [{"step": 9, "outage": 2}]}
    result = treeloop.simulate("cart-stick", overrides, steps=30)
    assert result.y.shape == (30, 1)
    assert ("lag" in result, "v" in result, "w" in result) == (True, True, False)
    assert np.array_equal(result["v"], result.x[:, 2])
    assert max(len(repr(result)), len(repr(result.scenario))) < 160
    frame = result.to_frame()
    assert list(frame)[:4] == [names[0], "x2", "v", "u1"]
    assert np.array_equal(frame["lag"], result.lag)
    figure = result.plot()
    figure.canvas.draw()
    assert figure.axes[2].get_ylabel() == "v\n(m/s)"
    assert np.array_equal(figure.axes[2].lines[1].get_ydata(), result.x[:, 2])
    plt.close(figure)


def test_several_runs_in_a_notebook(monkeypatch):
    result = treeloop.simulate("scalar", runs=3, steps=20, workers=1)
    assert "x" not in result
    assert result.to_frame()["cost"].tolist() == result.costs.tolist()
    assert result.plot().axes[0].lines[0].get_xdata().tolist() == sorted(result.costs)
    plt.close()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(treeloop.InputError, match=r"treeloop\[pandas\]"):
        result.to_frame()


def test_errors_name_arguments_in_python_and_flags_in_a_command(cli):
    treeloop.simulate("scalar", steps=2, out="my--out")
    assert "error: --out: my--out holds" in cli("simulate", "--out=my--out")[2]
    with pytest.raises(treeloop.InputError, match=r"^out: my--out holds"):
        treeloop.simulate("scalar", out="my--out")
    with pytest.raises(treeloop.InputError, match=r"^codes, runs: "):
        treeloop.sweep("scalar", {"channel.p": [0.1]}, codes=0)
    with pytest.raises(treeloop.InputError, match=r"^whole_trace: "):
        treeloop.simulate("scalar", whole_trace=True)


@pytest.mark.parametrize("name", ["run --seed 3", "a --whole-trace b", "x --set a.b=1"])
def test_a_file_whose_name_looks_like_a_flag_keeps_it_in_a_message(name):
    treeloop.simulate("scalar", steps=2, out=name)
    with pytest.raises(treeloop.InputError) as raised:
        treeloop.simulate("scalar", out=name)
    assert str(raised.value).startswith(f"out: {name} holds")


def test_save_keeps_every_file_of_a_recorded_run():
    treeloop.simulate("scalar", steps=2, out="run")
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    for path in [*before, "run", "run/runs.csv", "run/../run/scenario.toml"]:
        with pytest.raises(treeloop.InputError, match=r"^path: "):
            treeloop.save("three-state", path)
    assert before == {file: file.read_bytes() for file in Path("run").iterdir()}
    for name in ("scalar", "three-state"):
        for path in ("run/variant.toml", "scenario.toml"):
            treeloop.save(name, path)
            assert treeloop.load(path).name == name


@pytest.mark.parametrize(
    "command",
    ["treeloop --version", "treeloop --help", "treeloop design --help", "treeloop.channel -h"],
)
def test_help_loads_no_heavy_library(command):
    timed = [sys.executable, "-X", "importtime", "-m", *command.split()]
    done = subprocess.run(timed, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pathlib" in loaded and done.stdout.startswith(("Usage: ", "treeloop "))
    assert not loaded & {"numpy", "scipy", "aiomqtt", "asyncio", "rich", "numba"}


def test_a_plot_gives_seconds_beside_steps_and_names_each_input():
    result = treeloop.simulate("batch-reactor", steps=30)
    figure = result.plot()
    figure.canvas.draw()
    inputs = [axes for axes in figure.axes if axes.get_ylabel().startswith("input")]
    assert [axes.get_ylabel() for axes in inputs] == ["input u1", "input u2"]
    assert np.array_equal(inputs[1].lines[0].get_ydata(), result.u[:, 1])
    (seconds,) = figure.axes[0].child_axes
    steps = np.array(figure.axes[-1].get_xlim())
    assert seconds.get_xlim() == pytest.approx(steps * result.scenario.plant.dt)
    assert (seconds.get_xlabel(), figure.axes[-1].get_xlabel()) == ("time (s)", "step")
    assert figure.get_suptitle().count(", floor") + figure.get_suptitle().count("(floor") == 1
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("n", [None, 20])
def test_a_sweeps_plot_says_when_n_changes_along_it(n):
    scenario = treeloop.load("template", {"channel.kind": "bec", "code.n": n}, steps=20)
    study = treeloop.sweep(scenario, {"channel.p": [0.05, 0.5]}, codes=2, runs=1, workers=1)
    figure = study.plot()
    marks = [text.get_text() for axes in figure.axes for text in axes.texts]
    assert marks == ([] if n else [f"n = {point['n']}" for point in study.points])
    assert ("n changes" in figure.get_suptitle()) == (n is None)
    plt.close(figure)
