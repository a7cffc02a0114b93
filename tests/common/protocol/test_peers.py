"""The nodes among each other, under a simulated clock."""

import logging
from itertools import permutations

import msgpack
import numpy as np
import pytest
from msgspec.structs import replace

import treeloop
from tests.support.network import Network
from treeloop.common.errors import InputError
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Ack, Coded, Command, Feedback, Hello, Received
from treeloop.runtime.requests import checked_request

LOCKSTEP = {"clock.mode": "lockstep"}


@pytest.mark.parametrize("order", list(permutations(["observer", "channel", "controller"])))
def test_nodes_start_in_any_order_and_all_end(blueprint, order):
    network = Network(blueprint(steps=30), roles=["monitor"])
    for role in order:
        network.wait(5.0)
        network.start(role)
    summary = network.finish()
    network.wait(1.0)
    assert (summary["steps"], summary["missed_deadlines"], summary["rejected_messages"]) == (
        30,
        0,
        0,
    )
    assert all(node.finished and not node.failure for node in network.nodes.values())


@pytest.mark.parametrize(
    ("key", "value"), [("code.k", 6), ("channel.p", 0.1), ("seed", 9), ("plant.C", [2, 0, 0])]
)
def test_a_peer_with_another_scenario_is_refused_by_key(blueprint, key, value):
    network = Network(blueprint(), roles=["observer"])
    network.start("controller", blueprint=blueprint(overrides={key: value}))
    network.wait(5.0)
    for node in network.nodes.values():
        assert isinstance(node.failure, InputError)
        assert f"differ: {key} is" in str(node.failure)


@pytest.mark.parametrize("role", ["observer", "channel", "controller"])
@pytest.mark.parametrize("seed", [0, 1], ids=["same scenario", "another scenario"])
@pytest.mark.slow
def test_a_second_node_of_a_role_is_refused_and_the_run_goes_on(blueprint, role, seed):
    network = Network(blueprint(steps=100))
    network.run_to_step(20)
    intruder = network.start(role, name="intruder", blueprint=blueprint(steps=100, seed=seed))
    summary = network.finish()
    assert ("scenarios differ" if seed else f"another {role} is already") in str(intruder.failure)
    assert (summary["verdict"], summary["containment_violations"], summary["missed_deadlines"]) == (
        "completed",
        0,
        0,
    )


def test_of_two_waiting_observers_the_younger_leaves(blueprint):
    network = Network(blueprint(), roles=["observer"])
    network.wait(0.5)
    younger = network.start("observer", name="second")
    network.wait(5.0)
    assert younger.failure
    assert not network.nodes["observer"].finished


def test_a_restarted_observer_begins_a_new_run_and_the_old_ones_messages_do_nothing(blueprint):
    built = blueprint(steps=60)
    network = Network(built)
    network.run_to_step(30)
    old = list(network.sent)
    network.kill("observer")
    network.start("observer")
    assert network.finish()["cause"] == "the observer vanished"
    network.blocks.clear()
    network.run_to_step(10)
    network.publish(
        [message for message in old if not isinstance(message, Hello) or message.role == "observer"]
    )
    assert network.finish()["rejected_messages"] > 90
    np.testing.assert_array_equal(network.column("x"), treeloop.simulate(built.scenario).x)


@pytest.mark.slow
def test_a_frozen_observer_that_wakes_after_its_successor_leaves(blueprint):
    network = Network(blueprint(steps=200))
    network.run_to_step(10)
    frozen = network.kill("observer", will=False)
    successor = network.start("observer")
    network.run_to_step(20)
    network.nodes["woken"] = frozen
    assert network.run_until(lambda: successor.finished)
    assert "another observer" in str(frozen.failure) or frozen.outcome.verdict == "diverged"
    assert successor.outcome.verdict == "completed"


def bad_messages(run, step):
    frame = Coded(run=run, step=step + 1, base=0, bits=b"\0\0")
    fields = msgpack.unpackb(wire.encode(Command(run=run, step=step, inputs=(0.0,) * 3)))
    for name, payload in {
        "truncated": wire.encode(frame)[:-3],
        "oversized": bytes(2**20 + 1),
        "nested": b"\x91" * 100_000,
        "not a map": msgpack.packb([1, 2]),
        "another topic's": wire.encode(Ack(run=run, step=0, upto=0, digest=bytes(8))),
    }.items():
        yield name, "coded", payload
    for name, change in {
        "newer version": {"v": 2},
        "wrongly typed": {"step": "7"},
        "not finite": {"inputs": [float("nan"), 0.0, 0.0]},
        "wrong size": {"inputs": [1.0], "step": step},
        "stale command": {"step": 0},
        "future command": {"step": step + 50},
    }.items():
        yield name, "command", msgpack.packb(fields | change)
    for message in (
        replace(frame, step=10**9),
        replace(frame, step=0),
        replace(frame, bits=b"\0"),
        replace(frame, run="another"),
        Received(run=run, step=10**9, packets=()),
        Received(run=run, step=1, packets=()),
        Ack(run=run, step=step + 50, upto=step + 50, digest=bytes(8)),
        Feedback(run=run, step=step, upto=step + 50, due=(step,)),
    ):
        yield message.kind, message.topic, wire.encode(message)


@pytest.mark.parametrize("mode", ["lockstep", "realtime"])
def test_bad_messages_are_dropped_counted_and_logged_sparingly(
    blueprint, caplog, monkeypatch, mode
):
    built = blueprint(overrides={"clock.mode": mode}, steps=40)
    network = Network(built)
    monkeypatch.setattr(logging.getLogger("treeloop"), "propagate", True)
    caplog.set_level(logging.WARNING, "treeloop")
    network.run_to_step(10)
    bad = list(bad_messages(network.nodes["observer"].run, 10))
    for _, topic, payload in bad * 5:
        network.inject(topic, payload)
    assert network.finish()["rejected_messages"] == 5 * len(bad)
    assert sum("dropped a message" in line for line in set(caplog.messages)) == 3, (
        "one line for each node"
    )
    np.testing.assert_array_equal(network.column("x"), treeloop.simulate(built.scenario).x)


@pytest.mark.parametrize(
    "name", ["three-state-best", "three-state-bsc", "three-state-packet", "batch-reactor"]
)
@pytest.mark.parametrize("code", ["tree", "block"])
@pytest.mark.slow
def test_a_restarted_controller_goes_on_where_the_last_one_stopped(blueprint, name, code):
    built = blueprint(name, LOCKSTEP | {"code.kind": code}, steps=60)
    network = Network(built)
    for step in (0, 9, 24, 25):
        network.run_to_step(step)
        network.kill("controller")
        network.start("controller")
        network.wait(0.004)
    summary = network.finish()
    assert summary["telemetry_gaps"] == np.isnan(network.column("lag")).sum() > 0
    np.testing.assert_array_equal(network.column("x"), treeloop.simulate(built.scenario).x)


@pytest.mark.parametrize("role", ["channel", "controller"])
@pytest.mark.parametrize(("gap_s", "verdict"), [(0.3, "completed"), (20.0, "diverged")])
@pytest.mark.slow
def test_in_real_time_a_restart_is_an_outage(blueprint, role, gap_s, verdict):
    network = Network(blueprint(steps=400))
    network.run_to_step(30)
    network.kill(role)
    network.wait(gap_s)
    network.start(role)
    assert network.run_until(lambda: network.summaries)
    (summary,) = network.summaries
    assert (summary["verdict"], summary["containment_violations"]) == (verdict, 0)
    assert summary["missed_deadlines"] >= 3
    assert summary["telemetry_gaps"] >= 3


def test_nobody_waits_for_ever_for_a_peer_that_is_gone(blueprint):
    for victim, waiter in (("controller", "observer"), ("observer", "channel")):
        network = Network(blueprint(overrides=LOCKSTEP), peer_timeout_s=20)
        network.run_to_step(10)
        network.kill(victim, will=False)
        network.wait(25)
        assert f"the {victim} has been silent for 20 s" in str(network.nodes[waiter].failure)


def test_a_restarted_monitor_misses_nothing_that_the_nodes_could_hold(blueprint):
    network = Network(blueprint(steps=100))
    network.run_to_step(30)
    network.kill("monitor")
    network.wait(2.0)
    network.blocks.clear()
    network.start("monitor")
    summary = network.finish()
    steps = network.column("step")
    assert steps.tolist() == list(range(int(steps[0]), 100))
    assert 25 <= steps[0] <= 31
    assert summary["telemetry_gaps"] >= steps[0]


def test_for_ever_a_lost_plant_starts_a_new_run_with_new_noise(blueprint):
    network = Network(blueprint(overrides={"channel.p": 0.95}, steps=0), forever=True)
    first, second = network.finish(), network.finish()
    assert first["verdict"] == second["verdict"] == "diverged"
    assert first["seed"] != second["seed"]


@pytest.mark.slow
def test_live_changes_and_late_commands_replay_exactly_in_lockstep(blueprint):
    network = Network(blueprint("three-state-best", steps=150))
    monitor = network.nodes["monitor"]
    for step, action, value in [
        (10, "p", 0.5),
        (30, "acks", 0),
        (50, "outage", 3),
        (70, "pause", 0),
        (70, "resume", 0),
        (90, "acks", 1),
    ]:
        network.run_to_step(step)
        network.publish([checked_request(monitor.run, action, value, monitor.blueprint)])
        network.wait(2.0 * (action == "pause"))
    network.lose_commands(120, 121)
    summary = network.finish()
    scenario = monitor.recorder.recording.scenario(150)
    assert [change.step for change in scenario.changes] == [11, 31, 51, 91]
    assert (summary["missed_deadlines"], summary["max_encoder_memory"] > 60) == (2, True)
    replay = treeloop.simulate(scenario)
    for column in ("x", "u", "xhat", "lag", "encoder_memory", "erased", "missed"):
        np.testing.assert_array_equal(replay[column], network.column(column))


@pytest.mark.parametrize("step", [90, 91])
def test_a_long_unverified_backlog_is_no_outage_to_a_restarted_search(blueprint, step):
    flips = {"channel.kind": "bsc", "channel.p": 0.01, "feedback.period": 0, "plant.A": 1.05}
    network = Network(blueprint("scalar", LOCKSTEP | flips, steps=110))
    network.run_to_step(step)
    network.kill("controller")
    network.start("controller")
    assert network.finish()["verdict"] == "completed"


@pytest.mark.parametrize("phase_s", [0.0, 0.25, 0.5, 0.75])
def test_silence_is_logged_when_it_begins_and_ends_whatever_the_phase_of_the_heartbeats(
    blueprint, caplog, monkeypatch, phase_s
):
    network = Network(blueprint(overrides=LOCKSTEP, steps=0))
    monkeypatch.setattr(logging.getLogger("treeloop"), "propagate", True)
    caplog.set_level(logging.INFO, "treeloop.observer")
    network.run_to_step(5)
    observer, frozen = network.nodes["observer"], network.kill("controller", will=False)
    network.wait(phase_s)
    network.publish([frozen.hello(network.now_s)])
    network.wait(0.01)
    heard_s = observer.peers["controller"].heard_s
    assert network.run_until(lambda: "the controller is silent" in caplog.text, 10)
    assert 3.5 <= network.now_s - heard_s <= 3.61
    network.nodes["controller"] = frozen
    assert network.run_until(lambda: "the controller is back" in caplog.text, 0.11)
