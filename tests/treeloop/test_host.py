"""Who is blamed for late commands, and for a plant that is lost with them."""

import pytest

import treeloop
from tests.support.slow_host import SlowHost, Work, gentle
from tests.support.words import headline, tone, verdict
from treeloop.cli.terminal import show_steps
from treeloop.common.planning.blueprint import resolve
from treeloop.runtime.feed import Feed

SLOW = {"channel": Work(turn_s=1e-3), "controller": Work(turn_s=4e-3)}
ROUND_TRIP_S = 5.3e-3


def cart_stick(speed, steps=200, **more):
    return resolve(treeloop.load("cart-stick", {"clock.speed": speed} | more, steps=steps))


@pytest.mark.slow
def test_a_plant_that_the_host_loses_is_blamed_on_it_and_the_named_speed_does():
    summary = SlowHost(cart_stick(200), SLOW).finish()
    speed = summary["host"]["speed"]
    assert summary["cause"].startswith("the host was too slow")
    assert "The host is to blame" in headline(summary)
    assert f"clock.speed = {speed:g} would do" in headline(summary)
    assert 0.2 < speed / (0.1 / ROUND_TRIP_S) < 1

    again = SlowHost(cart_stick(speed), SLOW).finish()
    assert (again["missed_deadlines"], tone(again)) == (0, "good")
    assert "host" not in again


@pytest.mark.slow
def test_a_plant_that_the_link_loses_on_a_slow_host_is_not_blamed_on_the_host():
    outage = {"plant.A": 1.1, "plant.state_limit": 10.0, "channel.outages": [[50, 500]]}
    summary = SlowHost(resolve(gentle(outage, 600)), {"controller": Work(1.5e-3)}).finish()
    assert summary["diverged"]
    assert summary["host"]["lost_plant"] is False
    assert "host" not in verdict(summary)


@pytest.mark.slow
@pytest.mark.parametrize("trial_s", [0.0, 60.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_stick_lost_at_90_percent_erasures_is_not_blamed_on_the_host(monkeypatch, seed, trial_s):
    monkeypatch.setattr("treeloop.simulation.engine._TRIAL_S", trial_s)
    settings = {"changes": [{"step": 20, "p": 0.9}], "code.k": 6}
    host = SlowHost(resolve(treeloop.load("demo", settings, seed=seed)), {})
    feed = Feed(host.nodes["monitor"])
    host.run_to_step(25)
    host.stall("controller", 0.3)
    host.run_to_step(42)
    state = feed.snapshot(host.now_s, True)
    assert (state["host"], "carries 1.6 bits a step" in state["doubts"][0]) == ("", True)
    summary = host.finish()
    assert "carries 1.6 bits a step" in feed.snapshot(host.now_s, True)["lastLoss"]["doubt"]
    assert summary["diverged"] and summary["host"]["late_share"] > 0.05
    assert "host" not in headline(summary)


@pytest.mark.slow
def test_an_outage_after_the_host_has_lost_the_plant_does_not_clear_the_host():
    lost_at = SlowHost(cart_stick(200), SLOW).finish()["steps"]
    later = {"channel.outages": [[lost_at + 2, 500]], "changes": [{"step": lost_at + 2, "p": 1.0}]}
    assert SlowHost(cart_stick(200, **later), SLOW).finish()["host"]["lost_plant"]


@pytest.mark.slow
def test_an_earlier_runaway_that_came_back_does_not_clear_the_host():
    planned = resolve(treeloop.load("template", {"plant.state_limit": 100}, steps=400)).scenario
    host = SlowHost(resolve(treeloop.load(planned, {"changes": [{"step": 20, "outage": 20}]})), {})
    host.run_to_step(200)
    host.stall("controller", 5.0)
    summary = host.finish()
    assert summary["diverged"] and summary["runaway_step"] < 200
    assert "The host is to blame" in headline(summary)


@pytest.mark.slow
def test_one_late_command_among_the_first_raises_no_warning():
    host = SlowHost(resolve(treeloop.load("demo")), {})
    feed = Feed(host.nodes["monitor"])
    host.run_to_step(10)
    host.stall("controller", 0.075)
    host.run_to_step(40)
    state = feed.snapshot(host.now_s, True)
    assert (state["missed"], state["host"]) == (1, "")


@pytest.mark.slow
def test_blame_is_hedged_when_the_run_cannot_be_tried_again(monkeypatch):
    monkeypatch.setattr("treeloop.simulation.engine._TRIAL_S", 0.0)
    blueprint = resolve(gentle({"plant.A": 1.1, "plant.state_limit": 10.0}, 900))
    host = SlowHost(blueprint, {})
    host.run_to_step(300)
    host.stall("controller", 0.2)
    summary = host.finish()
    assert "The host may be to blame" in verdict(summary)
    assert "host" not in summary["cause"]


@pytest.mark.slow
def test_the_progress_line_and_the_dashboard_say_so_while_the_run_goes_on():
    host, lines = SlowHost(resolve(gentle({}, 400)), {"controller": Work(1.5e-3)}), []
    monitor = host.nodes["monitor"]
    feed = Feed(monitor)
    monitor.on_block.append(show_steps(host.blueprint, lambda *shown: lines.append(shown[2])))
    host.run_to_step(300)
    assert "host too slow: try clock.speed=0." in lines[-1]
    assert "clock.speed = 0." in feed.snapshot(host.now_s, True)["host"]
    assert tone(host.finish()) == "warn"


@pytest.mark.parametrize("link", [{"command.loss": 0.3, "command.delay": 2}, {"channel.delay": 3}])
@pytest.mark.slow
def test_what_the_emulated_link_delays_is_not_the_hosts(link):
    assert "host" not in SlowHost(resolve(gentle(link, 100)), {}).finish()


@pytest.mark.slow
def test_one_late_command_in_a_long_run_stays_out_of_the_headline():
    host = SlowHost(resolve(gentle({}, 400)), {})
    host.run_to_step(50)
    host.stall("controller", 1.5e-3)
    summary = host.finish()
    assert summary["host"]["late_share"] == summary["missed_deadlines"] / 400 == 1 / 400
    assert "host" not in headline(summary)


@pytest.mark.slow
def test_a_node_that_is_away_is_not_called_slow():
    host = SlowHost(resolve(gentle({"plant.A": 0.9, "clock.speed": 0.02}, 300)), {})
    host.run_to_step(50)
    host.kill("controller")
    host.wait(2.0)
    host.start("controller")
    summary = host.finish()
    assert summary["missed_deadlines"] >= 40
    assert "host" not in headline(summary)


def test_one_stall_does_not_advise_a_slower_clock():
    host = SlowHost(resolve(gentle({}, 600)), {})
    host.run_to_step(200)
    host.stall("controller", 0.12)
    summary = host.finish()
    assert (summary["host"]["late_share"] > 0.1, summary["host"]["speed"]) == (True, None)
    assert "one stall" in headline(summary)
