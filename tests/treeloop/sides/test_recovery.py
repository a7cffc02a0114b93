"""The two sides follow each other through restarts, outages, drifting clocks and stray bytes."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest

import treeloop
from tests.support.side_schemes import SCHEMES, loop_of
from tests.support.sides import BOTH_WAYS, SIDES, SidesLoop, ratio_to_simulate

QUIET_SENSOR = {
    "plant.A": [[0.5, 0], [0, 0.5]],
    "plant.B": [1, 1],
    "code.kind": "plain",
    "code.threshold": 9,
    "channel.p": 0.0,
    "controller.timeout_s": 0,  # and so no heartbeat
}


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


@pytest.mark.parametrize(("calls", "sessions"), [(0, 1), (2, 1), (6, 1), (40, 2)])
def test_a_controller_that_miscounts_the_steps_is_soon_on_time_again(calls, sessions):
    loop = SidesLoop("template", {"channel.p": 0.0}).run(50)
    loop.step(commands=calls)
    loop.run(8)
    assert (loop.controller_side.sessions, loop.controller_side.step) == (
        sessions,
        loop.plant_side.step,
    )
    assert loop.plant_side.command_age == 0


@pytest.mark.parametrize("calls", [2048, 2100, 3000, 9000])
@pytest.mark.parametrize("steps", [100, 2100])
def test_a_controller_that_is_half_a_wrap_ahead_starts_afresh(steps, calls):
    """Neither side can then verify the other, so it takes as long as a restart."""
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "channel.p": 0.0, "code.kind": "plain"}
    loop = SidesLoop("template", keys).run(steps)
    for _ in range(calls):
        loop.controller_side.command()
    assert loop.run(12).plant_side.command_age == 0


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
    loop = SidesLoop("pid", {"channel.p": 0.0, "controller.timeout_s": 0}).run(20)
    for _ in range(3000):  # the plant is switched off, and the law holds its last measurement
        loop.controller_side.command()
    assert "no longer finite" in caplog.text
    assert loop.run(12).plant_side.command_age == 0


def test_a_threshold_cannot_hide_a_restart():
    loop = SidesLoop("template", QUIET_SENSOR).run(50)
    assert not any(loop.frames[20:])
    loop.controller_side = treeloop.ControllerSide(loop.scenario)
    assert loop.run(25).plant_side.command_age == 0


def test_a_quiet_sensor_only_probes_while_no_command_comes():
    loop = SidesLoop("template", QUIET_SENSOR | {"command.outages": [[20, 160]]}).run(220)
    assert sum(map(bool, loop.frames[20:])) == 160 / treeloop.constants(loop.scenario)["patience"]
    assert (loop.plant_side.command_age, loop.controller_side.sessions) == (0, 1)


def test_a_quiet_sensor_confirms_the_join_so_that_commands_have_their_usual_size():
    loop = SidesLoop("template", QUIET_SENSOR).run(50)
    assert sum(map(bool, loop.frames)) == 2
    assert len(loop.commands[-1]) == loop.simulated().summary["command_bytes"]


@pytest.mark.parametrize("calls", [13, 0], ids=["ahead", "behind"])
def test_a_quiet_sensor_corrects_a_controller_whose_clock_has_drifted(calls):
    loop = SidesLoop("template", QUIET_SENSOR).run(20)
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


@pytest.mark.parametrize("side", ["plant_side", "controller_side"])
@pytest.mark.parametrize("code", ["plain", "tree"])
def test_a_restart_past_the_wrap_with_a_spacing_that_does_not_divide_it(code, side):
    keys = {"code.every": 3, "code.kind": code, "channel.p": 0.0, "controller.estimator": "kalman"}
    loop = SidesLoop("template", keys).run(4200)
    setattr(loop, side, type(getattr(loop, side))(loop.scenario))
    assert loop.run(30).plant_side.command_age == 0


def test_a_restarted_plant_is_no_bystander_behind_frames_that_waited_in_a_buffer():
    loop = SidesLoop("template", {"channel.p": 0.0}).run(20)
    for _ in range(5):
        loop.controller_side.receive(loop.plant_side.measure([0.0]))
        loop.plant_side.actuate()
    loop.plant_side = treeloop.PlantSide(loop.scenario)
    assert loop.run(12).plant_side.command_age == 0


def test_a_long_backlog_is_dropped_and_not_decoded():
    keys = {"plant.A": [[0.9, 0.05], [0, 0.9]], "channel.p": 0.0, "channel.outages": [[20, 200]]}
    loop = SidesLoop("template", keys | {"code.n": 6, "code.k": 4}).run(225)
    assert (loop.controller_side.sessions, loop.controller_side.lag) == (2, 0)


def test_the_frame_that_mends_a_lost_count_of_steps_holds_the_true_floats():
    plant_side, controller_side = (side("pid", {"channel.p": 0.0}) for side in SIDES)
    for step in range(40):
        controller_side.receive(plant_side.measure([0.05]))
        if step == 10:
            for _ in range(30):
                controller_side.command()
        plant_side.receive(controller_side.command())
        plant_side.actuate()
        if controller_side.sessions == 2:
            break
    assert controller_side.sessions == 2
    assert controller_side.estimate[0] == pytest.approx(0.05, rel=0.01)


def test_the_bound_on_the_encoders_memory_costs_nothing_even_without_acks():
    loop = SidesLoop("template", BOTH_WAYS | {"feedback.period": 0}).run(600)
    assert loop.controller_side.sessions == 1
    assert ratio_to_simulate(loop) == pytest.approx(1, abs=0.02)
