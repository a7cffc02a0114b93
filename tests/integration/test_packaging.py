"""Installed outside the checkout, in each way. This needs the package index for the build."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import treeloop
from treeloop.common.release import release

ROOT = Path(__file__).parents[2]
FOLDERS = ("common", "observer", "channel", "controller")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "packaging" not in os.environ.get("TREELOOP_TEST_REQUIRE", ""),
        reason="needs the package index; set TREELOOP_TEST_REQUIRE=packaging",
    ),
]
# A user's project with our folders' names. Its `common` has no __init__.py, so that any other
# package of that name on the path would win.
PROJECT = {
    "common/gains.py": "GAIN = -2.0",
    "observer.py": "NAME = 'mine'",
    "controller.py": """
from common.gains import GAIN

class Law:
    def control(self, estimate, step):
        return GAIN * estimate
""",
    "script.py": """
import asyncio, importlib.util, json
import controller, observer, treeloop
from treeloop.common.release import release

async def live(scenario):
    async with treeloop.live(scenario, {"clock.mode": "lockstep"}) as loop:
        return await loop.wait()

if __name__ == "__main__":
    scenario = treeloop.load("scalar", {"controller.class": "controller:Law"}, steps=10)
    print(json.dumps({
        "own": [controller.GAIN, observer.NAME],
        "leaked": [name for name in ("channel", "tests") if importlib.util.find_spec(name)],
        "release": release(),
        "simulated": treeloop.simulate(scenario, out="kept").x.tolist(),
        "live": asyncio.run(live(scenario)).x.tolist(),
        "swept": treeloop.sweep(scenario, {"seed": [1, 2]}, codes=2, runs=1, workers=2).costs.size,
    }))
""",
}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def checkout(symlinks):
    """Copies the tracked files. Without `symlinks` a link becomes a file, as on Windows."""
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        file, copy = ROOT / name, Path("checkout", name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if file.is_symlink() and not symlinks:
            copy.write_text(str(file.readlink()))
        else:
            shutil.copy(file, copy, follow_symlinks=False)
    return Path("checkout").resolve()


def built(kind):
    run(sys.executable, "-m", "build", f"--{kind}", "--outdir", "dist", checkout(symlinks=True))
    return list(Path("dist").iterdir())


SOURCES = {
    "wheel": lambda: built("wheel"),
    "sdist": lambda: built("sdist"),
    "git": lambda: [f"git+{ROOT.as_uri()}"],
    "editable": lambda: ["--editable", checkout(symlinks=True)],
    "without symlinks": lambda: [checkout(symlinks=False)],
    "editable without symlinks": lambda: ["--editable", checkout(symlinks=False)],
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_project_with_our_folders_names_uses_both_them_and_treeloop(source):
    run(sys.executable, "-m", "venv", "elsewhere")
    # The dependencies are borrowed: building the Docker image installs them for real.
    (packages,) = Path("elsewhere").glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    tools = Path("elsewhere/bin").resolve()
    run(tools / "pip", "install", "--quiet", "--no-deps", "--ignore-installed", *SOURCES[source]())
    assert [name for name in FOLDERS if (packages / name).exists()] == []
    for name, text in PROJECT.items():
        Path("project", name).parent.mkdir(parents=True, exist_ok=True)
        Path("project", name).write_text(text)

    found = json.loads(run(tools / "python", "script.py", cwd="project"))
    assert (found["own"], found["leaked"], found["swept"]) == ([-2.0, "mine"], [], 4)
    assert found["live"] == found["simulated"] and len(found["live"]) == 10
    assert found["release"] == release() or source == "git"  # which has only what is committed
    report = Path("project/kept/report.html").read_text(encoding="utf-8")
    assert "var uPlot =" in report and "Permission is hereby granted" in report
    for role in FOLDERS[1:]:
        assert run(tools / f"treeloop-{role}", "--help", cwd="project").startswith("Usage: ")
    run(tools / "treeloop", "export", "pid", "--out", "installed")
    exported = treeloop.export("pid", out="here"), Path("installed")
    here, installed = ({path.name for path in each.rglob("*")} for each in exported)
    assert installed == here
