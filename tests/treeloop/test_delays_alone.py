"""The predicted share of the cost that is due to delays alone, against simulations."""

import numpy as np
import pytest

import treeloop
from tests.support.late_links import DT, PD, log_of, penalty
from tests.support.own_loops import pendulum


def test_the_delays_own_share_is_what_a_link_without_losses_costs():
    late = {"channel.delay_s": 0.004, "channel.jitter_s": 0.02, "command.delay_s": 0.003}
    lossy = treeloop.simulate(pendulum(late | {"channel.kind": "packet"}), steps=5)
    lossless = pendulum(late | {"controller.wait_s": lossy.scenario.controller.wait_s})
    assert lossy.summary["delay"]["penalty"] == pytest.approx(penalty(lossless), rel=0.05)


def congested(steps, first, length, late_steps, dt):
    """The keys of a log without losses, whose packets are late only in one stretch."""
    delays_s = np.full(steps, 0.1 * dt)
    delays_s[first : first + length] += late_steps * dt
    return log_of(delays_s, dt)


@pytest.mark.parametrize("steps", [2000, 12_000])
def test_that_share_follows_a_logs_delays_in_their_order(steps):
    scenario = pendulum(congested(steps, steps - 700, 400, 6, DT))
    summary = treeloop.simulate(scenario, steps=steps, runs=20, workers=1).summary
    assert summary["delay"]["penalty"] == pytest.approx(summary["penalty"], rel=0.05)


def delays_alone(keys):
    return treeloop.simulate(pendulum(keys), steps=5).summary["delay"]["penalty"]


def test_that_share_counts_the_end_of_a_log_of_millions_of_steps():
    early, late = (
        delays_alone(congested(3600, first, 300, 0.1, 1.0) | {"plant.dt": 0.002})
        for first in (100, 3000)
    )
    assert late == pytest.approx(early, rel=0.02)


@pytest.mark.parametrize("keys", [PD, {"command.jitter": 1}, {"plant.input_limit": 5}], ids=str)
def test_delays_get_no_price_where_the_formula_does_not_describe_the_loop(keys):
    assert delays_alone(keys | {"channel.delay_s": 0.01}) is None


def test_that_share_leaves_out_what_sending_less_often_costs(cli):
    slow, late = {"code.every": 3}, {"code.every": 3, "channel.delay_s": 0.03}
    share = treeloop.simulate(pendulum(late), steps=5).summary["delay"]["penalty"]
    assert share == pytest.approx(penalty(pendulum(late)) / penalty(pendulum(slow)), rel=0.01)
    treeloop.save(pendulum(late), "late.toml")
    for command in ("simulate", "design"):
        out = " ".join(cli(command, "late.toml", "--details")[1].split())
        assert "Delay of measurements: median 30 ms, 99% within 30 ms" in out
        assert f"Delay alone: is predicted to raise the cost {share:.2f} times" in out
