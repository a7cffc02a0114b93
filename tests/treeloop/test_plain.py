"""Plain packets, holding a measurement, and what the actuator does without a command."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.own_loops import plain_loops
from treeloop.common.arrays import to_bytes
from treeloop.common.coding.floats import PlainCode
from treeloop.observer.encoder import Encoder

PROTOCOL = Path(__file__).parents[2] / "docs" / "protocol.md"
HELD_GAIN = {"controller.pid": None, "controller.system": {"D": 1}, "plant.A": "[0 1; -4 -1]"}


@pytest.mark.parametrize("name", plain_loops())
@pytest.mark.slow
def test_plain_loops_cost_what_theory_says(name):
    theory, scenario = plain_loops()[name]
    found = treeloop.simulate(scenario, runs=100, steps=2000, workers=1).summary
    assert found["penalty"] == pytest.approx(theory, rel=0.02)


def test_the_protocols_packets_follow_from_its_text_and_from_the_product():
    written = re.findall(r"`([\da-f]{16})`", PROTOCOL.read_text(encoding="utf-8"))
    first, second = struct.pack("<2e", 1.5, -2), struct.pack("<2e", 0.1, 65504)
    assert written == [(first + bytes(4)).hex(), (second + first).hex()]
    code = PlainCode(count=2, float_bits=16, history=1)
    encoder = Encoder(code, 2)
    packets = [encoder.encode(code.pack(np.array(y))[0]) for y in ([1.5, -2], [0.1, 1e6])]
    assert [to_bytes(each, code.n).hex() for each in packets] == written


@pytest.mark.parametrize(
    "link", [{"kind": "packet", "p": 0.3}, {"kind": "bec", "p": 0.02}, {"kind": "bsc", "p": 0.02}]
)
def test_hold_gives_the_law_the_last_float_that_came_unharmed(link):
    result = treeloop.simulate("pid", HELD_GAIN | {"channel": link, "code.float_bits": 16})
    harmed, held, expected = result["erased"] + result["flipped"] > 0, 0.0, []
    for y, lost in zip(result.y[:, 0], harmed, strict=True):
        held = held if lost else float(np.float16(y))
        expected.append(-held)
    assert 0.15 < harmed.mean() < 0.45
    assert result.u[:, 0].tolist() == expected


def test_history_makes_up_for_lost_packets_once_one_arrives():
    def estimates(history):
        keys = {"code.kind": "plain", "code.history": history, "code.float_bits": 64}
        link = {"kind": "packet", "p": 0.2}
        result = treeloop.simulate("scalar", keys | {"channel": link})
        return (result.x - result.xhat)[:, 0], result["erased"] == 0

    perfect = treeloop.simulate(
        "scalar", {"code.kind": "plain", "code.float_bits": 64, "channel.kind": "perfect"}
    )
    errors = (perfect.x - perfect.xhat)[:, 0]
    (repeated, arrived), (single, _) = estimates(8), estimates(0)
    np.testing.assert_allclose(repeated[arrived], errors[arrived], atol=1e-8)
    assert np.abs(single - errors)[arrived].max() > 1e-4


@pytest.mark.parametrize(("timeout_s", "heartbeat"), [(0, np.inf), (None, 12), (1, 5)])
def test_a_threshold_sends_only_what_has_moved_and_four_times_in_a_timeout(timeout_s, heartbeat):
    keys = {"code.threshold": 0.003, "controller.timeout_s": timeout_s}
    result = treeloop.simulate("pid", keys, steps=300)
    last, when, sent = np.inf, 0, []
    for step, y in enumerate(result.y[:, 0]):
        sent.append(abs(y - last) > 0.003 or step - when >= heartbeat)
        last, when = (y, step) if sent[-1] else (last, when)
    assert (result["silent"] == 0).tolist() == sent
    assert 0.2 < result.summary["packets_sent"] == pytest.approx(np.mean(sent))
    assert result.summary["packets_sent"] < 0.9


def test_a_float_that_overflows_is_counted_and_reported(cli):
    large = ["--set=plant.A=0.99", "--set=plant.x0=70000", "--set=plant.input_limit=100"]
    code, text, _ = cli(
        "simulate", "scalar", *large, "--set=code.kind=plain", "--set=code.float_bits=16", "--out=r"
    )
    result = treeloop.read_run("r")
    count = int((np.abs(result.y) > 65504).sum())
    assert (code, result.summary["float_overflows"]) == (0, count)
    assert f"Floats overflowed in {count} steps" in text
    assert "Floats overflowed" in Path("r/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("fallback", [None, "hold", "zero"])
def test_without_a_command_the_actuator_plays_the_fallback(fallback):
    keys = {"command.loss": 0.3, "controller.fallback": fallback, "plant.dt": 0.01}
    result = treeloop.simulate("pid", keys, steps=200)
    u, lost = result.u[:, 0], np.flatnonzero(result["command_age"] != 0)
    assert len(lost) > 40
    expected = np.zeros(len(lost)) if fallback == "zero" else np.append(0, u)[lost]
    np.testing.assert_array_equal(u[lost], expected)


LAWS = {"pid": {}, "gain": {"controller.pid": None, "plant.C": "[1 0; 0 1]"}}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("estimator", ["hold", "kalman"])
@pytest.mark.parametrize("sends", ["measurement", "estimate"])
def test_exact_floats_on_a_perfect_link_are_the_reference_loop(law, estimator, sends):
    keys = {"channel.p": 0, "code.float_bits": 64, "code.sends": sends}
    keys |= LAWS[law] | {"controller.estimator": estimator, "plant.measurement_noise.std": 0.02}
    assert treeloop.simulate("pid", keys, steps=60).summary["penalty"] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("fallback", ["hold", "zero", "predict"])
@pytest.mark.parametrize("delay", [0, 2])
def test_exact_floats_that_are_held_meet_the_floor_whatever_the_commands_do(law, fallback, delay):
    keys = {"code.float_bits": 64, "controller.fallback": fallback, "plant.dt": 0.01}
    if fallback == "predict":  # from an estimate, which the floor's sensor must then not better
        keys["code.sends"] = "estimate"
    keys |= LAWS[law] | {"command": {"loss": 0.3, "delay": delay, "jitter": 1}}
    summary = treeloop.simulate("pid", keys, steps=80).summary
    assert summary["floor"] == pytest.approx(summary["penalty"], rel=1e-9)
    assert abs(summary["floor"] - 1) > 1e-3


def test_floats_that_are_coarser_than_the_noise_are_warned_of(cli):
    far = ["simulate", "pid", "--steps=1", "--set=controller.setpoint=[100,0]"]
    assert "lie up to 0.098 apart" in cli(*far, "--set=code.float_bits=16")[1]
    assert "apart" not in cli(*far)[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"code.n": 16}, "code.n: 16 bits are too few"),
        ({"code.float_bits": 24}, "code.float_bits"),
        ({"code.sends": "estimate", "code.history": 1}, "code.history: the sensor's estimate"),
        ({"code.history": 200}, "code.history: .* the limit is 4096"),
        ({"quantizer.bits": 4}, "quantizer.bits: plain packets have no quantizer"),
        ({"controller.estimator": "ellipsoid"}, "controller.estimator: ellipsoid works on"),
        ({"code.kind": "tree", "code.history": 1}, 'code.history: is for code.kind = "plain"'),
    ],
)
def test_keys_that_do_not_fit_plain_packets_are_refused(keys, message):
    with pytest.raises(treeloop.InputError, match=message):
        treeloop.simulate("pid", keys)


@pytest.mark.slow
def test_compare_has_a_plain_row_where_floats_fit_into_n():
    def rows(n):
        keys = {"code.n": n, "channel.kind": "packet"}
        found = treeloop.compare("scalar", keys, runs=5, steps=20, workers=1)
        return {each["scheme"]: each["n"] for each in found if each["code"] == "plain"}

    assert [rows(n) for n in (15, 20, 40)] == [{}, {"plain": 16}, {"plain": 32}]


@pytest.mark.slow
def test_a_loop_resumes_after_gaps_that_are_longer_than_a_header_can_report():
    plant = {"A": 0.9, "B": 1, "C": 1, "actual": {"load": 1}}
    channel = {"kind": "packet", "p": 0, "outages": [[10, 4200], [5000, 4200]]}
    controller = {"system": {"num": [0.1, 0], "den": [1, -0.999]}, "estimator": "hold"}
    scenario = treeloop.build(plant=plant, channel=channel, controller=controller, steps=10_500)
    result = treeloop.simulate(scenario)
    assert result.summary["verdict"] == "completed" and abs(result.x[-500:].mean()) < 1
