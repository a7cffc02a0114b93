"""Feedthrough, delay, covariances, set points and saved models."""

import control
import numpy as np
import pytest
from scipy.io import savemat

import treeloop
from tests.support.own_plants import own_plants
from treeloop.common.plant.kalman import perfect_gains
from treeloop.common.plant.model import build_model

A, B, C = np.array([[1.1, 0.1], [0, 0.9]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
NOISE = {"std": 0.01, "bound": 0.025}
PLANT = {"A": A, "B": B, "C": C, "process_noise": NOISE, "measurement_noise": NOISE}
QUICK = {"controller.estimator": "kalman"}


def run(steps=300, overrides=None, **plant):
    return treeloop.simulate(
        treeloop.build(plant=PLANT | plant), QUICK | (overrides or {}), steps=steps
    )


@pytest.mark.parametrize("delay", [0, 2])
def test_feedthrough_shows_in_y_and_changes_nothing_else(delay):
    plain, through = run(input_delay=delay), run(D=5, input_delay=delay)
    acting = np.vstack([np.zeros((delay, 1)), through.u])[:300]
    np.testing.assert_array_equal(through.x, plain.x)
    np.testing.assert_allclose(through["y"], plain["y"] + 5 * acting, atol=1e-12)
    assert through.summary["noise_bound_violations"] == 0
    assert treeloop.from_system(control.ss(A, B, C, 5, 0.1)).plant.D == ((5.0,),)


def test_an_input_delay_costs_what_lqg_with_delay_states_does():
    late = np.block([[A, B, 0 * B], [np.zeros((2, 2)), np.eye(2, k=1)]])
    gain = control.dlqr(late, np.eye(4)[:, 3:], np.diag([1, 1, 0, 0]), 1)[0]
    result = run(input_delay=2, overrides={"channel.kind": "perfect"})
    pending = np.vstack([np.zeros((2, 1)), result.u])
    state = np.hstack([result.xhat, pending[:-2], pending[1:-1]])
    np.testing.assert_allclose(result.u, -state @ gain.T, atol=1e-9)
    assert np.abs(result.x[1:] - result.x[:-1] @ A.T - pending[:299] @ B.T).max() <= 0.025
    assert result.summary["penalty"] == pytest.approx(1.02, abs=0.08)


@pytest.mark.parametrize("kind", ["truncated-gaussian", "gaussian", "uniform"])
@pytest.mark.slow
def test_noise_has_the_covariance_that_was_asked_for(kind):
    W, V = np.array([[4, -1], [-1, 1]]) * 1e-4, np.array([[1, 0.8], [0.8, 1]]) * 1e-2
    noises = {
        "process_noise": {"kind": kind, "covariance": W},
        "measurement_noise": {"kind": kind, "covariance": V},
    }
    result = run(3000, {"channel.kind": "perfect"}, C=np.eye(2), **noises)
    w = result.x[1:] - result.x[:-1] @ A.T - result.u[:-1] @ B.T
    np.testing.assert_allclose(np.cov(w.T), W, rtol=0.15)
    np.testing.assert_allclose(np.cov((result["y"] - result.x).T), V, rtol=0.15)
    assert result.summary["noise_bound_violations"] == 0
    assert result.summary["penalty"] < 1.1


def test_the_plant_is_held_at_each_set_point_and_judged_by_its_distance():
    first, second = [1.0, -1.0], [-2.0, 2.0]
    changes = [{"step": 150, "setpoint": second}]
    result = run(overrides={"controller.setpoint": first, "changes": changes, "controller.R": 3})
    np.testing.assert_allclose(result.x[100:150].mean(axis=0), first, atol=0.1)
    np.testing.assert_allclose(result.x[250:].mean(axis=0), second, atol=0.1)
    targets = np.repeat([first, second], 150, axis=0)
    squares = ((result.x - targets) ** 2).sum() + 3 * (
        (result.u[:, 0] - 0.1 * targets[:, 1]) ** 2
    ).sum()
    assert result.summary["weighted_cost"] == pytest.approx(squares / 600)
    assert result.summary["penalty"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"controller.setpoint": [1, 0]}, "controller.setpoint: is no equilibrium"),
        ({"changes": [{"step": 5, "setpoint": [1, 0]}]}, "changes.setpoint: is no equilibrium"),
        ({"controller.setpoint": [9, -9], "plant.input_limit": 0.5}, "beyond plant.input_limit"),
    ],
)
def test_a_set_point_that_cannot_be_held_is_refused(overrides, reason):
    with pytest.raises(treeloop.InputError, match=reason):
        run(overrides=overrides)


@pytest.mark.slow
def test_a_constant_load_that_the_gain_cancels_is_found_again_after_it_jumps():
    plant = {
        "A": [[1, 0.2], [0, 1]],
        "B": [0.2, 0],
        "process_noise": {"std": [0.01, 0]},
        "x0_bound": [0, 0.5],
    }
    gain = {"controller.gain": [2, 1], "changes": [{"step": 200, "push": [0, 0.05]}]}
    result = run(3000, gain, **plant)
    assert result.xhat[-1, 1] == pytest.approx(result.x[-1, 1], abs=0.01)
    assert result.summary["penalty"] < 1.1
    by_lqr = run(3000, {"changes": gain["changes"]}, **plant)
    assert by_lqr.xhat[-1, 1] == pytest.approx(by_lqr.x[-1, 1], abs=0.01)
    assert by_lqr.summary["penalty"] < 1.1


@pytest.mark.slow
def test_the_penalty_compares_like_with_like_whatever_the_weights_gain_and_limits():
    """The cart drifts slowly, so one run's penalty scatters by more than 3%. Twenty pin it down."""
    pendulum = treeloop.build(plant=own_plants()["cart and pendulum, 50 Hz"])
    soft = treeloop.simulate(pendulum, steps=1).scenario
    model = control.c2d(control.ss(soft.plant.A, soft.plant.B, soft.plant.C, 0), 0.02)
    gain = control.dlqr(model.A, model.B, np.eye(4), 1)[0]
    given = {"controller.gain": gain, "controller.Q": [9000, 0, 10, 0], "plant.input_limit": 2.0}
    summary = treeloop.simulate(
        pendulum, given | QUICK | {"code.n": 60}, steps=1000, runs=20, workers=1
    ).summary
    assert summary["cost_ratio"] < 0.5
    assert summary["penalty"] == pytest.approx(1, abs=0.03)


def from_a_struct(plant=None, **fields):
    savemat("saved.mat", {"sys": {"A": A, "B": B, "C": C, **fields}})
    return treeloop.build(
        plant={key: f"saved.mat:sys.{key}" for key in "ABC"} | (plant or {})
    ).plant


def test_a_struct_is_read_with_its_feedthrough_and_time_base():
    plant = from_a_struct(D=2.0, Ts=0.004, E=np.eye(2), TimeUnit="seconds")
    assert (plant.A, plant.D, plant.dt) == (((1.1, 0.1), (0, 0.9)), ((2.0,),), 0.004)


def test_a_structs_delays_count_in_seconds_or_in_steps_as_in_matlab():
    assert from_a_struct({"dt": 0.2}, Ts=0, InputDelay=0.5, OutputDelay=0.2).input_delay == 3.5
    assert from_a_struct(Ts=0.2, InputDelay=3, OutputDelay=0).input_delay == 3


@pytest.mark.parametrize(
    ("plant", "fields", "cause"),
    [
        ({}, {"E": 2 * np.eye(2)}, "has an E"),
        ({}, {"TimeUnit": "minutes"}, "counts time in 'minutes'"),
        ({}, {"InternalDelay": 2}, "internal delay"),
        ({}, {"C": np.eye(2), "OutputDelay": [1, 2]}, "output delay"),
        ({"input_delay": 1}, {"InputDelay": 2}, "plant.input_delay: contradicts"),
        ({"dt": 0.2}, {}, "plant.dt: contradicts"),
        ({"continuous": True}, {}, "plant.continuous: contradicts"),
    ],
)
def test_what_a_struct_holds_is_never_dropped(plant, fields, cause):
    with pytest.raises(treeloop.InputError, match=cause):
        from_a_struct(plant, Ts=0.1, **fields)


def test_a_sampling_time_outside_a_struct_does_not_say_that_the_model_is_discrete():
    savemat("loose.mat", {"A": A, "B": B, "C": C, "Ts": 0.1})
    with pytest.raises(treeloop.InputError, match=r"plant\.continuous: missing"):
        treeloop.build(plant=dict.fromkeys("ABC", "loose.mat"))


@pytest.mark.parametrize(
    "wrong", [{"B": [[1, 2, 3]] * 3}, {"C": [1, 2, 3]}, {"x0": [1, 2, 3]}, {"D": [1, 2]}]
)
def test_building_refuses_shapes_that_do_not_match(wrong):
    with pytest.raises(treeloop.InputError, match=f"plant.{next(iter(wrong))}"):
        treeloop.build(plant=PLANT | wrong)


def test_a_state_is_called_by_its_name_when_it_is_lost():
    named = {"names": ["angle", "rate"], "units": ["rad", "rad/s"], "state_limit": [1, 1e9]}
    cause = run(overrides={"channel.kind": "bec", "channel.p": 1.0}, **named).summary["cause"]
    assert cause == "|angle| passed 1, plant.state_limit, so the plant was lost"


def test_the_perfect_links_filter_ends_at_its_best_however_slowly_it_settles():
    model = build_model(treeloop.build(plant=own_plants()["5 integrators, 1 kHz"]).plant)
    best = control.dlqe(
        model.A, np.eye(5), model.C, model.process_covariance, model.sensor_covariance
    )[0]
    np.testing.assert_allclose(model.A @ perfect_gains(model)[-1], best, rtol=1e-4)
