"""The two sides are the emulator's loop."""

from functools import partial

import numpy as np
import pytest

import treeloop
from tests.support.side_schemes import SCHEMES, loop_of
from tests.support.sides import (
    BOTH_WAYS,
    WITH_PACKET_LOSSES,
    SidesLoop,
    paired_costs,
    ratio_to_simulate,
)
from treeloop.controller.controller_end import ControllerEnd


@pytest.mark.parametrize("name", WITH_PACKET_LOSSES)
@pytest.mark.parametrize("runs", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_each_built_in_with_packet_losses_costs_what_simulate_says(name, runs):
    """The two meet the same noise and losses, so 2% is far less than the sampling error."""
    own, simulated = paired_costs(name, {}, runs, steps=200).mean(axis=0)
    assert own == pytest.approx(simulated, rel=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_code_law_and_estimator_gives_the_inputs_of_simulate(scheme, monkeypatch):
    """The emulator is made to round its inputs to 32 bits too, or the two would drift apart."""
    loop = loop_of(scheme).run(200)
    rounding = partial(ControllerEnd, as_sent=loop.controller_side._as_sent)
    monkeypatch.setattr("treeloop.controller.machine.ControllerEnd", rounding)
    assert loop.controller_side.sessions == 1
    np.testing.assert_allclose(loop.u, loop.simulated().u, rtol=0, atol=1e-9)


def test_a_flip_decoder_works_on_frames_that_arrive_whole():
    loop = SidesLoop("three-state-bsc", {"channel.p": 0.0005}).run(150)
    assert loop.controller_side.drops["unknown"] > 0
    assert ratio_to_simulate(loop) < 2


def test_acks_keep_the_encoders_memory_short():
    memories = {}
    for period in (0, 10):
        loop = SidesLoop("template", BOTH_WAYS | {"feedback.period": period}).run(200)
        memories[period] = loop.plant_side._end.encoder.memory
    assert memories[0] == 128
    assert memories[10] < 40


def test_a_delay_that_the_scenario_does_not_know_is_predicted_across():
    loop = SidesLoop("template", {"channel.p": 0.0})
    loop.up, loop.down = (treeloop.Link({"kind": "perfect", "delay": 2}) for _ in "ud")
    loop.run(600)
    assert (loop.plant_side.command_age, loop.controller_side.sessions) == (0, 1)
    planned = treeloop.simulate("template", {"channel.p": 0.0, "channel.delay": 4}, steps=600)
    assert loop.costs().mean() < 1.2 * planned.summary["weighted_cost"]


def test_a_link_that_is_quicker_than_the_scenarios_does_no_harm():
    loop = SidesLoop("two-way")
    loop.up, loop.down = treeloop.Link(None), treeloop.Link(None)
    assert ratio_to_simulate(loop.run(400)) < 1.05
    assert (loop.controller_side.sessions, loop.plant_side.dropped) == (1, 0)


def test_inputs_stay_within_limits_that_are_no_32_bit_floats():
    loop = SidesLoop("template", {"plant.input_range": [-0.1, 0.3], "code.kind": "plain"}).run(60)
    assert -0.1 <= np.min(loop.u) < -0.0999999
    assert np.max(loop.u) <= 0.3
