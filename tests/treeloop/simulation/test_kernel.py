"""The kernel against the readable engine, run by run and figure by figure."""

import numpy as np
import pytest

import treeloop
from tests.support.own_plants import own_plants
from treeloop.scoring.scores import FIGURES
from treeloop.simulation.batch import score_chunk
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.engine import playable, score_run
from treeloop.simulation.kernel import runs as kernel
from treeloop.simulation.kernel.support import unsupported

KALMAN = {"controller.estimator": "kalman"}
AIDED = {"controller.estimator": "source-aided"}
MODULO = {"quantizer.kind": "modulo"}
LOSSY = {"channel.p": 0.5}
LATE = {"channel.delay": 1, "channel.jitter": 2, "channel.reorder": 0.2, "channel.duplicate": 0.2}
COMMANDS = {"command.loss": 0.2, "command.delay": 1, "command.jitter": 1}
EVENTS = [
    {"step": 10, "push": [60.0, 0.0, -9.0]},
    {"step": 20, "setpoint": [4.0, 1.0, 2.0], "acks": False},
    {"step": 30, "outage": 3, "p": 0.1},
    {"step": 45, "command_outage": 2, "command_loss": 0.1, "acks": True},
]
PAPER, BEST = "three-state", "three-state-best"
PACKETS = {"channel.kind": "packet", "channel.p": 0.2}
PLAIN, TREE, HOLD = {"code.kind": "plain"}, {"code.kind": "tree"}, {"controller.estimator": "hold"}
BITS = {"channel.kind": "bec", "channel.p": 0.3}
LOST_HEADERS, QUICKER = {"channel.header": "lost"}, {"plant.dt": 0.01}
LEAD = {"num": [800, 3200], "den": [1, 30], "continuous": True}
ACTUAL = {"B": [0, 1.1, 0, -0.9], "load": 0.3, "sensor_bias": [0.01, 0]}
SINE = 0.2 * np.column_stack([np.sin(np.arange(60) / 20), np.cos(np.arange(60) / 20)])
JITTERY = {"channel.delay_s": 0.01, "channel.jitter_s": 0.06}
SECOND, THIRD, NO_BINS = {"code.every": 2}, {"code.every": 3}, {"quantizer": None}
GAPS = {"command.loss": 0.3, "command.burst": 3, "command.delay": 1, "controller.horizon": 2}
AT_WORK = {"plant.A": 0.8, "plant.input_range": [1, 9], "controller.setpoint": 20} | GAPS
AT_WORK |= {"changes": [{"step": 30, "setpoint": 30}]}
EXPIRING = {"controller.timeout_s": 0.5, "channel.outages": [[24, 14], [60, 12]]}
CASES = {
    "hypercuboid": (PAPER, {}),
    "kalman": (PAPER, KALMAN | {"code.k": 7, "channel.p": 0.45, "feedback.loss": 0.5}),
    "narrow bins": (PAPER, KALMAN | {"quantizer.bin_width": 0.6, "feedback.delay": 0}),
    "divergence": (PAPER, {"channel.p": 0.7}),
    "no acks": (PAPER, {"feedback.period": 0, "code.density": 0.2, "plant.x0_bound": 4}),
    "short memory": (PAPER, {"feedback.period": 0, "feedback.max_memory": 30}),
    "bursts": ("three-state-bursty", KALMAN | LOSSY | {"changes": EVENTS[2:3]}),
    "trace": ("three-state-trace", KALMAN),
    "late acks": ("cart-stick-canonical", {"feedback.jitter": 9, "feedback.outages": [[20, 30]]}),
    "two outputs": ("batch-reactor", KALMAN | LOSSY),
    "hidden mode": (
        "scalar",
        {"plant.A": [[2, 0], [1, 0.5]], "plant.B": [1, 0], "plant.C": [1, 0]},
    ),
    "ellipsoid": (PAPER, {"controller.estimator": "ellipsoid"} | LOSSY),
    "ellipsoid, two outputs": ("batch-reactor", {"controller.estimator": "ellipsoid"} | LOSSY),
    "list": (BEST, LOSSY),
    "list, modulo": (BEST, MODULO | LOSSY),
    "list, unguarded": (BEST, MODULO | LOSSY | {"quantizer.bin_width": 0.4}),
    "list, two outputs": ("batch-reactor", AIDED | LOSSY),
    "short list": (BEST, LOSSY | {"controller.list_size": 3, "controller.list_floor": 0.01}),
    "list, late packets": (BEST, LATE),
    "list, events": (BEST, {"changes": EVENTS, "channel.outages": [[11, 2]]}),
    "zooming": (BEST, KALMAN | LOSSY | {"plant.x0_bound": 300, "changes": EVENTS[:1]}),
    "gaussian": (BEST, {"plant.process_noise": {"kind": "gaussian", "std": 1.0}}),
    "commands": (PAPER, KALMAN | COMMANDS | {"plant.input_delay": 1}),
    "bursts of commands": (BEST, {"command.loss": 0.2, "command.burst": 3}),
    "limits": (BEST, COMMANDS | {"plant.input_limit": 150.0}),
    "an input that cannot be zero": ("scalar", {"plant.A": 0.5, "plant.input_range": [0.1, 1]}),
    "tight limits": (PAPER, {"plant.input_limit": 14.0}),
    "lost headers": (PAPER, PACKETS | COMMANDS | LATE | {"channel.header": "lost"}),
    "list, lost headers": (BEST, PACKETS | COMMANDS | {"channel.header": "lost"}),
    "block": (PAPER, AIDED | LOSSY | {"code.kind": "block"}),
    "block, hypercuboid": (PAPER, LOSSY | {"code.kind": "block"}),
    "repetition": (PAPER, AIDED | LATE | {"code.kind": "repetition", "channel.p": 0.1}),
    "repetition, kalman": (PAPER, KALMAN | {"code.kind": "repetition"}),
    "uncoded, two outputs": ("batch-reactor", AIDED | {"code.kind": "uncoded", "channel.p": 0.03}),
    "pid, plain": ("pid", {"channel.p": 0.2}),
    "pid, limits": ("pid", {"plant.input_range": [-1.5, 2.5], "plant.x0": [0.1, 0]} | KALMAN),
    "pid, commands": ("pid", COMMANDS | {"command.delay": 0, "plant.dt": 0.01} | LOST_HEADERS),
    "pid, tree": ("pid", TREE | BITS),
    "pid, list": ("pid", TREE | BITS | AIDED | {"code.n": 18, "plant.input_delay": 1, **QUICKER}),
    "pid, box": ("pid", TREE | BITS | {"controller.estimator": "hypercuboid"}),
    "pid, block": ("pid", {"code.kind": "block", "code.n": 24} | BITS | AIDED),
    "system": ("pid", {"controller.pid": None, "controller.system": LEAD, **QUICKER}),
    # A slow plant. A fast one would blow a gain's last bit up until a float rounds the other way.
    "plain, history": ("demo", PLAIN | PACKETS | LATE | {"code.history": 2, "code.float_bits": 16}),
    "plain, estimate": (BEST, PLAIN | PACKETS | COMMANDS | {"code.sends": "estimate"}),
    "pid, estimate": ("pid", {"code.sends": "estimate"} | COMMANDS | QUICKER),
    "plain, bits": (BEST, PLAIN | {"channel.p": 0.004, "code.float_bits": 64}),
    "plain, threshold": ("pid", {"code.threshold": 0.002} | KALMAN),
    "plain, overflow": ("pid", {"code.float_bits": 16, "plant.x0": [7e4, 0]}),
    "held estimate": ("demo", PLAIN | PACKETS | HOLD | {"code.sends": "estimate"}),
    "held gain": ("scalar", {"plant.A": 1.1, "quantizer.kind": "zooming"} | HOLD | COMMANDS),
    "fallback to zero": ("two-way", {"controller.fallback": "zero"}),
    "fallback to hold": ("two-way", {"controller.fallback": "hold", "command.jitter": 2}),
    "load step": ("load-step", {"changes": [{"step": 30, "load": 0.5}]}),
    "actual plant": ("demo", {"plant.actual": ACTUAL, "controller.integral": True}),
    "integral, box": ("scalar", {"controller.integral": True, "code.k": 6, "plant.D": 0.5}),
    "reference": ("template", {"controller.reference": SINE, "plant.input_delay": 1} | COMMANDS),
    "reference, pid": ("pid", {"controller.reference": SINE}),
    "wait": ("demo", PACKETS | JITTERY | {"controller.wait_s": 0.02, "feedback.delay_s": 0.13}),
    "wait, both ways": ("demo", JITTERY | {"command.jitter_s": 0.07} | PACKETS | LOST_HEADERS),
    "wait, box": ("cart-stick", {"channel.delay_s": 0.03, "plant.input_delay": 0.8}),
    "wait, pid": ("pid", QUICKER | {"channel.jitter_s": 0.014, "command.delay_s": 0.002}),
    "wait, actual plant": ("demo", JITTERY | {"plant.actual": ACTUAL, "controller.integral": True}),
    "wait, reference": ("template", {"controller.reference": SINE, "controller.wait_s": 0.007}),
    "every": ("demo", THIRD | LATE | {"channel.p": 0.4, "changes": [{"step": 31, "outage": 4}]}),
    "every, wait": ("demo", THIRD | PACKETS | JITTERY | COMMANDS | LOST_HEADERS),
    "every, box": ("cart-stick-canonical", SECOND | {"code.k": 8, "code.n": 20} | NO_BINS),
    "every, ellipsoid": ("scalar", SECOND | {"controller.estimator": "ellipsoid", "code.k": 5}),
    "every, block": ("scalar", SECOND | AIDED | LATE | {"code.kind": "block", "code.k": 8}),
    "every, history": ("demo", THIRD | PLAIN | PACKETS | LATE | {"code.history": 1}),
    "every, estimate": ("demo", THIRD | PLAIN | PACKETS | JITTERY | {"code.sends": "estimate"}),
    "every, pid": ("pid", THIRD | QUICKER | KALMAN | {"code.threshold": 0.001}),
    "late commands": ("demo", {"command.delay": 1, "command.jitter": 9, "command.loss": 0.5}),
    "late commands, wait": ("demo", JITTERY | {"command.jitter_s": 0.4} | PACKETS | LOST_HEADERS),
    "resting input": ("scalar", AT_WORK | {"plant.input_delay": 2, "controller.horizon": 2}),
    "resting input, zero": ("scalar", AT_WORK | {"controller.fallback": "zero"} | PLAIN | PACKETS),
    "resting input, path": ("template", {"controller.reference": SINE + 1} | GAPS),
    "threshold, lost headers": ("pid", {"code.threshold": 0.002} | KALMAN | LOST_HEADERS | GAPS),
    "timeout, pid": ("pid", EXPIRING | {"plant.A": [[0, 1], [-4, -2]]} | LOST_HEADERS),
    "timeout, held": ("scalar", EXPIRING | AT_WORK | PLAIN | PACKETS | HOLD),
    "timeout, predicted": ("scalar", EXPIRING | AT_WORK | PACKETS | KALMAN | LOST_HEADERS),
    "timeout, no way back": ("scalar", EXPIRING | {"plant.A": 0.9, "controller.setpoint": 20}),
    "timeout, bits": ("scalar", EXPIRING | AT_WORK | PLAIN | {"channel.p": 0.04}),
    "timeout, threshold": ("scalar", EXPIRING | AT_WORK | PLAIN | PACKETS | {"code.threshold": 3}),
    "growth": ("pid", {"channel.delay": 2, "channel.jitter": 1}),
    "every, trace": ("three-state-trace", SECOND | KALMAN | {"code.k": None} | NO_BINS),
}
QUICK = ("hypercuboid", "zooming", "list, events", "ellipsoid", "block", "commands")
QUICK += ("pid, plain", "pid, tree", "plain, history", "load step", "wait", "every, wait")
QUICK += ("late commands", "resting input", "growth", "timeout, held")
SLOW = pytest.mark.slow


def assert_equal_runs(monkeypatch, scenario, count=6):
    """Gives the kernel's scores, and how many runs it left to the engine."""
    blueprint, left = playable(scenario), []
    assert unsupported(blueprint) is None
    monkeypatch.setattr(kernel, "score_run", lambda *run: left.append(run) or score_run(*run))
    fast, slow = (
        score_chunk(Chunk(blueprint.scenario, range(2, 2 + count), 4, k)) for k in (True, False)
    )
    np.testing.assert_array_equal(fast.lag_counts, slow.lag_counts)
    for figure in (name for name in FIGURES if not name.endswith("_s")):
        np.testing.assert_allclose(fast[figure], slow[figure], rtol=1e-8, err_msg=figure)
    held = slow["diverged"] == 0
    measures = (each.table[held, len(FIGURES) :] for each in (fast, slow))
    np.testing.assert_allclose(*measures, rtol=1e-6, atol=1e-12)  # one rounding of a float32
    assert fast.handed_over == len(left)
    return fast, len(left)


@pytest.mark.parametrize("case", [c if c in QUICK else pytest.param(c, marks=SLOW) for c in CASES])
def test_the_kernel_equals_the_engine_on_the_same_draws(monkeypatch, case):
    assert assert_equal_runs(monkeypatch, treeloop.load(*CASES[case], steps=80))[1] == 0


def test_symbols_wider_than_a_machine_word(monkeypatch):
    plant = next(each for name, each in own_plants().items() if "drone" in name)
    link = {"code": {"n": 170, "k": 72}, "channel": {"kind": "bec", "p": 0.52, "jitter": 1}}
    scenario = treeloop.load(treeloop.build(plant=plant, **link), KALMAN, steps=80)
    scores, left = assert_equal_runs(monkeypatch, scenario, 3)
    assert left == 0
    assert scores["max_lag"].min() > 1, "every run must solve equations that span several steps"
    assert scores["max_lag"].max() > 2


@pytest.mark.slow
@pytest.mark.parametrize("code", ["plain", "tree"])
def test_delays_of_a_thousand_steps_with_jitter_both_ways(monkeypatch, code):
    late = {"delay": 980, "jitter": 20}
    scenario = treeloop.build(
        plant={"A": 1.001, "B": 1, "C": 1},
        channel={"kind": "packet", **late},
        command={"loss": 0.05, **late},
        code={"kind": code},
        controller={"estimator": "kalman"},
        steps=2400,
    )
    scores, left = assert_equal_runs(monkeypatch, scenario, 1)
    assert (left, scores["max_lag"][0] >= 980) == (0, True)


def test_a_fresh_start_is_left_to_the_engine(monkeypatch):
    stable = {"plant.A": 1.01, "feedback.max_memory": 8, "channel.outages": [[10, 12]]}
    scores, left = assert_equal_runs(monkeypatch, treeloop.load("scalar", stable, steps=60), 2)
    assert left == 2 and scores["fresh_starts"].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", own_plants())
def test_the_kernel_takes_what_the_planner_derives(monkeypatch, name):
    scenario = treeloop.build(plant=own_plants()[name], steps=150)
    assert assert_equal_runs(monkeypatch, scenario, 2)[1] == 0
