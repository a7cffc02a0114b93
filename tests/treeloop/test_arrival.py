"""A law and an actuator that act when a packet comes."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support import own_classes
from tests.support.fine_grid import POINTS, firmware_run
from tests.treeloop.simulation.test_kernel import assert_equal_runs
from treeloop.common.planning.blueprint import resolve

DT = 0.01
A, B = np.array([[0.0, 1.0], [0.0, -1.0]]), np.array([[0.0], [1000.0]])
SERVO = {"A": A, "B": B, "C": [1, 0], "continuous": True, "dt": DT}
QUIET = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
NOISY = {
    "noise_matrix": B,
    "process_noise": {"intensity": 1},
    "measurement_noise": {"kind": "none"},
}
GENTLE = {"controller.pid": {"kp": 0.05, "ki": 0.02, "kd": 0.008}}
JITTER = {"channel.jitter_s": 0.005, "command.jitter_s": 0.005}
STEPS_LATE = GENTLE | {"channel.jitter_s": 0.023, "command.jitter_s": 0.031}
LOSSES = {"channel.kind": "packet", "channel.p": 0.15, "command.loss": 0.15}


def servo(keys=None, noise=NOISY, **options):
    law = {"pid": {"kp": 1.5, "kd": 0.0525}, "Q": [1, 0]}
    built = treeloop.build(plant=SERVO | noise, controller=law, channel={"kind": "perfect"})
    return treeloop.load(built, keys, **options)


def log_of(points):
    return treeloop.trace(lost=np.isnan(points), delay_s=points * DT / POINTS, round_trip=False)


@pytest.mark.parametrize(
    ("there", "back", "dead"),
    [((5, 45), (0, 50), 0), ((20, 260), (10, 330), 0), ((80, 130), (150, 190), 135)],
    ids=["within a step", "reordered", "dead time"],
)
def test_a_run_equals_firmware_on_a_grid_a_hundred_times_finer(there, back, dead):
    rng, steps = np.random.default_rng(3), 121
    there, back = (rng.integers(*each, steps).astype(float) for each in (there, back))
    there[rng.choice(steps, 12, replace=False)] = back[rng.choice(steps, 12, replace=False)] = (
        np.nan
    )
    keys = GENTLE | {"channel": log_of(there), "command": log_of(back), "code.float_bits": 64}
    keys |= {"plant.x0": [1, 0], "plant.input_delay_s": dead * DT / POINTS}
    keys["changes"] = [{"step": 60, "output_setpoint": 2}]
    result = treeloop.simulate(servo(keys, QUIET, steps=steps))

    past = {"sum": 0.0, "error": 0.0}

    def pid(y, step):
        error = 2 * (step >= 60) - y
        past["sum"] += error * DT
        slope, past["error"] = (error - past["error"]) / DT, error
        return 0.05 * error + 0.02 * past["sum"] + 0.008 * slope

    x, u = firmware_run(A, B, [1, 0], DT, pid, there, back, dead)
    assert result.scenario.controller.wait_s == "arrival"
    np.testing.assert_allclose(result.x, x[::POINTS], atol=1e-8)
    assert result.summary["floor"] == pytest.approx(result.penalty, rel=1e-9)
    x[60 * POINTS :, 0] -= 2
    found = [result.summary["signals"][name]["rms"] for name in ("x1", "x2", "u1")]
    np.testing.assert_allclose(found[:2], np.sqrt((x**2).mean(axis=0)), rtol=1e-3)
    assert found[2] == pytest.approx(np.sqrt((u**2).mean()), rel=1e-8)


@pytest.mark.parametrize("fallback", ["hold", "zero", "predict"])
@pytest.mark.parametrize(("there_s", "back_s"), [(0.002, 0.0035), (0.017, 0.016), (0.004, 0.006)])
def test_with_a_constant_delay_it_equals_the_wait(there_s, back_s, fallback):
    keys = GENTLE | LOSSES | {"channel.delay_s": there_s, "command.delay_s": back_s}
    keys |= {"controller.fallback": fallback, "code.float_bits": 64}
    waiting = treeloop.simulate(servo(keys, steps=150))
    arriving = treeloop.simulate(servo(keys | {"controller.wait_s": "arrival"}, steps=150))
    assert waiting.scenario.controller.wait_s == pytest.approx((there_s + back_s) % DT)
    np.testing.assert_allclose(arriving.x, waiting.x, rtol=1e-7, atol=1e-7)
    assert 0 < resolve(arriving.scenario).radius == pytest.approx(resolve(waiting.scenario).radius)
    for name, signal in waiting.summary["signals"].items():
        assert arriving.summary["signals"][name]["rms"] == pytest.approx(signal["rms"])


@pytest.mark.parametrize(
    ("keys", "y", "u"),
    [
        ({}, 2.893, 9.089),
        ({"channel.delay_s": 0.005}, 3.830, 13.567),
        (dict.fromkeys(JITTER, 0.0025), 3.236, 10.79),
        (dict.fromkeys(JITTER, 0.0035), 3.441, 11.73),
        (JITTER, 3.887, 13.68),
    ],
)
def test_jitterbugs_servo_has_the_rms_of_its_exact_second_moments(keys, y, u):
    (point,) = treeloop.sweep(servo(keys), codes=20, runs=1, steps=10_000, workers=1).points
    assert point["outcome"] == "holds"
    found = [point["signals"][name]["rms"] for name in ("y1", "u1")]
    assert found == pytest.approx([y, u], rel=0.015)


DERIVATIVE = {
    "controller.pid": None,
    "controller.class": f"{own_classes.__file__}:Derivative",
    "controller.options": {"kp": 0.05, "kd": 0.8},
}
SAMPLED = {"A": [[1, 0.00995], [0, 0.99]], "B": [0.0498, 9.95], "C": [[1, 0]]}
DISCRETE = {f"plant.{key}": each for key, each in SAMPLED.items()}
DISCRETE |= {"plant.continuous": False, "plant.process_noise": {"std": 0.01}}
EVENTS = [
    {"step": 20, "output_setpoint": 30},
    {"step": 30, "outage": 4, "load": 0.5},
    {"step": 50, "command_outage": 5},
]
CASES = {
    "jitter": JITTER,
    "several steps": STEPS_LATE | LOSSES | {"changes": EVENTS},
    "no command link": GENTLE | {"channel.jitter_s": 0.025, "channel.delay": 1},
    "reordered": GENTLE | JITTER | {"channel.reorder": 0.3, "command.reorder": 0.3},
    "copies": STEPS_LATE | {"channel.duplicate": 0.5, "command.duplicate": 0.5},
    "dead time": STEPS_LATE | {"plant.input_delay": 1.4, "controller.setpoint": [3, 0]},
    "zero": STEPS_LATE | LOSSES | {"controller.fallback": "zero", "plant.input_limit": 2},
    "too late": STEPS_LATE | {"controller.horizon": 2},
    "every": STEPS_LATE | LOSSES | {"code.every": 2},
    "threshold": STEPS_LATE | {"code.threshold": 1.0},
    "damaged": STEPS_LATE | {"channel.kind": "bec", "channel.p": 0.01, "code.kind": "plain"},
    "true plant": STEPS_LATE | {"plant.actual.B": [0, 800], "changes": EVENTS},
    "discrete": STEPS_LATE | DISCRETE,
    "classes": STEPS_LATE
    | DISCRETE
    | {"plant.class": f"{own_classes.__file__}:Soft"}
    | {"plant.options": SAMPLED | {"B": [[0.0498], [9.95]]}}
    | DERIVATIVE,
}


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_equals_the_engine(monkeypatch, case):
    scenario = servo(CASES[case], steps=100)
    assert resolve(scenario).scenario.controller.wait_s == "arrival"
    assert assert_equal_runs(monkeypatch, scenario, 3)[1] == 0


def test_a_saved_run_repeats_and_its_summary_can_be_rebuilt_from_its_steps():
    saved = treeloop.simulate(servo(CASES["several steps"], steps=600), out="run")
    np.testing.assert_array_equal(treeloop.simulate("run").x, saved.x)
    Path("run/summary.json").unlink()
    rebuilt = treeloop.read_run("run").summary
    assert rebuilt["floor"] == pytest.approx(saved.summary["floor"])
    for figure in ("kind", "unit", "rms", "peak"):
        again, first = (each["signals"]["u1"][figure] for each in (rebuilt, saved.summary))
        assert again == pytest.approx(first)


@pytest.mark.parametrize(
    "keys",
    [{"controller.estimator": "kalman"}, {"code.kind": "tree"}, {"code.sends": "estimate"}],
    ids=["filter", "quantizer", "filter at the sensor"],
)
def test_a_loop_with_a_model_gets_a_wait_and_is_refused_arrival(keys):
    assert isinstance(resolve(servo(JITTER | GENTLE | keys)).scenario.controller.wait_s, float)
    with pytest.raises(treeloop.InputError, match=r'controller.wait_s: "arrival" needs .* "hold"'):
        resolve(servo(keys | {"controller.wait_s": "arrival"}))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"plant.external": True}, "an outside device"),
        (DISCRETE | {"plant.A": [[1, 1], [0, 0]]}, "a pole at zero"),
        ({"controller.wait_s": "soon"}, 'a number of seconds, or "arrival"'),
    ],
)
def test_arrival_is_refused_where_it_cannot_be_timed(keys, cause):
    with pytest.raises(treeloop.InputError, match=f"controller.wait_s: .*{cause}"):
        resolve(servo({"controller.wait_s": "arrival"} | keys))


def test_jitter_within_a_step_leaves_the_verdict_to_the_runs():
    """At its median delay this loop is stable, and yet it grows."""
    jittery = servo({"channel.jitter_s": 0.018})
    (summary,) = treeloop.sweep(jittery, codes=10, runs=1, steps=3000, workers=1).points
    assert resolve(servo({"channel.delay_s": 0.009})).radius <= 1
    assert (summary["outcome"], summary["largest_pole"]) == ("loses the plant", None)


@pytest.mark.slow
def test_studies_keep_arrival_for_the_scheme_that_can_and_give_the_others_a_wait():
    scenario = servo(JITTER | {"controller.wait_s": "arrival"}, steps=300)
    rows = treeloop.compare(scenario, runs=2, workers=1)
    assert [row["scheme"] for row in rows if row["delay"]["wait_s"] == "arrival"] == ["plain"]
    answer = treeloop.design(scenario, runs=2, workers=1)
    assert answer.outcome == "holds" and len(answer.candidates) > 1
