"""What a user's program sees of the two sides: their methods, flags, warnings and errors."""

import logging
import pickle

import numpy as np
import pytest

import treeloop
from tests.support.sides import (
    BOTH_WAYS,
    SIDES,
    SidesLoop,
)


def test_the_plants_side_tells_when_it_need_not_wait():
    plant_side, controller_side = (side("template") for side in SIDES)
    for _ in range(2):
        controller_side.receive(plant_side.measure([0.0]))
        assert not plant_side.has_command
        plant_side.receive(controller_side.command())
        assert plant_side.has_command
        plant_side.actuate()


def test_over_a_late_link_it_waits_only_for_the_command_that_is_due():
    plant_side, controller_side = (side("template", {"command.delay": 2}) for side in SIDES)
    commands = []
    for step in range(6):
        controller_side.receive(plant_side.measure([0.0]))
        commands.append(controller_side.command())
        assert plant_side.has_command == (step < 2), "the first comes at step 2"
        if step >= 2:
            plant_side.receive(commands[step - 2])
        assert plant_side.has_command
        plant_side.actuate()


def test_the_controllers_side_tells_when_a_new_frame_is_whole():
    keys = {"code.n": 16, "channel.packet_bits": 8}
    plant_side, controller_side = (side("template", keys) for side in SIDES)
    frames = [(plant_side.measure([0.0]), plant_side.actuate())[0] for _ in range(3)]

    def after(datagram):
        assert controller_side.receive(datagram)
        return controller_side.has_frame

    assert [after(packet) for packet in frames[0].packets] == [False, True]
    assert controller_side.command() and not controller_side.has_frame
    assert after(frames[2])
    assert controller_side.command() and not after(frames[1]), "one that was overtaken is no step"


def test_a_scheme_for_single_bits_is_warned_of(caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    treeloop.PlantSide("template")
    assert not caplog.text
    treeloop.PlantSide("demo")
    assert "planned for a bec channel" in caplog.text


def test_the_controller_can_be_aimed_while_it_runs():
    loop = SidesLoop("demo", BOTH_WAYS).run(20)
    loop.controller_side.aim([2, 0, 0, 0])
    assert loop.run(200).x[-1][0] == pytest.approx(2, abs=0.5)
    assert loop.controller_side.estimate == pytest.approx(loop.x[-1], abs=0.2)
    for wrong in ([1, 2], "left", [np.nan, 0, 0, 0]):
        with pytest.raises(treeloop.InputError, match="setpoint"):
            loop.controller_side.aim(wrong)


def test_a_mistake_in_the_calls_is_named_and_costs_nothing():
    side = treeloop.PlantSide("demo")
    for y in ([1.0], [0.0, np.nan], "high", [np.inf, 0]):
        with pytest.raises(treeloop.InputError, match="y needs 2 finite numbers"):
            side.measure(y)
    with pytest.raises(treeloop.InputError, match="Call measure first"):
        side.actuate()
    with pytest.raises(treeloop.InputError, match="takes the other side's bytes, got list"):
        side.receive([b""])
    assert side.measure(np.zeros((2, 1)))
    with pytest.raises(treeloop.InputError, match="Call actuate first"):
        side.measure([0, 0])
    assert (side.actuate().tolist(), side.step) == ([0.0], 1)


def test_sides_with_different_scenarios_say_so(caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    loop = SidesLoop("scalar", BOTH_WAYS | {"plant.A": 0.5, "channel.p": 0.0})
    loop.controller_side = treeloop.ControllerSide(loop.scenario, {"seed": 5})
    assert not np.any(loop.run(120).u)
    assert caplog.text.count("the two sides' keys or scenarios differ") == 1


def test_a_saved_scenario_with_another_name_and_length_is_the_same_scenario():
    treeloop.simulate("two-way", steps=3, out="run")
    keys = {
        treeloop.constants(each)["key"]
        for each in ("run", "two-way", treeloop.load("two-way", {"name": "mine"}))
    }
    assert len(keys) == 1


def test_a_frame_of_several_packets_may_be_sent_whole_and_pickled():
    plant_side, controller_side = (side("three-state-packet") for side in SIDES)
    frame = plant_side.measure([0.0])
    # Each has one of the five bytes.
    assert [len(each) for each in frame.packets] == [len(frame) - 4] * 5
    for arrived in (frame.packets[0], pickle.loads(pickle.dumps(frame)), frame.packets[1]):
        controller_side.receive(arrived)
    controller_side.command()
    assert (controller_side.lag, controller_side.drops) == (0, {"repeated": 1})


def test_with_packet_bits_every_frame_has_packets():
    keys = {"code.n": 16, "channel.packet_bits": 16, "code.every": 2}
    sent, silent = SidesLoop("template", keys).run(2).frames
    assert (sent.packets, silent.packets) == ([sent], [])
