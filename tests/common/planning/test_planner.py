import control
import numpy as np
import pytest

import treeloop
from tests.support.own_plants import own_plants
from treeloop.common.planning.blueprint import resolve
from treeloop.common.planning.prediction.forecast import Forecast

PLANTS = own_plants()
THREE_STATE = treeloop.load("three-state", {"code": None, "controller": None})
PACKETS = {"channel.kind": "packet", "channel.p": 0.1}


def predicted(scenario, overrides=None):
    built = resolve(treeloop.load(scenario, overrides))
    return Forecast(built.scenario).rank(built.as_planned())


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow
def test_any_plant_alone_gets_a_plan_near_a_perfect_link_and_its_record_repeats_it(name):
    built = resolve(treeloop.build(plant=PLANTS[name]))
    assert built.tracker is not None
    assert built.unambiguous
    assert Forecast(built.scenario).penalty(built.as_planned()) < 1.06
    treeloop.save(built.scenario, "recorded.toml")
    assert resolve(treeloop.load("recorded.toml")).fingerprint() == built.fingerprint()


def test_the_predicted_cost_of_a_bin_width_is_that_of_lqg_with_a_noisier_sensor():
    built = resolve(treeloop.load(THREE_STATE, {"channel.kind": "perfect", "code.k": 4}))
    A, C, W = built.model.A, built.model.C, built.model.process_covariance
    K, S, _ = control.dlqr(A, np.eye(3), np.eye(3), np.eye(3))

    def cost(V):
        P = control.dlqe(A, np.eye(3), C, W, V)[1]
        P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + V, C @ P)
        return np.trace(S @ W) + np.trace(P @ K.T @ (np.eye(3) + S) @ K)

    V = built.model.sensor_covariance
    expected = cost(V + built.lattice.bin_width[0] ** 2 / 12) / cost(V)
    assert Forecast(built.scenario).penalty(built.as_planned()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("n", "k", "link"), [(15, 7, {}), (20, 9, {"channel.p": 0.4}), (24, 10, PACKETS)]
)
def test_the_predicted_lags_are_those_of_the_decoder_over_many_codes(n, k, link):
    sizes = {"code.n": n, "code.k": k, "plant.A": 0.5, "controller.estimator": "hypercuboid"}
    scenario = treeloop.load("scalar", sizes | link)
    counts = np.array(
        treeloop.sweep(scenario, codes=300, runs=1, steps=100, workers=1).points[0]["lag_counts"]
    )
    measured = 1 - np.cumsum(counts)[:3] / counts.sum()
    np.testing.assert_allclose(Forecast(scenario).news(n).prefix(k)[:3], measured, rtol=0.35)


def test_a_bound_on_stability_does_not_outrank_the_cost():
    assert resolve(treeloop.load(THREE_STATE, PACKETS | {"code.n": 15})).k in (4, 5, 6)


@pytest.mark.parametrize("link", [{}, PACKETS], ids=["bits", "packets"])
def test_a_free_n_is_about_the_smallest_that_comes_near_what_the_link_allows(link):
    scenario = treeloop.load(treeloop.build(plant=PLANTS["reactor, 1 state, 10 Hz"]), link)
    n, ample = resolve(scenario).n, predicted(scenario, {"code.n": 512})
    assert predicted(scenario) < 1.05 * ample < predicted(scenario, {"code.n": 3 * n // 4})


@pytest.mark.slow
def test_an_added_sensor_never_makes_the_plan_worse():
    plant, costs = PLANTS["the same, 8 sensors, 200 Hz"], []
    for count in range(1, 9):
        noise = {"std": plant["measurement_noise"]["std"][:count]}
        fewer = plant | {"C": plant["C"][:count], "measurement_noise": noise}
        built = resolve(treeloop.build(plant=fewer, code={"n": 20}))
        forecast = Forecast(built.scenario)
        costs.append(forecast.rank(built.as_planned()) * forecast.analysis.perfect_curves[0, 0])
    assert (np.array(costs) <= 1.01 * np.minimum.accumulate(costs)).all()
    assert costs[-1] < costs[0] / 5


def test_given_bits_and_given_widths_are_kept_and_the_rest_is_fitted_to_them():
    scenario = treeloop.build(plant=PLANTS["the same, 3 delay states, 100 Hz"])
    by_bits = resolve(treeloop.load(scenario, {"quantizer.bits": [7, 7]}))
    assert (by_bits.lattice.bits, by_bits.k, by_bits.unambiguous) == ((7, 7), 14, True)
    widths = {"quantizer.kind": "zooming", "quantizer.bin_width": [0.004, 0.001]}
    by_width = resolve(treeloop.load(scenario, widths))
    assert (by_width.lattice.bin_width, by_width.unambiguous) == ((0.004, 0.001), True)
    assert resolve(treeloop.load(THREE_STATE, {"quantizer.bin_width": 1.0})).tracker is None


@pytest.mark.slow
def test_a_plant_without_any_noise_is_planned_for_and_brought_to_rest():
    silent = {"kind": "none"}
    plant = PLANTS["cart and pendulum, 50 Hz"] | {
        "process_noise": silent,
        "measurement_noise": silent,
    }
    result = treeloop.simulate(treeloop.build(plant=plant | {"x0_bound": 0.1}), steps=600)
    assert np.abs(result.x[-1]).max() < 2e-3 < np.abs(result.x[0]).max()


def test_commands_say_what_they_assumed_and_chose(cli):
    treeloop.save(treeloop.build(plant=PLANTS["servo, 3 states, 500 Hz"]), "servo.toml")
    _, out, err = cli("simulate", "servo.toml", "--steps=5")
    assert "poles per step: 1, " in out
    assert "dropped: y2" in out
    assert "(derived), k = " in out
    assert "warning" not in out + err
    assert "Continuous plant, sampled every 2 ms. LQR" in out


def test_a_setting_that_costs_much_more_than_a_derived_one_draws_a_warning(cli):
    assert "warning" not in cli("simulate", "three-state-best", "--steps=5")[1]
    _, out, _ = cli("simulate", "three-state-best", "--steps=5", "--set=code.k=2")
    assert "warning: with code.k as given, the cost is predicted to be" in out
