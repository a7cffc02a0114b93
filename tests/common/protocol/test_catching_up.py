"""Nodes that are behind, under a simulated clock."""

import numpy as np
import pytest
from msgspec.structs import replace

import treeloop
from tests.support.slow_host import SlowHost, Work, gentle
from treeloop.channel.machine import Channel
from treeloop.channel.node import ChannelNode
from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MERGED_STEPS
from treeloop.common.planning.blueprint import resolve
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Ack, Coded, Command, Feedback, Received
from treeloop.controller.machine import Controller
from treeloop.observer.machine import Observer

STEPS = 150
PERIOD_S = 1e-3
SLOW = {
    "channel": {"channel": Work(turn_s=2.5 * PERIOD_S)},
    "controller": {"controller": Work(turn_s=2.5 * PERIOD_S, step_s=0.3 * PERIOD_S)},
    "broker": {"broker": Work(turn_s=0.6 * PERIOD_S)},
}
PACKETS = {"channel.kind": "packet", "channel.p": 0.2}
SCHEMES = {
    "hypercuboid": {"controller.estimator": "hypercuboid", "quantizer.kind": "modulo"},
    "ellipsoid": {"controller.estimator": "ellipsoid", "quantizer.kind": "modulo"},
    "zooming list": {"quantizer.kind": "zooming", "feedback.period": 1},
    "flips": {"channel.kind": "bsc", "channel.p": 0.03, "controller.list_size": 16},
    "field 256": PACKETS
    | {"code.field": 256, "code.n": 24, "code.k": 8}
    | {"controller.estimator": "kalman", "channel.header": "protected"},
    "baseline": {"code.kind": "repetition", "channel.jitter": 2},
    "bursts": {"channel.kind": "gilbert-elliott", "channel.burst": 3.0, "channel.duplicate": 0.3},
    "lost headers": PACKETS | {"channel.header": "lost", "channel.jitter": 2},
    "command link": {"command.loss": 0.2, "command.delay": 1},
    "everything": PACKETS
    | {"channel.header": "lost", "command.loss": 0.2, "quantizer.kind": "zooming"}
    | {"plant.input_delay": 2, "changes": [{"step": 31, "setpoint": [1.0]}]},
}


SET_FILTERS = ("hypercuboid", "ellipsoid")


def run(scenario, work):
    host = SlowHost(resolve(scenario), work)
    return host, host.finish()


def sent(host, kind):
    return [message for message in host.sent if isinstance(message, kind)]


@pytest.mark.parametrize(
    ("scheme", "slow"),
    [
        pytest.param(scheme, slow, marks=[pytest.mark.slow] * (slow != "controller"))
        for scheme in SCHEMES
        for slow in SLOW
    ],
)
def test_merging_loses_nothing_and_costs_a_few_steps(scheme, slow):
    scenario = gentle(SCHEMES[scheme], STEPS)
    host, summary = run(scenario, SLOW[slow])
    assert summary["verdict"] == "completed"
    assert len(sent(host, Command)) < 0.8 * STEPS * (2 if scenario.command else 1)
    # A command link, or an ACK at every step, adds messages to each turn of the loop.
    # Answered one by one, the commands would be over 100 steps late.
    busy = scenario.command or scenario.feedback.period == 1
    assert summary["host"]["most_steps_late"] <= (20 if busy else 10)
    assert summary["host"]["clock_share"] == 1
    assert summary["telemetry_gaps"] == summary["rejected_messages"] == 0
    assert summary["containment_violations"] == summary["runaways"] == 0
    assert summary["containment_checked"] == (STEPS if scheme in SET_FILTERS else 0)
    assert sum(summary["lag_counts"]) == STEPS
    assert np.isfinite(host.column("xhat")).all()

    on_time = treeloop.simulate(scenario)
    for name in ("erased", "flipped", "news_age", *["lag"] * (scheme != "flips")):
        np.testing.assert_array_equal(host.column(name), on_time[name], name)
    if scheme != "baseline":
        period = scenario.feedback.period
        due = list(range(period - 1, STEPS, period))
        for kind in (Ack, Feedback):
            steps = [each.step for last in sent(host, kind) for each in (*last.earlier, last)]
            assert steps == due[: len(steps)]
            assert steps[-1] >= (due[-1] if kind is Ack else STEPS - 20)


@pytest.mark.parametrize("scheme", ["hypercuboid", "zooming list", "flips", "field 256"])
@pytest.mark.slow
def test_the_recorded_scenario_repeats_an_overloaded_run(scheme):
    host, _ = run(gentle(SCHEMES[scheme], STEPS), SLOW["controller"])
    repeat = treeloop.simulate(host.nodes["monitor"].recorder.recording.scenario(STEPS))
    assert host.column("missed").all()
    np.testing.assert_allclose(repeat.x, host.column("x"), atol=1e-6 if scheme != "flips" else 0.02)


def test_on_a_fast_clock_the_default_horizon_outlasts_the_hosts_delay():
    fast = {"plant.A": 1.001, "clock.speed": 100.0}
    host, _ = run(treeloop.load("scalar", fast, steps=STEPS), {"controller": Work(10 * PERIOD_S)})
    assert host.column("command_age")[20:].min() > 8
    assert resolve(treeloop.load("scalar")).scenario.controller.horizon == 8


def test_a_set_point_in_a_skipped_step_is_reached():
    changes = [{"step": step, "setpoint": [float(step)]} for step in (30, 31, 32)]
    host, _ = run(gentle({"changes": changes}, 300), SLOW["channel"])
    assert host.column("x")[-20:].mean() == pytest.approx(32, abs=0.2)


def test_a_decoder_starts_afresh_in_the_midst_of_merged_steps():
    outage = {"channel.outages": [[20, 60]], "feedback.max_memory": 16}
    host, summary = run(gentle(outage, 200), SLOW["controller"])
    assert summary["fresh_starts"] >= 1
    assert not host.column("blind")[-50:].any()
    assert summary["telemetry_gaps"] == summary["rejected_messages"] == 0


@pytest.mark.parametrize("name", ["channel", "controller"])
@pytest.mark.slow
def test_a_long_stall_is_made_up_at_once_without_rejoining(name):
    host = SlowHost(resolve(gentle({"plant.A": 1.0}, 700)), {})
    host.run_to_step(20)
    host.stall(name, 400 * PERIOD_S)
    summary = host.finish()
    assert not host.column("missed")[440:].any()
    assert summary["telemetry_gaps"] == summary["rejected_messages"] == 0
    assert {command.epoch for command in sent(host, Command)} == {0}


@pytest.mark.parametrize("name", ["channel", "controller"])
@pytest.mark.slow
def test_a_node_rejoins_an_overloaded_loop(name):
    host = SlowHost(resolve(gentle({"plant.A": 1.0}, 1500)), SLOW["controller"])
    host.run_to_step(100)
    host.kill(name)
    host.start(name)
    assert host.finish()["verdict"] == "completed"
    assert (host.column("command_age")[-200:] >= 0).all()
    assert not host.column("gap")[-200:].any()


@pytest.mark.slow
def test_an_observer_that_stalls_makes_up_the_time_and_misses_nothing():
    host = SlowHost(resolve(gentle({}, 300)), {})
    host.run_to_step(20)
    host.stall("observer", 50 * PERIOD_S)
    summary = host.finish()
    assert summary["missed_deadlines"] == 0
    assert summary["steps_per_second"] == pytest.approx(1 / PERIOD_S)


@pytest.mark.slow
def test_an_observer_that_cannot_keep_up_gives_time_up_and_says_so():
    _, summary = run(gentle({}, 1000), {"observer": Work(turn_s=2 * PERIOD_S)})
    assert summary["host"]["clock_share"] < 0.6
    assert summary["host"]["speed"] <= 0.5


@pytest.mark.slow
def test_the_clock_waits_when_even_merged_steps_take_too_long():
    """Unchecked, the backlog would reach two thirds of the run."""
    _, summary = run(gentle({"plant.A": 0.9}, 1500), {"controller": Work(step_s=3 * PERIOD_S)})
    assert summary["host"]["most_steps_late"] <= MAX_MERGED_STEPS + 17
    assert summary["host"]["clock_share"] < 0.6


def test_frames_are_not_held_for_a_channel_that_does_not_say_that_it_merges(monkeypatch):
    monkeypatch.setattr(ChannelNode, "_status", lambda _: {})
    host, _ = run(gentle({}, 50), SLOW["broker"])
    assert [frame.step for frame in sent(host, Coded)] == list(range(50))


def test_merged_messages_that_do_not_add_up_are_refused():
    blueprint = resolve(gentle({}, 10))
    observer, channel = Observer(blueprint, "r"), Channel(blueprint, "r")
    frames = [observer.tick(step * PERIOD_S)[0] for step in range(3)]
    with pytest.raises(Rejected, match="does not fit"):
        channel.receive(replace(frames[2], earlier=(frames[0],)), 0.0)
    whole = replace(frames[2], earlier=tuple(frames[:2]))
    (received,) = channel.receive(wire.decode("coded", wire.encode(whole)), 0.0)
    assert isinstance(received, Received)
    for earlier in ((9, 9), (0, 0, 0)):
        with pytest.raises(Rejected):
            Controller(blueprint, "r").receive(replace(received, earlier=earlier), 0)
    assert [each.step for each in Controller(blueprint, "r").receive(received, 0.0)] == [2]
