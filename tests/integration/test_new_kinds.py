"""Follows docs/development.md on a copy of the source: a new link, code and estimator."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import treeloop

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# Gives the results of `simulate`, a live run, a sweep and `design`, for a scenario's tables.
EVERY_WAY = """
import asyncio, json, sys
import treeloop

async def live(scenario):
    async with treeloop.live(scenario, {"clock.mode": "lockstep"}) as loop:
        return await loop.wait()

def steps_of(result):
    return {"erased": result["erased"].tolist(), "x": result.x.tolist()}

scenario = treeloop.build(**json.loads(sys.argv[1]))
simulated = treeloop.simulate(scenario)
print(json.dumps({
    "simulated": steps_of(simulated) | simulated.summary,
    "live": steps_of(asyncio.run(live(scenario))),
    "sweep": treeloop.sweep(scenario, codes=1, runs=1, workers=1).points[0],
    "study": treeloop.sweep(scenario, codes=int(sys.argv[2]), runs=1, workers=1).points[0],
    "design": treeloop.design(scenario).to_dict(),
    "fast": treeloop.design(scenario, {"plant.A": 1.3}).to_dict(),
    "compared": [each["scheme"] for each in treeloop.compare(scenario, runs=1, steps=2, workers=1)],
}))
"""
PLANT = {"A": 1.05, "B": 1, "C": 1}


def follow(heading):
    """Copies the source, and adds the files and table lines of that section. Gives their count."""
    for package in ("common", "observer", "channel", "controller", "treeloop"):
        shutil.copytree(ROOT / package, Path("source", package), symlinks=True)
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    section = page.partition(f"### {heading}\n")[2].partition("\n##")[0]
    added = {"files": 0, "lines": 0}
    for name, table, text in re.findall(
        r"```py\n# ([\w/.]+)(?:, in (\w+))?\n(.*?)```", section, re.S
    ):
        path = Path("source", name)
        assert path.exists() == bool(table)
        if table:
            added["lines"] += text.count("\n")
            before, opening, after = path.read_text(encoding="utf-8").partition(f"{table} = {{\n")
            text = before + opening + after.replace("\n}\n", f"\n{text}}}\n", 1)
        else:
            added["files"] += 1
        path.write_text(text, encoding="utf-8")
    return added


def every_way(runs=1, **tables):
    scenario = json.dumps({"plant": PLANT, "steps": 400, "seed": 3, **tables})
    done = subprocess.run(
        [sys.executable, "-c", EVERY_WAY, scenario, str(runs)],
        env=os.environ | {"PYTHONPATH": str(Path("source").resolve())},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    simulated, sweep = found["simulated"], found["sweep"]
    assert found["live"] == {key: simulated[key] for key in ("erased", "x")}
    for key in ("damaged_share", "lag_counts", "penalty", "floor"):
        assert sweep[key] == pytest.approx(simulated[key], rel=1e-8), key
    return found, done.stderr


def test_a_new_link_is_one_file_and_one_line_and_the_same_everywhere():
    treeloop.sweep("scalar", codes=1, runs=1, steps=5, workers=1)  # so that the copy is compiled
    assert follow("A link") == {"files": 1, "lines": 1}
    found, warnings = every_way(100, channel={"kind": "fading", "p": 0.2})
    assert "engine" not in warnings, "the sweep must have run in the kernel"
    lost = np.reshape(found["simulated"]["erased"], (-1, 4)) > 0
    assert lost.any() and (lost == lost[:, :1]).all(), "a fade lasts four steps"

    design, study = found["design"], found["study"]
    assert study["damaged_share"] == pytest.approx(0.2, abs=0.02)
    assert design["verdict"] == "not guaranteed" and "sample" in design["reason"]
    assert design["predicted_floor"] == pytest.approx(study["floor"], rel=0.05)
    assert design["predicted_penalty"] == pytest.approx(study["penalty"], rel=0.15)
    independent = treeloop.design(treeloop.build(plant=PLANT, channel={"kind": "packet", "p": 0.2}))
    assert independent.predicted_floor < 0.85 * study["floor"], "the bursts must matter"
    # A fade goes on with the chance 0.2, and the squared error grows by 1.3⁸ = 8.2 in each.
    assert design["mean_is_finite"] and not found["fast"]["mean_is_finite"]


def test_a_new_code_runs_everywhere_and_its_studies_name_it_as_the_reason_for_the_engine():
    assert follow("A code") == {"files": 0, "lines": 1}
    found, warnings = every_way(
        code={"kind": "parity", "n": 7, "k": 6}, channel={"kind": "bec", "p": 0.05}
    )
    assert 'code.kind is "parity"' in warnings
    # One parity bit mends any one erasure among the seven bits.
    mended = np.count_nonzero(np.array(found["simulated"]["erased"]) <= 1)
    assert found["simulated"]["lag_counts"][0] == mended < 400
    assert found["design"]["verdict"] == "not guaranteed" and "parity" in found["compared"]


def test_a_new_estimator_runs_everywhere_and_is_neither_guaranteed_nor_taken_for_kalman():
    assert follow("An estimator") == {"files": 1, "lines": 1}
    sizes = {"code": {"n": 16, "k": 6}, "quantizer": {"kind": "modulo"}}
    found, warnings = every_way(5, controller={"estimator": "sluggish"}, **sizes)
    assert 'controller.estimator is "sluggish"' in warnings and "sluggish" in found["compared"]
    design = found["design"]
    assert (design["verdict"], design["reason"]) == (
        "not guaranteed",
        "no theorem covers this estimator",
    )
    kalman = treeloop.build(plant=PLANT, controller={"estimator": "kalman"}, **sizes)
    assert found["study"]["penalty"] > 1.2 * treeloop.design(kalman).predicted_penalty
    assert design["predicted_penalty"] == pytest.approx(found["study"]["penalty"], rel=0.15)
