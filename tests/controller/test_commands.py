"""What acts when a command is late or missing, and whether the controller knows it."""

import numpy as np
import pytest

import treeloop
from tests.support.late_links import DT, log_of, penalty
from tests.support.own_loops import pendulum

TANK = {"A": 0.9, "B": 0.1, "C": 1, "x0": 10, "input_range": [5, 15], "input_delay": 2}
TANK |= {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}


def tank(**keys):
    tables = {"code": {"kind": "plain", "float_bits": 64}, "channel": {"kind": "perfect"}}
    scenario = treeloop.build(plant=TANK, controller={"setpoint": 10, "horizon": 3}, **tables)
    return treeloop.simulate(
        scenario, {"command": {"delay": 1, "outages": [[90, 30]]}} | keys, steps=120
    )


def test_a_loop_at_its_operating_point_stays_there_without_commands():
    result = tank()
    np.testing.assert_allclose([result.x, result.u], 10)
    assert result["command_age"][[0, -1]].tolist() == [-1, -1]


def test_the_resting_input_is_that_of_the_last_set_point_that_a_command_knew():
    result = tank(changes=[{"step": 5, "setpoint": 12}, {"step": 100, "setpoint": 7}])
    np.testing.assert_allclose(result.u[95:], 12)
    np.testing.assert_allclose(result.xhat, result.x, atol=1e-6)


def test_zero_is_clipped_to_the_inputs_range():
    result = tank(**{"controller.fallback": "zero"})
    assert (result.u[0], result.u[-1]) == (pytest.approx(10), 5)
    np.testing.assert_allclose(result.xhat, result.x, atol=1e-6)


def test_a_link_that_is_sometimes_late_costs_what_its_stretches_cost():
    def with_commands(delays_s):
        log_of(delays_s)
        return penalty(pendulum({"command.file": "delays.csv"}))

    sometimes = np.where(np.arange(2000) % 1000 < 200, 4 * DT, 1e-5)
    always = with_commands(np.full(2000, 4 * DT))
    assert with_commands(sometimes) == pytest.approx(0.8 + 0.2 * always, rel=0.1)
