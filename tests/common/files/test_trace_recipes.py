"""`treeloop.trace`, and the manual's recipes on logs whose losses the test knows."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treeloop
from docs.tools.pages import DOCS, blocks, run_python
from tests.common.files import logs
from treeloop.common.files.packed_logs import unpack_losses, unpack_times

LINK = logs.Link.draw(7, 300)
PLANT = {"A": 0.9, "B": 1, "C": 1, "dt": logs.PERIOD_S, "continuous": False}


def counts(losses):
    lost = unpack_losses(losses)
    return len(lost), lost.sum()


@pytest.mark.parametrize("capture", ["wireshark ping", "tshark ping"])
def test_the_manuals_recipes_read_each_log_rightly(capture):
    shutil.copytree(DOCS.parent / "examples", "examples")
    Path("examples/logs/rtp.csv").write_text(logs.FORMS["wireshark rtp"](LINK))
    Path("examples/logs/ping.csv").write_text(logs.FORMS[capture](LINK), encoding="utf-8")
    names = {}
    for block in blocks(DOCS / "traces.md"):
        run_python(block.text, names)
    for losses in (names["call"].channel.losses, names["capture"]["losses"]):
        assert unpack_losses(losses).tolist() == LINK.lost.tolist()
    delay_s = unpack_times(names["capture"]["delays"], 300)
    np.testing.assert_allclose(delay_s, ~LINK.lost * LINK.rtt_ms / 1000, atol=1e-5)
    assert counts(names["cell"].channel.losses) == (50, 3)
    assert counts(names["atlas"]["losses"]) == (180, 18)
    assert counts(names["cooja"]["losses"]) == (30, 9)
    assert unpack_times(names["cooja"]["delays"], 30).max() == pytest.approx(0.2)


@pytest.mark.parametrize("title", ["channel", "command"])
def test_arrays_give_the_run_that_their_file_gives(title):
    Path("log.csv").write_text(logs.FORMS["blank round trips"](LINK))
    rows = pd.read_csv("log.csv")
    sent_s = logs.PERIOD_S * rows.index
    table = treeloop.trace(delay_s=rows.rtt_ms / 1000, sent_s=sent_s, round_trip=True)
    scenarios = (
        treeloop.build(plant=PLANT, **{title: each}) for each in (table, {"file": "log.csv"})
    )
    ours, theirs = (treeloop.simulate(each, steps=300) for each in scenarios)
    np.testing.assert_array_equal(ours.x, theirs.x)
    assert ours.scenario.to_dict()[title]["losses"] == table["losses"]
    assert unpack_losses(table["losses"]).tolist() == LINK.lost.tolist()


def test_a_hole_in_the_times_is_an_outage_unless_the_losses_are_given():
    sent_s = np.delete(np.arange(100) / 10, range(40, 60))
    assert counts(treeloop.trace(sent_s=sent_s)["losses"]) == (100, 20)
    assert counts(treeloop.trace(sent_s=sent_s, lost=np.zeros(80))["losses"]) == (80, 0)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({}, "give any of"),
        ({"lost": [0, 1], "delay_s": [0.1]}, "one length"),
        ({"lost": [0, 2]}, "lost: must hold only"),
        ({"lost": ["ok", "lost"]}, "lost: must be one row"),
        ({"delay_s": [0.1, -1]}, "delay_s: some are negative"),
        ({"delay_s": pd.to_timedelta([1, 2], "ms")}, "times in seconds"),
        ({"sent_s": [0, 2, 1]}, "sent_s: must rise"),
        ({"lost": []}, "lost: must be one row"),
    ],
)
def test_bad_arrays_are_refused_with_their_name(arrays, cause):
    with pytest.raises(treeloop.InputError, match=cause):
        treeloop.trace(**arrays)


def test_another_log_does_not_inherit_the_round_trips_of_the_last():
    Path("log.csv").write_text(logs.lines("seq,latency_ms", (f"{i},{rtt}" for i, rtt in LINK.got)))
    scenario = treeloop.build(plant=PLANT, channel=treeloop.trace(delay_s=[0.1], round_trip=True))
    assert treeloop.load(scenario, {"channel.file": "log.csv"}).channel.round_trip is False
