"""What the monitor records when it is late, starved or cut off, under a simulated clock."""

import heapq
import logging

import numpy as np
import pytest

import treeloop
from tests.support.network import NODES, Network
from tests.support.words import cautions, figures, headline
from treeloop.common.protocol.messages import Rows

STABLE = {"plant.A": 0.9, "plant.dt": 0.02}


def without_a_monitor(blueprint):
    network = Network(blueprint, roles=[])
    for role in NODES:
        network.start(role).needs_monitor = False
    network.nodes["observer"]._needed = ("channel", "controller")
    return network


def lagging(network, lag_s):
    """Has all that is sent to the monitor wait for so long, as in the socket of a slow process."""
    inject = network.inject

    def slowly(topic, payload):
        waiting, network._queue = network._queue, []
        inject(topic, payload)
        for when_s, order, node, *message in network._queue:
            late_s = lag_s(when_s) if node.role == "monitor" else 0.0
            heapq.heappush(waiting, (when_s + late_s, order, node, *message))
        network._queue = waiting

    network.inject = slowly


@pytest.mark.parametrize(("late_s", "lag_s"), [(0.3, 0), (2, 2), (8, 1.3), (11.9, 0)])
def test_a_monitor_that_starts_late_gets_the_first_steps(blueprint, late_s, lag_s):
    network = without_a_monitor(blueprint("scalar", STABLE, steps=600))
    lagging(network, lambda _: lag_s)
    network.run_to_step(1)
    network.wait(late_s)
    network.start("monitor")
    summary = network.finish()
    assert (summary["telemetry_gaps"], summary["rejected_messages"]) == (0, 0)
    np.testing.assert_array_equal(
        network.column("x"), treeloop.simulate("scalar", STABLE, steps=600).x
    )


def test_a_monitor_that_reads_far_behind_blames_nobody(blueprint):
    network = Network(blueprint("scalar", STABLE, steps=1500), peer_timeout_s=8)
    network.run_to_step(100)
    monitor, began_s = network.nodes["monitor"], network.now_s
    lagging(network, lambda sent_s: 10 * (sent_s - began_s))
    summary = network.finish()
    assert (summary["verdict"], summary["steps"], summary["telemetry_gaps"]) == (
        "completed",
        1500,
        0,
    )
    assert monitor.recorder.recording.failures == [] and monitor.failure is None


def test_a_monitor_that_loses_the_observer_does_not_say_how_the_run_ended(blueprint):
    network = Network(blueprint("scalar", STABLE, steps=1500), peer_timeout_s=8)
    network.run_to_step(100)
    network.kill("observer", will=False)
    summary = network.finish()
    assert summary["end_unknown"] and summary["cause"] == "the observer has been silent for 8 s"
    assert "end is unknown" in headline(summary)


def test_a_monitor_quits_with_an_observer_that_has_quit_over_a_mismatch(blueprint):
    network = Network(blueprint(), roles=["observer"])
    network.start("channel", blueprint=blueprint(seed=5))
    network.wait(1.0)
    monitor = network.start("monitor")
    network.publish([network.nodes["observer"].last_words()])
    network.wait(1.0)
    assert str(monitor.failure).startswith("the observer has quit: the scenarios differ: seed is")


def test_a_monitor_without_an_observer_says_that_it_waits(blueprint, caplog):
    network = Network(blueprint(), roles=["monitor"])
    log = network.nodes["monitor"].log = logging.getLogger("of this test")
    with caplog.at_level(logging.INFO, log.name):
        network.wait(20.0)
    assert caplog.messages == ["waiting for an observer to begin a run"]


@pytest.mark.parametrize(
    ("role", "blank", "row"),
    [
        ("channel", ["damaged_share", "floor"], "Bits damaged"),
        ("controller", ["containment_violations", "lag_counts"], "Decoded at once"),
        ("observer", ["peak_state", "max_encoder_memory", "missed_deadlines"], "Encoder memory"),
    ],
)
def test_figures_without_any_telemetry_are_blank(blueprint, role, blank, row):
    network = Network(blueprint("scalar", STABLE, steps=100))
    publish = network.publish
    network.publish = lambda messages: publish(
        [each for each in messages if not (isinstance(each, Rows) and each.role == role)]
    )
    summary = network.finish()
    assert [summary[key] for key in blank] == [[] if "counts" in key else None for key in blank]
    assert dict(figures(summary))[row] == "–" and cautions(summary)
    if role == "controller":
        whole = treeloop.simulate("scalar", STABLE, steps=100).summary
        assert summary["damaged_share"] == whole["damaged_share"] and summary["packets_sent"] == 1
