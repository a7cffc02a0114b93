"""What we declare, against what the installed packages declare and hold."""

import hashlib
import re
import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from treeloop.pages import asset

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def needed(lines, **machine):
    wanted = map(Requirement, lines or ())
    return [r for r in wanted if not r.marker or r.marker.evaluate({"extra": "", **machine})]


def everything_installed():
    found, waiting = [], needed(PROJECT["dependencies"])
    while waiting:
        if (requirement := waiting.pop()) not in found:
            found.append(requirement)
            waiting += needed(requires(requirement.name))
    return found


def test_ipython_is_not_installed_with_us():
    names = {canonicalize_name(requirement.name) for requirement in everything_installed()}
    assert "websockets" in names  # which only amqtt asks for
    assert "ipython" not in names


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
        ("uPlot.iife.js", "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2"),
        ("uPlot.min.css", "df630c6a8d6f8eeaff264b50f73ce5b114f646ffd9a0bb74f049b0a00135fa04"),
    ],
)
def test_the_chart_library_is_uplot_1_6_31_as_released(name, sha256):
    """It comes through a third party's package, and runs in the browser of every reader."""
    below_the_licence = asset(name).partition("*/\n")[2]
    assert hashlib.sha256(below_the_licence.encode()).hexdigest() == sha256


def test_the_chart_library_goes_nowhere_without_its_whole_licence(cli):
    assert cli("simulate", "scalar", "--steps=5", "--out=run")[0] == 0
    licence = r"Copyright \(c\) \d+ Leon Sorokin\s+Permission is hereby granted.+?THE SOFTWARE\.\n"
    report = Path("run/report.html").read_text(encoding="utf-8")
    for shipped in (asset("uPlot.iife.js"), asset("uPlot.min.css"), report):
        assert re.search(licence, shipped, re.S)
    assert "var uPlot=" in report


def test_a_saved_run_is_named_as_the_host_of_a_container_knows_it(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("TREELOOP_RUNS", str(tmp_path / "inside"))
    monkeypatch.setenv("TREELOOP_RUNS_ON_HOST", "./results/")
    out = cli("simulate", "scalar", "--steps=5")[1]
    (folder,) = Path("inside").iterdir()
    assert f" ./results/{folder.name}" in out
    assert "results" not in cli("simulate", "scalar", "--steps=5", "--out=elsewhere")[1]
