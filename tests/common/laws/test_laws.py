"""Users' laws, against python-control and against loops that are written out by hand."""

import importlib.util
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal

import treeloop
from tests.support.network import Network
from treeloop.common.planning.blueprint import resolve

QUIET = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
EXACT = {"code": {"kind": "plain", "float_bits": 64}, "channel": {"kind": "perfect"}}
LAG = {"A": 0.95, "B": 0.2, "C": 1, "x0": 1, "measurement_noise": {"std": 0.02}}
LAG |= {"process_noise": {"std": 0.003}, "dt": 0.1, "continuous": False}
CLASSES = """
class Summing:
    def __init__(self):
        self.total, self.steps = 0.0, []

    def control(self, estimate, step):
        assert step == len(self.steps), "called out of turn"
        self.steps.append(step)
        self.total += estimate[0]
        return [-0.5 * estimate[0] - 0.1 * self.total]

class InAClosure:
    def __init__(self):
        inner = Summing()
        self.control = lambda estimate, step: inner.control(estimate, len(inner.steps))

class OnMeasurements:
    total = 0.0

    def update(self, measurement, step):
        self.total += measurement[0]
        return [-0.5 * measurement[0] - 0.1 * self.total]
"""
PENDULUM = control.ss([[0, 1], [9.81, 0]], [[0], [1]], [[1, 0]], 0)
TWO_BY_TWO = control.ss([[1.02, 0.1], [0, 0.9]], [[1, 0], [0.3, 1]], np.eye(2), 0, 0.1)
SYSTEMS = {
    "a continuous lead": (PENDULUM, control.tf([200, 600], [1, 20]), 0.01),
    "a discrete one": (PENDULUM, control.tf([160, -130], [1, 0.1], 0.05), 0.05),
    "two by two": (
        TWO_BY_TWO,
        control.ss(np.eye(2), [[0.1, 0], [0.02, 0.1]], np.eye(2), 0.4 * np.eye(2), 0.1),
        0.1,
    ),
    "both direct": (
        control.ss(0.9, 1, 1, 0.3, 0.1),
        control.ss(1, 0.1, 1, 0.4, 0.1),
        0.1,
    ),
}


def sampled(system, dt, method="zoh"):
    system = control.ss(system)
    return system if system.isdtime(strict=True) else control.c2d(system, dt, method)


@pytest.fixture
def classes():
    Path("laws.py").write_text(CLASSES, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("laws", "laws.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("case", SYSTEMS)
@pytest.mark.parametrize("method", ["tustin", "zoh"])
def test_a_system_on_a_perfect_link_is_python_controls_feedback(case, method):
    plant, law, dt = SYSTEMS[case]
    x0 = np.linspace(0.3, -0.1, plant.nstates)
    scenario = treeloop.from_system(plant, dt, controller=law, plant=QUIET | {"x0": x0}, **EXACT)
    loop = control.feedback(sampled(plant, dt), sampled(law, dt, method))
    start = np.append(x0, np.zeros(loop.nstates - len(x0)))
    expected = control.initial_response(loop, dt * np.arange(150), start, squeeze=False)
    keys = {"controller.system.sampling": "zoh"} if method == "zoh" else {}
    result = treeloop.simulate(scenario, keys, steps=150)
    np.testing.assert_allclose(result.x, expected.states[: len(x0)].T, atol=1e-9)
    np.testing.assert_allclose(result.y, expected.outputs.T, atol=1e-9)


def test_scipys_systems_and_a_table_of_keys_give_the_same_law():
    law = {"system": signal.ZerosPolesGain([-3], [-20], 200), "estimator": "hold"}
    found = treeloop.from_system(PENDULUM, 0.01, controller=law).controller
    assert (found.system.num, found.system.den) == ((200, 600), (1, 20))
    assert (found.system.continuous, found.estimator) == (True, "hold")


def test_a_pid_is_its_formula_by_backward_differences():
    z, dt = control.tf([1, 0], [1], 0.05), 0.05
    s = (1 - 1 / z) / dt
    pid = {"kp": 40, "ki": 20, "kd": 6, "filter_s": 0.01}
    result = treeloop.simulate(
        "pid", {"controller.pid": pid, "channel.p": 0, "code.float_bits": 64}, steps=100
    )
    expected = control.forced_response(40 + 20 / s + 6 * s / (1 + 0.01 * s), U=-result.y[:, 0])
    np.testing.assert_allclose(result.u[:, 0], expected.outputs, atol=1e-8)


def test_a_pid_keeps_to_its_range_and_does_not_wind_up():
    def response(law):
        plant = LAG | QUIET | {"x0": 0, "input_range": [0, 0.3]}
        scenario = treeloop.build(plant=plant, controller=law | {"setpoint": 1}, **EXACT)
        return treeloop.simulate(scenario, steps=300)

    pid = response({"pid": {"kp": 0.5, "ki": 1}})
    winding = response({"system": {"num": [0.6, -0.5], "den": [1, -1]}})
    assert (pid.u.min() >= 0, pid.u.max()) == (True, 0.3)
    assert pid.x.max() < 1.03 < 1.15 < winding.x.max()
    assert pid.x[-1, 0] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["Summing", "InAClosure"])
@pytest.mark.parametrize("command", [None, {"loss": 0, "delay": 0}])
def test_a_class_with_state_gives_the_inputs_that_it_gives_on_its_own(classes, name, command):
    scenario = treeloop.build(plant=LAG, controller={"class": f"laws.py:{name}"}, command=command)
    result, alone = treeloop.simulate(scenario, steps=60), classes.Summing()
    expected = [alone.control(estimate, step) for step, estimate in enumerate(result.xhat)]
    np.testing.assert_allclose(result.u, expected, atol=1e-12)


def test_a_class_misses_no_step_while_the_channel_is_down(classes):
    """It asserts that itself."""
    scenario = treeloop.build(plant=LAG, controller={"class": "laws.py:Summing"}, steps=60)
    network = Network(resolve(scenario))
    network.run_to_step(20)
    network.kill("channel")
    network.wait(1.0)
    network.start("channel")
    summary = network.finish()
    assert (summary["verdict"], summary["missed_deadlines"] >= 10) == ("completed", True)


def test_a_restarted_controller_says_that_a_class_starts_anew(classes, caplog):
    law = {"class": "laws.py:OnMeasurements"}
    network = Network(resolve(treeloop.build(plant=LAG, controller=law, steps=40)))
    caplog.set_level("WARNING", "treeloop")
    network.run_to_step(20)
    network.kill("controller")
    network.start("controller")
    assert network.finish()["verdict"] == "completed"
    assert "controller.class starts anew at step 2" in caplog.text


def test_a_class_with_state_costs_what_a_perfect_link_does_on_one(classes):
    law = {"class": "laws.py:Summing"}
    scenario = treeloop.build(plant=LAG, controller=law, channel={"kind": "perfect"})
    assert treeloop.simulate(scenario).summary["penalty"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("code", ["tree", "plain", "uncoded", "repetition", "block"])
@pytest.mark.parametrize("estimator", ["hold", "kalman"])
def test_a_class_with_update_equals_the_pid_that_it_spells_out(classes, unrounded, code, estimator):
    def run(law):
        law |= {"estimator": estimator, "setpoint": 0.5}
        link = {"kind": "packet", "p": 0.2}
        scenario = treeloop.build(plant=LAG, controller=law, code={"kind": code}, channel=link)
        return treeloop.simulate(scenario, steps=80)

    written, built_in = run({"class": "laws.py:OnMeasurements"}), run({"pid": {"kp": 0.5, "ki": 1}})
    np.testing.assert_allclose(written.u, built_in.u, atol=1e-9)
    assert built_in.x[-20:].mean() == pytest.approx(0.5, abs=0.03)


def test_a_reference_is_followed_and_the_cost_counts_from_it():
    time_s = 0.05 * np.arange(300)
    path = np.column_stack([np.sin(time_s), np.cos(time_s)])
    np.savetxt("path.csv", path, delimiter=",", header="x1,x2", comments="")
    noise = {"process_noise": {"std": [1e-4, 0.01]}, "measurement_noise": {"std": 0.001}}
    plant = {"A": "[0 1; 0 0]", "B": [0, 1], "C": [1, 0], "continuous": True, "dt": 0.05}

    def run(x0, runs, **law):
        tables = {"controller": {"gain": [9, 5], **law}, "channel": {"kind": "packet", "delay": 10}}
        scenario = treeloop.build(plant=plant | noise | {"x0": x0}, **tables)
        return treeloop.simulate(scenario, steps=290, runs=runs, workers=1)

    assert np.abs(run([0, 1], 1, reference="path.csv").x - path[:290]).max() < 0.2
    following, resting = run([0, 1], 50, reference="path.csv"), run(0, 50)
    assert following.summary["penalty"] == pytest.approx(resting.summary["penalty"], rel=0.05)
    assert following.summary["penalty"] > 2


@pytest.mark.parametrize(
    "text",
    ["1,2\n3,4\n", ",0,1\n0,1,2\n1,3,4\n", "time;Rate (rad/s);angle;note\n0;2;1;up\n0,05;4;3;\n"],
)
def test_a_references_columns_go_by_the_states_names_if_it_has_them(text):
    Path("path.csv").write_text(text, encoding="utf-8")
    scenario = treeloop.load("pid", {"controller.reference": "path.csv"})
    assert scenario.controller.reference == ((1, 2), (3, 4))


def test_the_default_lqr_copes_with_a_bias_that_no_input_reaches(unrounded):
    """Its gain is the limit of those for a bias that fades ever more slowly."""
    A, B, Q = np.array([[1.1, 0.3], [0, 1]]), [[1], [0]], np.diag([1, 0])
    scenario = treeloop.build(plant={"A": A, "B": B, "C": [1, 0]}, controller={"Q": Q})
    fading = control.dlqr(A - np.diag([0, 1e-7]), B, Q, 1)[0]
    result = treeloop.simulate(scenario, steps=30)
    np.testing.assert_allclose(result.u, -result.xhat @ fading.T, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"controller.system": {"num": [1, 2, 3], "den": [1, 2]}},
            "controller.system: is improper",
        ),
        ({"controller.system": {"num": [1], "den": [0]}}, "controller.system.den: is all zeros"),
        ({"controller.system": {"A": 1, "B": [1, 2], "C": 1}}, "controller.system.B: is 1×2"),
        (
            {"controller.system": {"num": 1e49, "den": [1e-300, 1], "continuous": False}},
            "controller.system.den: its",
        ),
        ({"controller.pid": {"kp": [1, 2]}}, "controller.pid.kp: is 1×2"),
        ({"controller.pid": {}}, "controller.pid: give at least one"),
        ({"controller.pid.kp": 1, "controller.system.D": 1}, "a loop has one law"),
        ({"controller.pid.kp": 1, "controller.gain": [40, 6]}, "a loop has one law"),
        ({"controller.pid.kp": 1, "controller.integral": True}, "controller.integral: adds to"),
        ({"controller.gain": [40, 6]}, "controller.estimator: .* not measured: rate"),
        ({"controller.reference": [[1, 2, 3]]}, "controller.reference: "),
        ({"plant.input_limit": [0, 1]}, "plant.input_limit: .*plant.input_range"),
        ({"plant.input_range": [1, 0]}, "plant.input_range: the lowest"),
        ({"plant.actual.B": [1, 2, 3]}, "plant.actual.B: "),
    ],
)
def test_a_law_that_does_not_fit_is_refused_with_its_key(keys, message):
    without_a_law = treeloop.load("pid", {"controller.pid": None})
    with pytest.raises(treeloop.InputError, match=message):
        treeloop.simulate(without_a_law, keys)


def test_a_law_that_is_sampled_at_another_rate_is_refused():
    with pytest.raises(treeloop.InputError, match=r"every 0\.1 s, and the plant every 0\.05 s"):
        treeloop.from_system(PENDULUM, 0.05, controller=control.tf([1], [1, 0], 0.1))
