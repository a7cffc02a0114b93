"""What we declare, against what the installed packages declare and hold."""

import hashlib
import re
import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from treeloop.pages import asset

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def needed(lines, **machine):
    wanted = map(Requirement, lines or ())
    return [r for r in wanted if not r.marker or r.marker.evaluate({"extra": "", **machine})]


@pytest.mark.parametrize("name", ["numba", "aiomqtt", "amqtt"])
def test_a_library_whose_private_members_we_use_has_an_upper_bound(name):
    (ours,) = (r for r in needed(PROJECT["dependencies"], sys_platform="linux") if r.name == name)
    assert "<" in {bound.operator for bound in ours.specifier}


def test_our_lower_bounds_can_stand_beside_amqtt():
    ours = needed(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"])
    lowest = {r.name: b.version for r in ours for b in r.specifier if b.operator == ">="}
    shared = {r.name: r.specifier for r in needed(requires("amqtt")) if r.name in lowest}
    assert "typer" in shared
    assert [name for name, allowed in shared.items() if lowest[name] not in allowed] == []


@pytest.mark.parametrize(
    ("system", "processor", "newer"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_numba_is_held_back_on_intel_macs_alone(system, processor, newer):
    wanted = needed(PROJECT["dependencies"], sys_platform=system, platform_machine=processor)
    bounds = [r.specifier for r in wanted if r.name == "numba"]
    assert all("0.62.1" in bound for bound in bounds)
    assert all("0.63.0" in bound for bound in bounds) == newer


@pytest.mark.parametrize(
    ("name", "sha256"),
    [
        ("uPlot.iife.js", "655bc8aa33781e8721c5af6b59f1699c03c9bda951aa74a6ab518ac20cc4326d"),
        ("uPlot.min.css", "3f121cd4a997b634e07a887658850018e475c26f0bddd874109a8d382c19de87"),
    ],
)
def test_the_chart_library_is_the_copy_of_uplot_1_6_16_that_was_looked_at(name, sha256):
    """It comes through a third party's package, and runs in the browser of every reader."""
    below_the_licence = asset(name).partition("*/\n")[2]
    assert hashlib.sha256(below_the_licence.encode()).hexdigest() == sha256


def test_the_chart_library_goes_nowhere_without_its_whole_licence(cli):
    assert cli("simulate", "scalar", "--steps=5", "--out=run")[0] == 0
    licence = r"Copyright \(c\) \d+ Leon Sorokin\s+Permission is hereby granted.+?THE SOFTWARE\.\n"
    report = Path("run/report.html").read_text(encoding="utf-8")
    for shipped in (asset("uPlot.iife.js"), asset("uPlot.min.css"), report):
        assert re.search(licence, shipped, re.S)
    assert "var uPlot =" in report


def test_a_saved_run_is_named_as_the_host_of_a_container_knows_it(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("TREELOOP_RUNS", str(tmp_path / "inside"))
    monkeypatch.setenv("TREELOOP_RUNS_ON_HOST", "./results/")
    out = cli("simulate", "scalar", "--steps=5")[1]
    (folder,) = Path("inside").iterdir()
    assert f" ./results/{folder.name}" in out
    assert "results" not in cli("simulate", "scalar", "--steps=5", "--out=elsewhere")[1]
