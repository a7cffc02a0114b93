"""Frames and commands are small, and as large as summaries and `design` say."""

import numpy as np
import pytest

import treeloop
from tests.support.side_schemes import loop_of
from tests.support.sides import BOTH_WAYS, SidesLoop


def test_frames_and_commands_are_small_and_as_large_as_the_summary_says():
    loop = SidesLoop("template", BOTH_WAYS).run(1000)
    (frame, command), summary = loop.mean_bytes(), treeloop.simulate(loop.scenario, steps=5).summary
    assert frame <= 11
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
    keys |= {"code.every": 16, "channel.delay": 1, "controller.timeout_s": 0}
    assert treeloop.simulate("template", keys, steps=3000).summary["frame_bytes"] == 12


@pytest.mark.slow
def test_design_gives_the_sizes_of_each_scheme(cli):
    answer = treeloop.design("template", runs=2).to_dict()
    summary = treeloop.simulate("template", steps=5).summary
    assert [answer[key] for key in ("frame_bytes", "command_bytes")] == [
        summary["frame_bytes"],
        summary["command_bytes"],
    ]
    for scheme in (answer["recommendation"], *answer["alternatives"]):
        assert 8 <= scheme["frame_bytes"] - scheme["bytes"] <= 10
    assert (
        f"{summary['frame_bytes']:g} bytes a frame"
        in cli("design", "template", "--runs=2", "--details")[1]
    )


def test_the_summary_has_the_size_of_a_frames_separate_packets():
    loop = SidesLoop("three-state-packet").run(500)
    sent = np.mean([sum(map(len, frame.packets)) for frame in loop.frames])
    assert loop.simulated().summary["split_frame_bytes"] == pytest.approx(sent, rel=0.02)
