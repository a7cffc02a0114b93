"""A user's plant and law in the kernel: each run as in the engine, and each failure too."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support import own_classes
from tests.treeloop.simulation.test_kernel import (
    AIDED,
    BITS,
    COMMANDS,
    EVENTS,
    HOLD,
    JITTERY,
    KALMAN,
    LOSSY,
    LOST_HEADERS,
    PACKETS,
    PLAIN,
    QUICKER,
    SINE,
    THIRD,
    TREE,
    assert_equal_runs,
)
from treeloop.simulation.engine import playable

BEST = "three-state-best"


def scenario_with(parts, name, overrides, steps=80, **options):
    base = playable(treeloop.load(name, overrides))
    model = base.analysis.ideal.nominal
    classes = {
        "plant": ("Soft", {each: getattr(model, each).tolist() for each in "ABC"}),
        "law": ("Gain", {"K": base.gain[:, : model.states].tolist(), **options}),
        "pd": ("Derivative", {"kp": 40.0, "kd": 6.0 / base.scenario.plant.dt}),
    }
    keys = {"controller.pid": None}
    for part in parts.split():
        title, (kind, given) = "plant" if part == "plant" else "controller", classes[part]
        keys |= {f"{title}.class": f"{own_classes.__file__}:{kind}", f"{title}.options": given}
    return treeloop.load(name, overrides | keys, steps=steps)


CASES = {
    "both": ("plant law", BEST, LOSSY | {"changes": EVENTS}),
    "measurements": ("pd", "pid", {"channel.p": 0.2}),
    "predicted inputs": ("law", "demo", PACKETS | COMMANDS | {"plant.input_delay": 1}),
    "plant": ("plant", "demo", PACKETS | {"changes": [{"step": 30, "load": 0.5}]}),
    "plant, box": ("plant", "three-state", {"plant.D": [[0.5, 0, 0]], "plant.input_limit": 200.0}),
    "plant, integral": ("plant", "demo", {"controller.integral": True} | COMMANDS),
    "wait": ("plant law", "demo", PACKETS | JITTERY | {"command.jitter_s": 0.07} | LOST_HEADERS),
    "every": ("plant law", "demo", THIRD | {"channel.p": 0.4}),
    "reference": ("law", "template", {"controller.reference": SINE} | COMMANDS),
    "ellipsoid": ("law", "three-state", {"controller.estimator": "ellipsoid"} | LOSSY),
    "block": ("law", "three-state", KALMAN | LOSSY | {"code.kind": "block"}),
    "held gain": ("law", "demo", PLAIN | PACKETS | HOLD | {"code.sends": "estimate"} | COMMANDS),
    "fallback to zero": ("law", "two-way", {"controller.fallback": "zero"}),
    "measurements, list": ("plant pd", "pid", TREE | BITS | AIDED | QUICKER | {"plant.D": 0.001}),
    "measurements, predicted": (
        "pd",
        "pid",
        COMMANDS | QUICKER | KALMAN | {"controller.fallback": "predict", "plant.input_delay": 1},
    ),
}


@pytest.mark.parametrize(
    "case", [*list(CASES)[:3], *(pytest.param(c, marks=pytest.mark.slow) for c in list(CASES)[3:])]
)
def test_the_kernel_equals_the_engine(monkeypatch, case):
    assert assert_equal_runs(monkeypatch, scenario_with(*CASES[case]), 3)[1] == 0


@pytest.mark.slow
def test_rounded_estimates_keep_long_runs_of_an_unstable_plant_the_same(monkeypatch):
    scenario = scenario_with("law", BEST, LOSSY, steps=1500)
    assert assert_equal_runs(monkeypatch, scenario, 2)[1] == 0
    rounded = treeloop.simulate(scenario, steps=5).xhat
    monkeypatch.setattr("treeloop.controller.steering.needs_rounding", lambda _: False)
    unrounded = treeloop.simulate(scenario, steps=5).xhat
    assert 0 < np.abs(rounded - unrounded).max() < 1e-4


def test_a_class_that_fails_in_the_run_ends_the_study_with_its_line():
    scenario = scenario_with("law", BEST, {"controller.model_error": 0}, 30_000, fails_at=29_000)
    with pytest.raises(treeloop.RunError, match=r"own_classes.py, line \d+: ValueError: as plan"):
        treeloop.sweep(scenario, codes=1, runs=1, workers=1)


def test_a_class_that_fails_only_without_noise_loses_only_the_regulation_cost(monkeypatch):
    scores, left = assert_equal_runs(monkeypatch, scenario_with("law", BEST, {}, divides=True), 2)
    assert left == 0
    assert np.isnan(scores["regulation_cost"]).all() and np.isfinite(scores["floor_cost"]).all()


def test_a_law_that_loses_even_the_perfect_loop_is_left_to_the_engine(monkeypatch):
    scenario = scenario_with("law", "scalar", {}, 400, K=[[-3.0]])
    scores, left = assert_equal_runs(monkeypatch, scenario, 2)
    assert left == 2 and scores["perfect_link_failure"].all()


def test_a_class_is_not_asked_to_predict_beyond_the_end_of_the_run(monkeypatch):
    keys = {"command.loss": 0.2, "controller.model_error": 0}
    scenario = scenario_with("law", "demo", keys, 40, fails_at=40)
    assert assert_equal_runs(monkeypatch, scenario, 2)[1] == 0


def test_a_class_that_exits_has_failed():
    Path("law.py").write_text(
        "class Law:\n    def control(self, x, step):\n        raise SystemExit"
    )
    with pytest.raises(treeloop.RunError, match=r"law.py, line 3: SystemExit"):
        treeloop.simulate("scalar", {"controller.class": "law.py:Law"})
