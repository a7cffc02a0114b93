"""Every process stands still while the clock runs on, as in a laptop's sleep."""

import pytest

from tests.support.network import Network


def wake_after(network, seconds):
    network.now_s += seconds
    for node in network.nodes.values():
        node.awake(network.now_s)


@pytest.mark.parametrize("mode", ["realtime", "lockstep"])
@pytest.mark.slow
def test_a_sleep_is_a_pause_and_nobody_is_blamed(blueprint, mode):
    network = Network(blueprint(overrides={"clock.mode": mode}, steps=60))
    network.after_event = lambda: wake_after(network, 0.0)
    network.run_to_step(20)
    wake_after(network, 3600.0)
    summary = network.finish()
    assert (summary["verdict"], summary["steps"]) == ("completed", 60)
    assert (summary["missed_deadlines"], summary["rejected_messages"]) == (0, 0)
    assert not any(node.failure for node in network.nodes.values())


def test_a_peer_that_stays_silent_after_a_sleep_is_still_named(blueprint):
    network = Network(blueprint(steps=0), peer_timeout_s=10.0)
    network.after_event = lambda: wake_after(network, 0.0)
    network.run_to_step(20)
    network.kill("observer", will=False)
    wake_after(network, 3600.0)
    network.wait(8.0)
    assert network.nodes["channel"].failure is None
    network.wait(4.0)
    assert "the observer has been silent" in str(network.nodes["channel"].failure)
