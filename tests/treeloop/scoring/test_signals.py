"""The rms of each signal, against sums over a fine grid and against theory."""

import control
import numpy as np
import pytest
from scipy.linalg import expm

import treeloop
from tests.support import own_classes

QUIET = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
PERFECT = {"kind": "perfect"}


def rms_of(summary):
    return {name: signal["rms"] for name, signal in summary["signals"].items()}


def studied(scenario, steps=10_000):
    return rms_of(treeloop.sweep(scenario, codes=20, runs=1, steps=steps, workers=1).points[0])


@pytest.mark.parametrize("delay", [0, 0.3, 1.75])
def test_it_counts_between_the_samples_of_a_stiff_true_plant_under_a_load(delay):
    dt, points, steps = 0.1, 4000, 40
    A, B = np.array([[-1.0, 2.0], [0.0, -400.0]]), np.array([[0.0], [400.0]])
    true_A, C, D = 1.2 * A, np.array([[1.0, 0.5]]), 0.25
    plant = {"A": A, "B": B, "C": C, "D": D, "continuous": True, "dt": dt, "input_delay": delay}
    result = treeloop.simulate(
        treeloop.build(
            plant=plant | QUIET | {"actual": {"A": true_A, "load": 0.3}},
            controller={"pid": {"kp": 0.3, "ti": 0.5}, "output_setpoint": 5.5},
            channel=PERFECT,
            steps=steps,
        )
    )
    wanted_x, wanted_u = np.array([4.0, 2.0]), 2.0
    moved = expm(np.block([[true_A, B], [np.zeros((1, 3))]]) * dt / points)[:2]
    held = np.append(np.full(round(delay * points), wanted_u), np.repeat(result.u, points))
    held, x = held[: steps * points], [np.zeros(2)]
    for u in held:
        x.append(moved @ (*x[-1], u + 0.3))
    middles = (np.array(x[1:]) + np.array(x[:-1])) / 2
    apart = [*(middles - wanted_x).T, middles @ C[0] + D * (held + 0.3) - 5.5, held - wanted_u]
    expected = [np.sqrt((each**2).mean()) for each in apart]
    assert list(rms_of(result.summary).values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dt", [0.02, 0.5, 50.0])
def test_white_noise_has_the_same_effect_at_any_sampling_time(dt):
    G = control.tf([3, 1], [1, 2, 5])
    plant = QUIET | {"process_noise": {"intensity": 0.7}}
    no_law = {"pid": {"kp": 0}}
    scenario = treeloop.from_system(G, dt, plant=plant, controller=no_law, channel=PERFECT)
    assert studied(scenario)["y1"] == pytest.approx(np.sqrt(0.7) * control.norm(G, 2), rel=0.02)


@pytest.mark.parametrize("dt", [0.05, 2.0])
def test_white_noise_goes_through_the_true_plant(dt):
    true = {"num": [25], "den": [1, 10, 25]}
    plant = QUIET | {"process_noise": {"intensity": 1}, "actual": true}
    tables = {"plant": plant, "controller": {"pid": {"kp": 0}}, "channel": PERFECT}
    scenario = treeloop.from_system(control.tf([1], [1, 2, 1]), dt, **tables)
    expected = control.norm(control.tf(true["num"], true["den"]), 2)
    assert studied(scenario)["y1"] == pytest.approx(expected, rel=0.02)


def test_noise_at_a_transfer_functions_input_acts_all_through_the_step():
    plant = QUIET | {"process_noise": {"std": 2.0}}
    fast = control.tf([3], [0.001, 1])
    scenario = treeloop.from_system(
        fast, 1.0, plant=plant, controller={"pid": {"kp": 0}}, channel=PERFECT
    )
    assert studied(scenario, 100)["y1"] == pytest.approx(6.0, rel=0.002)


def test_jitterbugs_ball_and_beam_costs_what_its_manual_says():
    plant = {"A": [[0, 0, 0], [0, 0, 1], [-9, 0, 0]], "B": [4.4, 0, 0], "C": np.eye(2, 3)}
    plant |= {"continuous": True, "dt": 0.1, "noise_matrix": [4.4, 0, 0]}
    law = {"A": [[1 + np.exp(-1), -np.exp(-1)], [1, 0]], "B": [[0, 1], [0, 0]], "continuous": False}
    law |= {"C": [3.1646009, -3.1696579], "D": [4, -5.8223861]}
    rms = studied(
        treeloop.build(
            plant=plant | QUIET | {"process_noise": {"intensity": 1}},
            controller={"system": law},
            channel=PERFECT,
        ),
        steps=20_000,
    )
    assert rms["x1"] ** 2 + rms["x2"] ** 2 == pytest.approx(3.3955, rel=0.02)


def test_a_discrete_plant_counts_at_its_samples_and_each_signal_has_its_own_name():
    labels = {"names": ["a", "b", "a"], "output_names": ["b"]}
    result = treeloop.simulate(
        "three-state", {f"plant.{k}": v for k, v in labels.items()}, steps=700
    )
    C = np.array(result.scenario.plant.C)
    expected = np.sqrt((np.hstack([result.x, result.x @ C.T, result.u]) ** 2).mean(axis=0))
    names = ["a", "b", "a (state)", "b (output)", "u1", "u2", "u3"]
    assert rms_of(result.summary) == pytest.approx(dict(zip(names, expected, strict=True)))


def test_a_plant_class_gives_its_own_outputs():
    matrices = {"A": [[1.1]], "B": [[1.0]], "C": [[3.0]]}
    own = {"class": f"{own_classes.__file__}:Soft", "options": matrices}
    result = treeloop.simulate(treeloop.build(plant=matrices | own | {"C": 2.9}, steps=60))
    assert rms_of(result.summary)["y1"] == pytest.approx(
        3 * np.sqrt((result.x**2).mean()), rel=1e-3
    )


def test_a_lost_plant_has_no_rms():
    summary = treeloop.simulate("pid", {"channel.p": 0.9}, steps=500).summary
    assert summary["diverged"] and set(rms_of(summary).values()) == {None}
