"""The two sides are the emulator's loop, and they follow each other through restarts."""

import logging
import pickle
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import treeloop
from controller.controller_end import ControllerEnd
from tests.support.sides import BOTH_WAYS, WITH_PACKET_LOSSES, SidesLoop, paired_costs

LAW = """
class Rule:
    def __init__(self):
        self.before = 0.0

    def update(self, measurement, step):
        u, self.before = -160 * measurement[0] + 120 * self.before, measurement[0]
        return [u]
"""
SIDES = treeloop.PlantSide, treeloop.ControllerSide
MILD = BOTH_WAYS | {"channel.p": 0.03, "command.loss": 0.03}
SCHEMES = {
    "uncoded": ("template", {"code.kind": "uncoded"}),
    "repetition": ("template", {"code.kind": "repetition"}),
    "block": ("template", {"code.kind": "block"}),
    "bytes": ("template", {"code.field": 256}),
    "floats with a history": ("template", {"code.kind": "plain", "code.history": 2}),
    "the sensor's estimate": ("template", {"code.kind": "plain", "code.sends": "estimate"}),
    "a threshold": ("template", {"code.kind": "plain", "code.threshold": 0.02}),
    "every third step": ("template", {"code.every": 3}),
    "no ACKs": ("template", {"feedback.period": 0}),
    "hypercuboid": ("three-state", MILD),
    "ellipsoid": ("three-state", MILD | {"controller.estimator": "ellipsoid"}),
    "modulo and Kalman": ("three-state", MILD | {"controller.estimator": "kalman"}),
    "integral action": ("load-step", {}),
    "a PID behind a tree code": ("pid", {"code.kind": "tree", "controller.estimator": "kalman"}),
    "a PID that falls back to zero": ("pid", {"controller.fallback": "zero"}),
    "a transfer function": (
        "pid",
        {"controller.pid": None, "controller.system": {"num": [160, -120], "den": [1, 0]}},
    ),
    "a class": ("pid", {"controller.pid": None, "controller.class": "law.py:Rule"}),
    "a set point": ("demo", {"changes": [{"step": 30, "setpoint": [0.5, 0, 0, 0]}]}),
    "a reference": ("template", {"controller.reference": [[t / 300, 0] for t in range(99)]}),
    "limits and feedthrough": ("template", {"plant.input_limit": 0.7, "plant.D": 0.3}),
    "an input delay": ("template", {"plant.input_delay": 1.4}),
    "a wait": ("template", {"channel.delay_s": 0.01, "command.delay_s": 0.015}),
    "jitter": ("template", {"channel.jitter": 2, "channel.duplicate": 0.2, "command.jitter": 1}),
    "outages": ("template", {"changes": [{"step": 40, "outage": 9, "command_outage": 12}]}),
}


def loop_of(scheme, **options):
    Path("law.py").write_text(LAW)
    name, keys = SCHEMES[scheme]
    return SidesLoop(name, BOTH_WAYS | keys, **options)


def ratio_to_simulate(loop, since=0):
    """The sides' cost from a step on, over that of the emulator under the same noise."""
    own, result = loop.costs(), loop.simulated()
    loop.x, loop.u = list(result.x), list(result.u)
    return own[since:].sum() / loop.costs()[since:].sum()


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
    monkeypatch.setattr("controller.machine.ControllerEnd", rounding)
    assert loop.controller_side.sessions == 1
    np.testing.assert_allclose(loop.u, loop.simulated().u, rtol=0, atol=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_every_scheme_recovers_from_a_restart_of_either_side(scheme):
    loop = loop_of(scheme).run(60)
    loop.controller_side = treeloop.ControllerSide(loop.scenario)
    loop.run(60)
    loop.plant_side = treeloop.PlantSide(loop.scenario)
    loop.run(580)
    assert loop.controller_side.sessions >= 2
    assert ratio_to_simulate(loop, since=300) < 1.5


def test_a_flip_decoder_works_on_frames_that_arrive_whole():
    loop = SidesLoop("three-state-bsc", {"channel.p": 0.0005}).run(150)
    assert loop.controller_side.drops["unknown"] > 0
    assert ratio_to_simulate(loop) < 2


def test_frames_and_commands_are_small_and_as_large_as_the_summary_says():
    loop = SidesLoop("template", BOTH_WAYS).run(1000)
    (frame, command), summary = loop.mean_bytes(), treeloop.simulate(loop.scenario, steps=5).summary
    assert frame <= summary["n"] / 8 + 8
    assert command <= 64
    assert (frame, command) == pytest.approx(
        (summary["frame_bytes"], summary["command_bytes"]), abs=0.2
    )


@pytest.mark.parametrize(
    "scheme",
    [
        "uncoded",
        "floats with a history",
        "every third step",
        "a PID that falls back to zero",
        "jitter",
        "a threshold",
        "no ACKs",
    ],
)
@pytest.mark.slow
def test_the_summary_has_the_sizes_of_other_schemes_too(scheme):
    loop = loop_of(scheme).run(2000)
    summary = loop.simulated().summary
    assert loop.mean_bytes() == pytest.approx(
        (summary["frame_bytes"], summary["command_bytes"]), abs=0.3
    )


def test_a_sensor_that_hardly_ever_sends_has_a_size_too():
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "code.kind": "plain", "code.threshold": 9}
    keys |= {"code.every": 16, "channel.delay": 1}
    assert treeloop.simulate("template", keys, steps=3000).summary["frame_bytes"] == 10


@pytest.mark.slow
def test_design_gives_the_sizes_of_each_scheme(cli):
    answer = treeloop.design("template", runs=2).to_dict()
    summary = treeloop.simulate("template", steps=5).summary
    assert [answer[key] for key in ("frame_bytes", "command_bytes")] == [
        summary["frame_bytes"],
        summary["command_bytes"],
    ]
    for scheme in (answer["recommendation"], *answer["alternatives"]):
        assert 6 <= scheme["frame_bytes"] - scheme["bytes"] <= 8
    assert (
        f"{summary['frame_bytes']:g} bytes a frame"
        in cli("design", "template", "--runs=2", "--details")[1]
    )


def test_acks_keep_the_encoders_memory_short():
    memories = {}
    for period in (0, 10):
        loop = SidesLoop("template", BOTH_WAYS | {"feedback.period": period}).run(200)
        memories[period] = loop.plant_side._end.encoder.memory
    assert memories[0] == 200
    assert memories[10] < 40


def test_what_is_foreign_damaged_repeated_or_very_late_is_counted_and_changes_nothing():
    keys = BOTH_WAYS | {"channel.p": 0.0, "command.loss": 0.0}
    calm, loop = SidesLoop("template", keys).run(150), SidesLoop("template", keys).run(100)
    other_run = SidesLoop("template", keys).run(150)
    other_scenario = SidesLoop("template", keys | {"plant.A": [[1.006, 0.05], [0.2, 1.005]]}).run(
        150
    )
    for step in range(100, 150):
        for side, kind in ((loop.controller_side, "frames"), (loop.plant_side, "commands")):
            own = getattr(loop, kind)
            foreign = (
                getattr(each, kind)[i] for each in (other_run, other_scenario) for i in (0, step)
            )
            for stray in (*foreign, own[-1][:-1] + bytes([own[-1][-1] ^ 1]), own[-1], own[5]):
                side.receive(stray)
        loop.step()
    np.testing.assert_array_equal(loop.u, calm.u)
    for side in (loop.plant_side, loop.controller_side):
        assert (side.drops, side.dropped) == ({"unknown": 250, "repeated": 50, "late": 50}, 350)


def test_a_controller_that_first_hears_another_run_finds_its_own_plant():
    loop, stranger = SidesLoop("template"), treeloop.PlantSide("template")
    for _ in range(30):
        loop.controller_side.receive(stranger.measure([0.0]))
        stranger.actuate()
        loop.step()
    assert (loop.controller_side.sessions, loop.plant_side.command_age) == (2, 0)


@pytest.mark.parametrize("first", ["plant_side", "controller_side"])
def test_either_side_may_start_long_before_the_other(first):
    loop = SidesLoop("template", {"channel.p": 0.0})
    for _ in range(5000):
        if first == "plant_side":
            loop.plant_side.measure([0.0])
            assert loop.plant_side.actuate() == 0
        else:
            assert loop.controller_side.command() == b""
    loop.run(2)
    assert (loop.plant_side.command_age, loop.controller_side.step) == (0, loop.plant_side.step)


@pytest.mark.parametrize(("calls", "sessions"), [(0, 1), (2, 1), (6, 1), (40, 2), (3000, 2)])
def test_a_controller_that_miscounts_the_steps_is_soon_on_time_again(calls, sessions):
    loop = SidesLoop("template", {"channel.p": 0.0}).run(50)
    loop.step(commands=calls)
    loop.run(8)
    assert (loop.controller_side.sessions, loop.controller_side.step) == (
        sessions,
        loop.plant_side.step,
    )
    assert loop.plant_side.command_age == 0


def test_a_controller_that_is_half_a_wrap_ahead_starts_afresh():
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "channel.p": 0.0, "code.kind": "plain"}
    loop = SidesLoop("template", keys).run(2100)
    for _ in range(2048):
        loop.controller_side.command()
    assert loop.run(5).plant_side.command_age == 0


def test_the_plants_side_tells_when_it_need_not_wait():
    plant_side, controller_side = (side("template") for side in SIDES)
    for _ in range(2):
        controller_side.receive(plant_side.measure([0.0]))
        assert not plant_side.has_command
        plant_side.receive(controller_side.command())
        assert plant_side.has_command
        plant_side.actuate()


def test_a_scheme_for_single_bits_is_warned_of(caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    treeloop.PlantSide("template")
    assert not caplog.text
    treeloop.PlantSide("demo")
    assert "planned for a bec channel" in caplog.text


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


def test_a_decoder_that_falls_too_far_behind_starts_afresh():
    keys = {
        "plant.A": [[0.95, 0.05], [0, 0.9]],
        "feedback.max_memory": 20,
        "channel.p": 0.0,
        "channel.outages": [[50, 60]],
    }
    loop = SidesLoop("template", keys).run(130)
    assert (loop.controller_side.sessions, loop.controller_side.lag) == (2, 0)


def test_a_model_that_overflows_in_an_outage_raises_nothing(caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    loop = SidesLoop("pid", {"channel.p": 0.0}).run(20)
    for _ in range(3000):  # the plant is switched off, and the law holds its last measurement
        loop.controller_side.command()
    assert "no longer finite" in caplog.text
    assert loop.run(5).plant_side.command_age == 0


def test_a_threshold_cannot_hide_a_restart():
    keys = {
        "plant.A": [[0.5, 0], [0, 0.5]],
        "plant.B": [1, 1],
        "code.kind": "plain",
        "code.threshold": 9,
    }
    loop = SidesLoop("template", keys | {"channel.p": 0.0}).run(50)
    assert not any(loop.frames[20:])
    loop.controller_side = treeloop.ControllerSide(loop.scenario)
    assert loop.run(25).plant_side.command_age == 0


def test_a_quiet_sensor_only_probes_while_no_command_comes():
    keys = {"plant.A": [[0.5, 0], [0, 0.5]], "plant.B": [1, 1], "channel.p": 0.0}
    keys |= {"code.kind": "plain", "code.threshold": 9, "command.outages": [[20, 160]]}
    loop = SidesLoop("template", keys).run(220)
    assert 8 <= sum(map(bool, loop.frames[20:])) <= 11
    assert (loop.plant_side.command_age, loop.controller_side.sessions) == (0, 1)


def test_a_quiet_sensor_confirms_the_join_so_that_commands_have_their_usual_size():
    keys = {"plant.A": [[0.5, 0], [0, 0.5]], "plant.B": [1, 1], "channel.p": 0.0}
    loop = SidesLoop("template", keys | {"code.kind": "plain", "code.threshold": 9}).run(50)
    assert sum(map(bool, loop.frames)) == 2
    assert len(loop.commands[-1]) == loop.simulated().summary["command_bytes"]


@pytest.mark.parametrize("calls", [13, 0], ids=["ahead", "behind"])
def test_a_quiet_sensor_corrects_a_controller_whose_clock_has_drifted(calls):
    keys = {"plant.A": [[0.5, 0], [0, 0.5]], "plant.B": [1, 1], "channel.p": 0.0}
    loop = SidesLoop("template", keys | {"code.kind": "plain", "code.threshold": 9}).run(20)
    for _ in range(1 if calls else 13):
        loop.step(commands=calls)
    loop.run(40)
    assert (loop.plant_side.command_age, loop.controller_side.step) == (0, loop.plant_side.step)
    assert not any(loop.run(40).frames[-40:]), "and is then quiet again"


@pytest.mark.parametrize(
    "keys",
    [
        {"code.every": 100, "command.jitter": 2},
        {"code.every": 128, "command.loss": 0.3, "channel.p": 0.1},
    ],
    ids=["jitter", "losses"],
)
@pytest.mark.slow
def test_frames_that_are_far_apart_may_be_long_without_a_fresh_start(keys):
    slow = {"plant.A": [[1.0001, 0.001], [0.002, 1.0001]], "channel.p": 0.0}
    loop = SidesLoop("template", slow | keys).run(2000)
    assert loop.controller_side.sessions == 1
    assert loop.mean_bytes()[0] == pytest.approx(loop.simulated().summary["frame_bytes"], rel=0.15)
    assert ratio_to_simulate(loop) == pytest.approx(1, abs=0.02)


def test_a_command_still_acts_on_time_if_the_next_one_has_overtaken_it():
    plant_side, controller_side = (side("template") for side in SIDES)
    controller_side.receive(plant_side.measure([0.0]))
    own, following = controller_side.command(), controller_side.command()
    assert plant_side.receive(following) and not plant_side.has_command
    assert plant_side.receive(own) and plant_side.has_command
    assert not any(map(plant_side.receive, (own, following, b"")))
    for _ in range(2):
        plant_side.actuate()
        assert plant_side.command_age == 0
        plant_side.measure([0.0])
    assert plant_side.drops == {"repeated": 2}


@pytest.mark.parametrize("lost", range(7))
@pytest.mark.parametrize("state", [(900.0, 0, 0), (0, 30.0, 0)], ids=["measured", "hidden"])
@pytest.mark.parametrize("code", ["tree", "uncoded"])
def test_the_papers_quantizer_places_its_bins_if_the_plant_starts_far_from_x0(code, state, lost):
    keys = {"channel.p": 0.0, "command.loss": 0.0, "channel.outages": [[lost, 1]]}
    keys |= {"code.kind": code, "controller.estimator": "kalman", "quantizer.kind": "modulo"}
    loop = SidesLoop("three-state", BOTH_WAYS | keys)
    loop.plant.push(np.array(state))
    assert np.abs(loop.run(60).x[-20:]).max() < 100


def test_a_first_frame_that_is_overtaken_does_not_hide_the_fresh_start():
    keys = {"channel.p": 0.0, "command.loss": 0.0, "controller.estimator": "kalman"}
    keys |= {"quantizer.kind": "modulo", "channel.jitter": 2}
    loop = SidesLoop("three-state", BOTH_WAYS | keys)
    loop.plant.push(np.array([0, 30.0, 0]))
    arriving = {0: [], 1: [1], 2: [0], 3: []}  # frame 3 is the first of the fresh start
    loop.up = SimpleNamespace(
        step=lambda _: [loop.frames[i] for i in arriving.get(len(loop.frames) - 1, [-1])]
    )
    loop.run(5)
    assert loop.controller_side._session.first_packet == 3


class SmallRadio:
    def __init__(self, link, most_bytes=40):
        self.link, self.most_bytes = link, most_bytes

    def step(self, frame):
        return [each for each in self.link.step(frame) if len(each) <= self.most_bytes]


def test_frames_stay_short_through_an_outage_and_a_small_radio_recovers():
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "channel.outages": [[20, 250]]}
    loop = SidesLoop("template", BOTH_WAYS | keys | {"code.kind": "uncoded"})
    loop.up = SmallRadio(loop.up)
    loop.run(600)
    assert 40 < max(map(len, loop.frames)) < 80
    assert len(loop.frames[-1]) < 16
    assert loop.controller_side.sessions == 2


def test_a_sensor_that_has_long_been_quiet_still_fits_its_news_into_a_small_radio():
    keys = {"plant.A": [[0.5, 0], [0, 0.5]], "plant.B": [1, 1], "channel.p": 0.0}
    loop = SidesLoop("template", BOTH_WAYS | keys | {"code.kind": "plain", "code.threshold": 9})
    loop.up = SmallRadio(loop.up, 127)
    loop.run(2000)
    assert sum(map(bool, loop.frames)) < 15
    said = treeloop.simulate(loop.scenario, steps=2000).summary["frame_bytes"]
    assert np.mean([len(each) for each in loop.frames[50:] if each]) == pytest.approx(said, rel=0.2)
    loop.plant.push(np.array([20.0, 0]))
    assert loop.run(1).controller_side.estimate[0] > 5
    assert loop.controller_side.sessions == 1


@pytest.mark.slow
def test_a_small_radio_recovers_where_sixteen_frames_span_more_steps_than_are_kept():
    keys = {"plant.A": [[1.0001, 0.001], [0.002, 0.999]], "channel.p": 0.0, "code.kind": "plain"}
    keys |= {"code.every": 256, "channel.outages": [[300, 2000]], "command.jitter": 2}
    loop = SidesLoop("template", BOTH_WAYS | keys)
    loop.up = SmallRadio(loop.up, 1200)  # a fresh start has 256 inputs, and must fit
    assert loop.run(5400).controller_side.sessions == 2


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


def test_a_long_backlog_is_dropped_and_not_decoded():
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "channel.p": 0.0, "channel.outages": [[20, 200]]}
    loop = SidesLoop("template", keys | {"code.n": 6, "code.k": 4}).run(225)
    assert (loop.controller_side.sessions, loop.controller_side.lag) == (2, 0)


def test_inputs_stay_within_limits_that_are_no_32_bit_floats():
    loop = SidesLoop("template", {"plant.input_range": [-0.1, 0.3], "code.kind": "plain"}).run(60)
    assert -0.1 <= np.min(loop.u) < -0.0999999
    assert np.max(loop.u) <= 0.3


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
    for y in ([1.0], [0.0, np.nan], "high", None, [1e60, 0]):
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
    assert caplog.text.count("ControllerSide has understood none of 100 messages") == 1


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
    # Each has one of the five bytes, and its number.
    assert [len(each) for each in frame.packets] == [len(frame) - 4 + 1] * 5
    for arrived in (frame.packets[0], pickle.loads(pickle.dumps(frame)), frame.packets[1]):
        controller_side.receive(arrived)
    controller_side.command()
    assert (controller_side.lag, controller_side.drops) == (0, {"repeated": 1})


def test_with_packet_bits_every_frame_has_packets():
    keys = {"code.n": 16, "channel.packet_bits": 16, "code.every": 2}
    sent, silent = SidesLoop("template", keys).run(2).frames
    assert (sent.packets, silent.packets) == ([sent], [])


def test_the_summary_has_the_size_of_a_frames_separate_packets():
    loop = SidesLoop("three-state-packet").run(500)
    sent = np.mean([sum(map(len, frame.packets)) for frame in loop.frames])
    assert loop.simulated().summary["split_frame_bytes"] == pytest.approx(sent, rel=0.02)
