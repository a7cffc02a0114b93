"""A law's class has the poles of the linear law that it amounts to for small signals."""

from pathlib import Path

import pytest

import treeloop
from treeloop.common.planning.blueprint import resolve

LAWS = """
import numpy as np

class Pid:
    def __init__(self, kp, ki=0, kd=0, limit=1e9):
        self.gains, self.limit, self.sum, self.last = (kp, ki, kd), limit, 0.0, 0.0

    def update(self, y, step):
        error = -y[0]
        self.sum += 0.01 * error
        slope, self.last = (error - self.last) / 0.01, error
        return np.clip(np.dot(self.gains, [error, self.sum, slope]), -self.limit, self.limit)

class Gain:
    def control(self, x, step):
        return -np.tanh(3 * x[0] + 0.4 * x[1])

class DeadZone:
    def update(self, y, step):
        return -y * (abs(y) > 1e-3)

class Relay:
    def update(self, y, step):
        return -np.sign(y)
"""
NOISE = {"std": 0.001}
SERVO = {"A": [[0, 1], [0, -2]], "B": [0, 10], "C": [1, 0], "continuous": True, "dt": 0.01}
SERVO |= {"process_noise": NOISE, "measurement_noise": NOISE}


def servo(delay, name=None, **controller):
    Path("laws.py").write_text(LAWS)
    controller |= {"class": f"laws.py:{name}"} if name else {}
    channel = {"kind": "perfect", "delay": delay}
    return treeloop.build(
        plant=SERVO, controller={"estimator": "hold"} | controller, channel=channel
    )


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("gains", [{"kp": 2, "ki": 0.5}, {"kp": 5, "ki": 1, "kd": 0.3}])
def test_a_pid_has_the_same_largest_pole_as_a_class(gains, delay):
    own = resolve(servo(delay, "Pid", options=gains | {"limit": 1}))
    built_in = resolve(servo(delay, pid=gains))
    assert own.latest_radius == pytest.approx(built_in.radius, abs=1e-7)
    assert (own.steps, own.radius) == (built_in.steps, None)


def test_a_class_on_the_estimate_has_the_poles_of_its_gain():
    own = resolve(servo(3, "Gain", estimator="kalman"))
    built_in = resolve(servo(3, gain=[3, 0.4], estimator="kalman"))
    assert own.steps == built_in.steps
    assert own.latest_radius == pytest.approx(built_in.radius, abs=1e-7)


@pytest.mark.parametrize("name", ["Relay", "DeadZone"])
def test_a_law_that_is_not_linear_near_zero_has_no_poles(name):
    assert resolve(servo(0, name)).latest_radius is None


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1e9, 2])
@pytest.mark.parametrize(("delay", "outcome"), [(8, "holds"), (10, "loses the plant")])
def test_a_class_that_is_barely_unstable_loses_the_plant(delay, outcome, limit):
    scenario = servo(delay, "Pid", options={"kp": 2, "limit": limit})
    assert treeloop.simulate(scenario, runs=2, workers=1).summary["outcome"] == outcome
