"""What we declare, against what the installed packages declare and hold."""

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


def test_our_lower_bound_for_typer_can_stand_beside_amqtt():
    (ours,) = (r for r in needed(PROJECT["dependencies"]) if r.name == "typer")
    (lowest,) = (bound.version for bound in ours.specifier)
    assert all(lowest in r.specifier for r in needed(requires("amqtt")) if r.name == "typer")


@pytest.mark.parametrize(
    ("system", "processor", "newer"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_numba_is_held_back_on_intel_macs_alone(system, processor, newer):
    wanted = needed(PROJECT["dependencies"], sys_platform=system, platform_machine=processor)
    bounds = [r.specifier for r in wanted if r.name == "numba"]
    assert all("0.62.1" in bound for bound in bounds)
    assert all("0.63.0" in bound for bound in bounds) == newer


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
