"""Steps without a reading, and readings that cannot be."""

import logging

import numpy as np
import pytest

import treeloop
from tests.support.side_schemes import SCHEMES, loop_of
from tests.support.sides import BOTH_WAYS, SidesLoop, ratio_to_simulate

LIMITED = BOTH_WAYS | {"plant.state_limit": [1.5, 100], "plant.input_limit": 20}
CODES = {
    "floats": {"code.kind": "plain"},
    "floats with a history": {"code.kind": "plain", "code.history": 2},
    "the estimate": {"code.kind": "plain", "code.sends": "estimate"},
    "zooming": {"controller.estimator": "kalman"},
    "modulo": {"controller.estimator": "kalman", "quantizer.kind": "modulo"},
}


def reading(loop, instead, steps):
    """Have the sensor give something else at these steps."""
    sense = loop.sense
    loop.sense = lambda: (y := sense(), instead if len(loop.x) - 1 in steps else y)[1]
    return loop


@pytest.mark.parametrize("code", CODES)
def test_a_wild_reading_counts_as_none_and_does_little_harm(code, caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    wild, none = (
        reading(SidesLoop("template", LIMITED | CODES[code]), each, {10, 50, 120, 121}).run(300)
        for each in ([-999.0], None)
    )
    np.testing.assert_array_equal(wild.u, none.u)
    assert caplog.text.count("y1 reads -999, and no state within its limit gives over ±1.525") == 1
    assert wild.frames[50] == b""
    assert ratio_to_simulate(wild) < 1.3


def test_a_reading_that_noise_takes_past_the_limit_is_kept():
    assert treeloop.PlantSide("template", LIMITED).measure([1.52])


def test_for_floats_no_reading_is_the_same_as_a_lost_packet():
    keys = {"code.kind": "plain", "channel.p": 0.0}
    missing = reading(SidesLoop("template", keys), None, range(30, 36)).run(100)
    lost = treeloop.simulate(missing.scenario, {"channel.outages": [[30, 6]]}, steps=100)
    np.testing.assert_allclose(missing.u, lost.u, atol=1e-5)


@pytest.mark.parametrize("code", CODES)
def test_a_dead_sensor_times_out_and_the_loop_resumes_with_it(code):
    loop = SidesLoop("template", LIMITED | CODES[code]).run(50)
    for _ in range(9000):  # the plant is held by hand, and its model would overflow
        loop.controller_side.receive(loop.plant_side.measure(None))
        loop.plant_side.receive(loop.controller_side.command())
        u = loop.plant_side.actuate()
    assert (loop.plant_side.timed_out, u) == (True, 0)
    loop.run(300)
    assert not loop.plant_side.timed_out
    assert ratio_to_simulate(loop, since=200) < 1.5


@pytest.mark.parametrize("code", CODES)
def test_no_reading_is_needed_between_two_packets(code):
    keys = LIMITED | CODES[code] | {"code.every": 2, "channel.p": 0.02}
    loop = reading(SidesLoop("template", keys), None, range(1, 300, 2)).run(300)
    assert loop.controller_side.sessions == 1
    assert ratio_to_simulate(loop) < 1.5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_every_scheme_gets_by_a_few_missing_readings(scheme):
    loop = reading(loop_of(scheme), None, {20, 60, 61, 100}).run(500)
    assert ratio_to_simulate(loop, since=250) < 1.5


@pytest.mark.parametrize("code", CODES)
def test_a_run_may_begin_without_a_reading(code):
    """Behind the paper's quantizer it then begins with a kick, from a velocity of two readings."""
    loop = reading(SidesLoop("template", LIMITED | CODES[code]), None, range(3)).run(300)
    assert ratio_to_simulate(loop, since=150) < 1.3
