"""Installed outside the checkout. This fetches every dependency, so it runs only on request."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(
    "packaging" not in os.environ.get("TREELOOP_TEST_REQUIRE", ""),
    reason="needs the package index; set TREELOOP_TEST_REQUIRE=packaging",
)
def test_run_works_from_a_wheel_and_from_a_git_url(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    run(sys.executable, "-m", "venv", "elsewhere")
    # The dependencies are borrowed: building the Docker image installs them for real.
    (packages,) = Path("elsewhere").glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    (wheel,) = Path("dist").glob("*.whl")
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        run("elsewhere/bin/pip", "install", "--quiet", "--no-deps", "--ignore-installed", source)
        summary = json.loads(run("elsewhere/bin/treeloop", "run", "--steps=10", "--json"))
        assert (summary["steps"], summary["diverged"]) == (10, 0)
        report = Path(summary["folder"], "report.html").read_text(encoding="utf-8")
        assert "var uPlot =" in report
        assert "Permission is hereby granted" in report
        run("elsewhere/bin/pip", "uninstall", "--yes", "treeloop")
    shutil.rmtree("elsewhere")
