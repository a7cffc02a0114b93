import pytest
from msgspec.structs import replace

from tests.support.network import Network
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Command, Received
from treeloop.controller.machine import Controller
from treeloop.controller.node import ControllerNode


@pytest.mark.parametrize("name", ["three-state-best", "three-state-bsc", "batch-reactor"])
@pytest.mark.slow
def test_the_output_depends_only_on_what_the_channel_delivered_and_the_applied_inputs(
    blueprint, name
):
    """A controller that has another seed, and so other noise, answers the same frames alike."""
    settings = {"code.seed": 5, "controller.estimator": "source-aided"}
    network = Network(blueprint(name, settings, steps=120, seed=1))
    network.lose_commands(20, 21, 50)  # so that the reports matter
    assert network.finish()["missed_deadlines"] == 3
    frames = [message for message in network.sent if isinstance(message, Received)]
    commands = [message.inputs for message in network.sent if isinstance(message, Command)]

    def answers(frames):
        stranger = Controller(
            blueprint(name, settings | {"clock.mode": "lockstep"}, seed=999), frames[0].run
        )
        return [
            stranger.receive(wire.decode("received", wire.encode(f)), 0.0)[0].inputs for f in frames
        ]

    assert answers(frames) == commands
    misinformed = [replace(frame, applied=(0,) * len(frame.applied)) for frame in frames[:23]]
    assert answers(misinformed)[21:] != commands[21:23]


def test_the_controller_subscribes_to_nothing_from_the_plant(blueprint):
    assert set(ControllerNode(blueprint()).subscriptions) == {"hello/+", "received", "resume"}
