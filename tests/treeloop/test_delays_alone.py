"""The predicted share of the cost that is due to delays alone, against simulations."""

import numpy as np
import pytest

import treeloop
from tests.support.late_links import DT, PD, log_of, penalty
from tests.support.own_loops import pendulum


@pytest.mark.parametrize("law", [{}, PD], ids=["LQR", "held PD"])
def test_the_delays_own_share_is_what_a_link_without_losses_costs(law):
    late = law | {"channel.delay_s": 0.004, "channel.jitter_s": 0.02, "command.delay_s": 0.003}
    lossy = treeloop.simulate(pendulum(late | {"channel.kind": "packet"}), steps=5)
    lossless = pendulum(late | {"controller.wait_s": lossy.scenario.controller.wait_s})
    assert lossy.summary["delay"]["penalty"] == pytest.approx(penalty(lossless), rel=0.05)


def congested(steps, first, length, late_steps, dt):
    """The keys of a log without losses, whose packets are late only in one stretch."""
    delays_s = np.full(steps, 0.1 * dt)
    delays_s[first : first + length] += late_steps * dt
    return log_of(delays_s, dt)


# The PD is nearly unstable at that delay, where one short run scatters by as much as its mean.
@pytest.mark.parametrize(
    ("law", "late_steps", "within"), [({}, 6, 1.05), (PD, 5, 3)], ids=["LQR", "held PD"]
)
@pytest.mark.parametrize("steps", [2000, 12_000])
def test_that_share_follows_a_logs_delays_in_their_order(law, late_steps, within, steps):
    log = congested(steps, steps - 700, 400, late_steps, law.get("plant.dt", DT))
    scenario = pendulum(law | log)
    summary = treeloop.simulate(scenario, steps=steps, runs=20, workers=1).summary
    assert 1 / within < summary["delay"]["penalty"] / summary["penalty"] < within


def delays_alone(keys):
    return treeloop.simulate(pendulum(keys), steps=5).summary["delay"]["penalty"]


def test_that_share_does_not_depend_on_where_in_a_log_the_congestion_lies():
    far_start = PD | {"plant.x0": [0.3, 0]}
    shares = [
        delays_alone(far_start | congested(6000, first, 200, 7, PD["plant.dt"]))
        for first in (2900, 3900, 4000, 5700)
    ]
    assert shares == pytest.approx([shares[0]] * 4, rel=0.05)
    assert shares[0] > 2


def test_that_share_counts_the_end_of_a_log_of_millions_of_steps():
    early, late = (
        delays_alone(congested(3600, first, 300, 0.1, 1.0) | {"plant.dt": 0.002})
        for first in (100, 3000)
    )
    assert late == pytest.approx(early, rel=0.02)


def test_that_share_knows_that_commands_of_varying_lateness_can_lose_the_plant():
    both = {"command.file": "delays.csv", "command.timing": True, "plant.state_limit": 100}
    mild, bad = (
        treeloop.simulate(
            pendulum(congested(2000, 1300, 400, late_steps, DT) | both), steps=2000, runs=20
        ).summary
        for late_steps in (1, 3)
    )
    assert mild["delay"]["penalty"] == pytest.approx(mild["penalty"], rel=0.1)
    assert bad["diverged"] and bad["delay"]["loses_plant"]


def test_a_congested_stretch_that_passes_the_state_limit_is_named_as_the_cause():
    keys = PD | congested(6000, 5000, 200, 9, PD["plant.dt"]) | {"plant.state_limit": 5}
    summary = treeloop.simulate(pendulum(keys), whole_trace=True).summary
    assert summary["diverged"] and summary["delay"]["loses_plant"]


def test_delays_get_no_price_under_a_law_that_fails_without_them():
    weak = {"controller.pid": {"kp": 1, "kd": 5}, "channel.delay_s": 0.01}
    delay = treeloop.simulate(pendulum(PD | weak), steps=5).summary["delay"]
    assert (delay["penalty"], delay["loses_plant"]) == (None, False)


def test_that_share_leaves_out_what_sending_less_often_costs(cli):
    slow, late = {"code.every": 3}, {"code.every": 3, "channel.delay_s": 0.03}
    share = treeloop.simulate(pendulum(late), steps=5).summary["delay"]["penalty"]
    assert share == pytest.approx(penalty(pendulum(late)) / penalty(pendulum(slow)), rel=0.01)
    treeloop.save(pendulum(late), "late.toml")
    for command in ("simulate", "design"):
        out = " ".join(cli(command, "late.toml", "--details")[1].split())
        assert "Delay of measurements: median 30 ms, 99% within 30 ms" in out
        assert f"Delay alone: is predicted to raise the cost {share:.2f} times" in out


def test_a_delay_that_loses_the_plant_is_named_as_the_cause():
    summary = treeloop.simulate(pendulum(PD | {"channel.delay_s": 0.31}), steps=5000).summary
    assert summary["diverged"] and summary["delay"]["loses_plant"]
