"""What the nodes say of a peer that does not fit: its release, or its code."""

import pytest
from msgspec.structs import replace

from tests.support.network import Network
from treeloop.common.errors import InputError
from treeloop.common.release import release
from treeloop.runtime.requests import checked_requests

LOCKSTEP = {"clock.mode": "lockstep"}


def posing(node, **fields):
    """Makes a node's heartbeats those of another release, or of another program."""
    hello = node.hello
    node.hello = lambda now_s: replace(hello(now_s), **fields)


def started_as(network, role, blueprint, **fields):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "publish", lambda _: None)
        posing(network.start(role, blueprint=blueprint), **fields)


def test_nodes_of_two_releases_that_disagree_name_both(blueprint):
    named = "0.9.0+abcdef01"
    network = Network(blueprint(), roles=["observer"])
    started_as(network, "controller", blueprint(overrides={"code.k": 6}), release=named)
    network.wait(5.0)
    text = str(network.nodes["observer"].failure)
    assert f"the controller has treeloop {named}" in text and f"this node {release()}" in text
    assert "code.k is 5 here" in text and "scenarios differ" not in text


def test_nodes_of_two_releases_that_agree_run_together(blueprint):
    network = Network(blueprint(steps=20), roles=["observer", "channel", "monitor"])
    started_as(network, "controller", blueprint(steps=20), release="")
    assert network.finish()["verdict"] == "completed"


@pytest.mark.parametrize("name", ["demo", "template", "three-state-packet"])
def test_an_observer_that_hides_another_code_seed_is_named_before_it_diverges(blueprint, name):
    network = Network(blueprint(name, LOCKSTEP, steps=500), roles=["channel", "monitor"])
    started_as(network, "controller", network.blueprint, settings={})
    other = blueprint(name, LOCKSTEP | {"code.seed": 77}, steps=500)
    started_as(network, "observer", other, settings={})
    network.nodes["observer"]._difference = lambda _: None  # as a program that compares nothing
    summary = network.finish()
    assert isinstance(network.nodes["controller"].failure, InputError)
    assert summary["verdict"] == "stopped" and summary["steps"] < 30
    assert "the controller has quit: the observer's bits are of another code" in summary["cause"]


def test_a_controller_that_does_not_notice_is_named_by_its_acks(blueprint):
    keys = LOCKSTEP | {"feedback.period": 2}
    network = Network(blueprint("three-state", keys, steps=500), roles=["channel", "monitor"])
    network.start("observer")
    other = blueprint("three-state", keys | {"code.seed": 77}, steps=500)
    started_as(network, "controller", other, settings={})
    controller = network.nodes["controller"]
    controller._difference = lambda _: None
    network.run_until(lambda: controller.machine)
    controller.machine._code_check = None
    summary = network.finish()
    assert summary["verdict"] == "diverged" and "as with another code.seed" in summary["cause"]


def test_a_broker_that_passes_nothing_on_is_named_by_every_node(blueprint):
    network = Network(blueprint(overrides=LOCKSTEP, steps=0), peer_timeout_s=5)
    network.run_to_step(20)
    network.inject = lambda *_: None
    network.wait(10.0)
    for node in network.nodes.values():
        assert str(node.failure).startswith("the broker has passed nothing on for 5 s")


def test_changes_for_one_step_are_made_all_or_none(blueprint):
    network = Network(blueprint(overrides=LOCKSTEP, steps=60))
    network.run_to_step(20)
    observer = network.nodes["observer"]
    for step, push in ((40, [1.0, 2.0]), (5, [1.0, 0, 0]), (50, [1.0, 0, 0])):
        (request,) = checked_requests([("p", 0.1), ("push", push)], None, step)
        network.publish([replace(request, run=observer.run)])
    network.finish()
    made = network.nodes["monitor"].recorder.recording.scenario(60).changes
    assert [(each.step, each.p, each.push) for each in made] == [
        (50, 0.1, None),
        (50, None, (1, 0, 0)),
    ]
