"""What a report is given to show."""

import shlex
from pathlib import Path

import pytest

import treeloop
from tests.support.readers import report_data


def as_if_live(folder):
    file = Path(folder) / "scenario.toml"
    file.write_text(file.read_text().replace('"lockstep"', '"realtime"'))
    return file


def test_events_and_set_points_stand_at_their_steps():
    changes = [
        {"step": 5, "acks": False},
        {"step": 10, "outage": 30},
        {"step": 12, "outage": 0, "push": [0, 0, 0.1, 0]},
        {"step": 20, "acks": True, "setpoint": [1, 0, 0, 0]},
        {"step": 900, "p": 0.5},
    ]
    treeloop.simulate("demo", {"changes": changes, "command.outages": [[2, 3]]}, steps=30, out="a")
    data = report_data("a/report.html")
    assert [(event["step"], event["steps"], event["kind"]) for event in data["events"]] == [
        (2, 3, "command outage"),
        (5, 15, "ACKs cut"),
        (10, 2, "outage"),
        (12, 0, "push"),
        (20, 0, "change"),
    ]
    assert data["paths"]["setpoint"][0] == [0] * 20 + [1] * 10
    assert data["labels"][2] == "stick angle (rad)"


def test_the_curves_end_at_the_summary_and_name_both_directions():
    summary = treeloop.simulate("two-way", steps=100, out="a").summary
    data = report_data("a/report.html")
    for figure in ("penalty", "floor", "cost"):
        assert data["paths"][figure][-1] == pytest.approx(summary[figure], rel=1e-4)
    harm = "10% of packets lost, 50 ms late"
    assert f"Measurements: {harm}. Commands: {harm}." in data["scheme"]


def test_a_runaway_is_marked_and_is_no_good_news():
    summary = treeloop.simulate("cart-stick", {"channel.p": 1}, steps=35, out="a").summary
    data = report_data("a/report.html")
    assert data["tone"] == "bad"
    assert [(e["kind"], e["step"]) for e in data["events"]] == [
        ("runaway", summary["runaway_step"])
    ]


@pytest.mark.parametrize(("p", "code"), [(0.3, 0), (1, 3)])
@pytest.mark.slow
def test_a_live_run_that_repeats_gets_a_command_that_does(cli, p, code):
    treeloop.simulate("scalar", {"channel.p": p}, steps=300, out="a b")
    as_if_live("a b")
    command = report_data(treeloop.write_report("a b"))["command"]
    assert cli(*shlex.split(command)[1:])[0] == code


def test_a_live_run_that_does_not_repeat_gets_no_command():
    treeloop.simulate("scalar", {"changes": [{"step": 290, "push": 1}]}, steps=300, out="a")
    file = as_if_live("a")
    file.write_text(file.read_text().replace("step = 290", "step = 291"))
    data = report_data(treeloop.write_report("a"))
    assert data["command"] is None
    assert "gives another run" in data["repeatNote"]


def test_a_recording_that_was_cut_short_gets_no_command():
    treeloop.simulate("scalar", steps=10, out="a")
    Path("a/summary.json").unlink()
    assert report_data(treeloop.write_report("a"))["command"] is None
