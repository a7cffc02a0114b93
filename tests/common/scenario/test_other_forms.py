"""Transfer functions, dead times, ISA gains and wanted outputs, as an engineer writes them."""

import tomllib
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeloop
from tests.treeloop.simulation.test_kernel import assert_equal_runs
from treeloop.common.scenario.loading import to_toml

QUIET = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
TANK = {"num": [2], "den": [120, 43, 1], "continuous": True, "dt": 0.5, "input_delay_s": 3}
LABELS = {"names": "pressure", "units": "bar", "input_names": "valve", "input_units": "%"}
PI = {"kp": 1.6, "ti": 40}


def tank(keys=None, **options):
    tables = {"plant": TANK | QUIET | LABELS, "controller": {"pid": PI}}
    built = treeloop.build(**tables, channel={"kind": "perfect"}, code={"float_bits": 64})
    return treeloop.load(built, keys, **options)


@pytest.mark.parametrize(
    ("num", "den", "dead_steps", "isa"),
    [
        ([2], [40, 1], 12, {"kp": 1.6, "ti": 40}),
        ([-4, 2], [120, 43, 1], 3, {"kp": 1.2, "ti": 30, "td": 4, "n": 8}),
        ([0.1], [5, 1, 0], 0, {"kp": 1.0, "td": 3}),
        ([3, 2], [10, 1], 2, {"kp": 0.5, "ti": 6}),
        ([1], np.poly([-0.5] * 8) * 2**8, 1, {"kp": 0.3, "ti": 9, "td": 1, "n": 10}),
    ],
)
def test_a_transfer_function_under_an_isa_pid_is_python_controls_loop(num, den, dead_steps, isa):
    dt, z = 0.5, control.tf([1, 0], [1], 0.5)
    s, td = (1 - 1 / z) / dt, isa.get("td", 0)
    law = 1 + td * s / (1 + td / isa.get("n", np.inf) * s)
    law = isa["kp"] * (law + 1 / (isa["ti"] * s) if "ti" in isa else law)
    plant = control.c2d(control.ss(control.tf(num, den)), dt) * control.ss(1 / z**dead_steps)
    loop = control.feedback(plant * control.ss(control.minreal(law, verbose=False)))
    expected = control.forced_response(loop, U=3.0 * (np.arange(300) >= 5)).outputs
    keys = {"plant.num": num, "plant.den": den, "plant.input_delay_s": dead_steps * dt}
    keys |= {"controller.pid": isa, "changes": [{"step": 5, "setpoint": 3}]}
    result = treeloop.simulate(tank(keys, steps=300))
    np.testing.assert_allclose(result.y[:, 0], expected, atol=1e-6)
    assert result.summary["outcome"] == "holds"


ROOTS = st.lists(
    st.sampled_from([0.0, -0.01, -0.3, -0.1 + 2j, -2.0, -700.0]), min_size=1, max_size=5
)


@given(ROOTS, st.lists(st.sampled_from([-5.0, 0.2, -0.05]), max_size=5), st.booleans())
def test_the_states_have_the_transfer_function_that_was_given(poles, zeros, continuous):
    poles = [*poles, *(np.conj(pole) for pole in poles if np.imag(pole))]
    if not continuous:
        poles = np.exp(poles)
    num, den = 3 * np.atleast_1d(np.poly(zeros[: len(poles)])), 7 * np.poly(poles).real
    plant = tank({"plant.num": num, "plant.den": den, "plant.continuous": continuous}).plant
    system = control.ss(plant.A, plant.B, plant.C, plant.D or 0)
    for at in (0.02j, 1 + 1j, 3j):
        assert system(at) == pytest.approx(np.polyval(num, at) / np.polyval(den, at), rel=1e-5)


@pytest.mark.parametrize(
    ("lags_s", "dt", "continuous"),
    [
        ([100, 50, 20, 10, 0.001], 1, True),
        ([600, 120, 60, 30, 20, 10, 0.1], 5, True),
        ([100, 10, 10, 10, 10, 0.001], 1, True),
        ([1] * 6, 0.01, True),
        ([1] * 12, 0.1, True),
        ([1, 1 / 2, 1 / 3], 0.001, False),
        ([100, 50, 20], 0.05, False),
    ],
)
def test_lags_that_lie_far_from_each_other_or_the_step_are_held_at_the_set_point(
    lags_s, dt, continuous
):
    poles = -1 / np.array(lags_s)
    den = np.poly(poles if continuous else np.exp(poles * dt))
    plant = {"num": np.polyval(den, 0 if continuous else 1) * 2, "den": den, "dt": dt}
    plant |= {"continuous": continuous, "process_noise": {"std": 1e-3}}
    plant["measurement_noise"] = {"std": 1e-3}
    tables = {"controller": {"setpoint": 300}, "channel": {"kind": "packet"}}
    scenario = treeloop.build(plant=plant, code={"kind": "plain"}, **tables)
    result = treeloop.simulate(scenario, steps=min(12_000, int(6 * sum(lags_s) / dt)))
    assert result.summary["outcome"] == "holds"
    assert (result.y[-1, 0], result.u[-1, 0]) == pytest.approx((300, 150), rel=0.01)


def test_slow_zeros_beside_an_integrator_cancel_nothing():
    sampled = control.c2d(control.tf([1, 0.3, 0.02], [1, 5, 6, 0]), 0.01)
    scenario = treeloop.from_system(
        sampled, controller={"pid": {"kp": 1}}, channel={"kind": "perfect"}
    )
    assert treeloop.simulate(scenario, steps=50).summary["outcome"] == "holds"


def test_a_pi_that_starts_at_its_operating_point_stays_there(monkeypatch):
    at_rest = tank({"plant.x0": 60, "controller.setpoint": 60}, steps=100)
    np.testing.assert_allclose(treeloop.simulate(at_rest)["pressure"], 60)
    noisy = treeloop.load(at_rest, {"plant.process_noise": {"intensity": 1}, "plant.actual.num": 3})
    assert assert_equal_runs(monkeypatch, noisy, 2)[1] == 0


def test_an_output_that_jumps_with_the_input_is_shown_as_measured():
    keys = {"plant.num": [2, 1], "plant.den": [1, 1], "controller.pid": {"kp": 0.2, "ti": 0.5}}
    result = treeloop.simulate(tank(keys | {"controller.setpoint": 3}, steps=50))
    lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[0].lines}
    np.testing.assert_array_equal(lines["true"], result.y[:, 0])
    assert set(lines["set point"]) == {3} and result.summary["peak_state"] is None


def test_a_bias_is_no_means_to_reach_a_wanted_output():
    plant = {"A": [[0.9, 0.1], [0, 1]], "B": [0.1, 0], "C": [1, 0]}
    scenario = treeloop.build(plant=plant, controller={"output_setpoint": 3})
    assert scenario.controller.setpoint == pytest.approx((3, 0))


def test_its_start_limit_pushes_and_path_are_the_outputs():
    at_rest = {"plant.x0": 3, "controller.setpoint": 3, "controller.pid": None}
    at_rest["code.kind"] = "plain"
    result = treeloop.simulate(tank(at_rest | {"changes": [{"step": 10, "push": 0.5}]}, steps=12))
    assert result["pressure"][:11] == pytest.approx([3] * 10 + [3.5])
    assert result["valve"][0] == pytest.approx(1.5)
    assert result.summary["peak_state"] == pytest.approx(3.5)
    lost = treeloop.simulate(tank({"controller.setpoint": 3, "plant.state_limit": 2}, steps=400))
    assert lost.summary["cause"].startswith("|pressure| passed 2, plant.state_limit")
    Path("path.csv").write_text("t,pressure\n0,0\n10,2\n")
    followed = treeloop.simulate(tank({"controller.reference": "path.csv"}, steps=900))
    assert followed["pressure"][-1] == pytest.approx(2, abs=0.01)


def test_its_plots_and_figures_name_no_state_of_ours(cli):
    treeloop.save(tank({"changes": [{"step": 5, "setpoint": 3}]}, steps=50), "tank.toml")
    code, out, error = cli("simulate", "tank.toml", "--out=run")
    result = treeloop.read_run("run")
    assert code == 0 and "pressure (bar)" in out and "x1" not in out + error
    assert list(result.summary["signals"]) == ["pressure", "valve"]
    labels = [axes.get_ylabel() for axes in result.plot().axes]
    assert labels == ["pressure\n(bar)", "input valve\n(%)", "age of the\nmeasurement"]
    assert "set point: pressure 3 bar" in Path("run/report.html").read_text()


def test_a_scenario_is_saved_as_it_was_written_and_follows_its_overrides():
    keys = {"controller.setpoint": 3, "plant.state_limit": 9, "plant.actual.num": 2.5}
    scenario = treeloop.simulate(tank(keys | {"controller.Q": 4}, steps=5)).scenario
    saved = tomllib.loads(to_toml(scenario))
    assert not saved["plant"].keys() & {"A", "input_delay"} and saved["controller"]["Q"] == 4
    assert saved["controller"]["pid"] == {"kp": [[1.6]], "ti": 40}
    treeloop.save(scenario, "saved.toml")
    assert treeloop.load("saved.toml") == treeloop.load(scenario, {"seed": 0})
    changed = treeloop.load(
        scenario, {"plant.dt": 0.25, "controller.pid.kp": 4, "controller.setpoint": 1}
    )
    assert (changed.plant.input_delay, changed.controller.pid.ki) == (12, ((0.1,),))
    assert changed.controller.output_setpoint == (1,)
    changed = treeloop.load(scenario, {"plant.den": [1, 2, 1], "controller.setpoint": None})
    assert (changed.plant.actual.A, changed.controller.setpoint) == (changed.plant.A, None)


@pytest.mark.parametrize("continuous", [True, False])
def test_wanted_outputs_give_the_state_of_any_plant(continuous):
    rng = np.random.default_rng(2)
    A, B, C, D = (0.3 * rng.normal(size=shape) for shape in ((4, 4), (4, 2), (2, 4), (2, 2)))
    plant = {"A": A, "B": B, "C": C, "D": D, "continuous": continuous, "dt": 0.5} | QUIET
    scenario = treeloop.build(
        plant=plant,
        controller={"output_setpoint": [1, 0]},
        code={"kind": "plain", "float_bits": 64},
        channel={"kind": "perfect"},
        changes=[{"step": 400, "output_setpoint": [-2, 5]}],
    )
    y = treeloop.simulate(scenario, steps=800).y
    np.testing.assert_allclose(y[[399, 799]], [[1, 0], [-2, 5]], atol=1e-5)


def test_a_side_of_a_real_link_is_aimed_at_the_output():
    side = treeloop.ControllerSide(tank())
    side.aim(3)
    with pytest.raises(treeloop.InputError, match="setpoint: has 2 entries"):
        side.aim([3, 0])


DISCRETE = {"plant.continuous": False, "plant.den": [1, -0.9]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant.num": [1, 0, 0, 0]}, "is improper: plant.num has degree 3"),
        ({"plant.A": 1}, "plant.num: give either A, B, C and D, or num and den"),
        ({"plant.den": None}, "plant.den: missing"),
        ({"plant.den": [0, 0]}, "plant.den: is all zeros"),
        ({"plant.num": 0}, "plant.num: is all zeros"),
        ({"plant.den": 4}, "plant.den: has no pole"),
        ({"plant.den": [1e-300, 1e50, 1]}, "plant.den: its entries differ"),
        ({"plant.num": [1, -1], "plant.den": [1, 0, -1]}, "plant.num: cancels the pole at 1,"),
        ({"plant.den": [1, -1000]}, "plant.dt: the plant overflows"),
        ({"plant.den": [1, -60]}, "plant.den: grows more than"),
        ({"plant.continuous": None}, "plant.continuous: missing"),
        ({"plant.input_delay_s": 1e4}, "plant.input_delay_s: 10000 s is over the limit"),
        ({"plant.input_delay_s": 1, "plant.input_delay": 2}, "plant.input_delay_s: plant.input_d"),
        ({"plant.state_limit": [1, 2]}, "plant.state_limit: has 2 entries"),
        ({"plant.output_names": "p"}, "plant.names: give either it or plant.output_names"),
        ({"plant.input_units": ["a", "b"]}, "plant.input_units: has 2 entries"),
        ({"plant.noise_matrix": [1, 0]}, "plant.noise_matrix: a transfer function has no states"),
        ({"plant.num": [1, 2, 3], "plant.state_limit": 5}, "plant.state_limit: does not apply"),
        ({"controller.pid": None, "controller.reference": [0, 1]}, "reference: the LQR needs"),
        ({"controller.setpoint": 1e30}, "controller.setpoint: lies beyond"),
        ({"plant.actual.den": [40, 1]}, "plant.actual.den: must have degree 2"),
        ({"controller.pid": None, "controller.gain": [1, 2]}, "controller.gain: a transfer func"),
        ({"controller.Q": [1, 2]}, "controller.Q: weighs a transfer function's output"),
        ({"controller.pid.ki": 1}, "controller.pid.ti: belongs to the ISA form"),
        ({"controller.pid": {"ti": 1}}, "controller.pid.kp: missing"),
        ({"controller.pid.ti": 0}, "controller.pid.ti: "),
        (DISCRETE | {"plant.process_noise": {"intensity": 1}}, "process_noise.intensity: is for"),
        ({"plant.process_noise": {"intensity": 1, "std": 1}}, "intensity: give either it or std"),
        ({"plant.process_noise": {"intensity": -1}}, "intensity: is not a covariance"),
        ({"plant.measurement_noise": {"intensity": 1}}, "measurement_noise.intensity: a sensor"),
        (
            {"plant.num": [1, 0], "controller.output_setpoint": 3},
            "controller.output_setpoint: no constant input holds the plant at pressure 3 bar",
        ),
        (
            {"plant.input_range": [0, 1], "changes": [{"step": 1, "setpoint": 3}]},
            "changes.setpoint: holding pressure 3 bar takes valve 1.5 %, which is beyond",
        ),
        ({"controller.setpoint": 1, "controller.output_setpoint": 1}, "output_setpoint: give eit"),
    ],
)
def test_bad_input_is_refused_by_its_key(keys, message):
    with pytest.raises(treeloop.InputError) as refusal:
        treeloop.simulate(tank(keys, steps=5))
    assert message in str(refusal.value)
