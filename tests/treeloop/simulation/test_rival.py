"""The dashboard's rival meets what the live run meets, also after it has started again."""

from pathlib import Path

import numpy as np
import pytest

import treeloop
from treeloop.common.scenario.schema import Change
from treeloop.records.recording import Recording
from treeloop.scoring.columns import columns_of
from treeloop.simulation.engine import playable
from treeloop.simulation.rival import Rival
from treeloop.studies.baseline import tuned
from treeloop.studies.choice.variants import variant

PUSH = {"step": 150, "push": [0, 0, 0.02, 0]}
LINKS = {
    "erasures": {"changes": [{"step": 20, "p": 0.2}, PUSH, {"step": 99, "outage": 3}]},
    "bursts": {"channel": {"kind": "gilbert-elliott", "p": 0.2, "burst": 20, "packet_bits": 2}},
    "flips": {"channel": {"kind": "bsc", "p": 0.01}},
    "late, both ways": {"channel.jitter": 1, "command.loss": 0.1, "channel.outages": [[120, 2]]},
    "every third": {"code.every": 3, "channel.p": 0.1},
    "a log": {"channel": {"kind": "trace", "file": "loss.csv", "packet_bits": 4}},
}


def beside(overrides, first=0):
    """Returns a live run's recording, a block code beside it, its rows and its scenario."""
    Path("loss.csv").write_text("lost\n" + "".join(f"{int(i % 7 == 0)}\n" for i in range(97)))
    live = playable(treeloop.load("demo", overrides, seed=3))
    scheme = playable(variant(live.scenario, live.n, code="block", estimator="kalman"))
    run, tables = Recording(live), []
    rival = Rival(scheme, run, first, tables.append)
    return run, rival, lambda: columns_of(scheme).view(np.vstack(tables)), scheme.scenario


def process_noise(scenario, x, u):
    """What is left of each step once the model has explained its part: noise, pushes and loads."""
    plant = treeloop.constants(scenario)["plant"]
    return x[1:] - x[:-1] @ plant["A"].T - u[:-1] @ plant["B"].T


def test_from_step_0_it_is_the_run_that_simulate_gives_its_scheme():
    run, rival, rows, scheme = beside({})
    live_changes = [{"step": 50, "setpoint": [0.2, 0, 0, 0]}, {"step": 51, "p": 0.3}, PUSH]
    for change in live_changes:
        rival.follow(change["step"] - 1)
        run.note_changes([Change(**change)])
    rival.follow(200)
    alone = treeloop.simulate(scheme, {"changes": live_changes}, steps=200)
    assert np.array_equal(rows()["x"], alone.x)
    figures = rival.recording.tally.figures
    assert figures["weighted_cost"] / figures["perfect_weighted_cost"] == pytest.approx(
        alone.penalty
    )


@pytest.mark.parametrize("link", LINKS)
def test_from_a_later_step_it_meets_the_noise_losses_and_pushes_of_that_step(link):
    run, rival, rows, _ = beside(LINKS[link], first=100)
    rival.follow(170)
    scenario, own = run.blueprint.scenario, rows()
    live, steps = treeloop.simulate(scenario, {"plant.state_limit": None}, steps=170), own["step"]
    assert steps.tolist() == list(range(rival.first, 170))
    for column in ("erased", "flipped", "command_age"):
        assert own[column][3:].tolist() == live[column][rival.first + 3 :].tolist()
    assert own["erased"][0] == live["erased"][rival.first]
    assert (own["erased"] + own["flipped"]).any()
    np.testing.assert_allclose(
        process_noise(scenario, own["x"], own["u"]),
        process_noise(scenario, live.x, live.u)[rival.first :],
        atol=1e-9,
    )


def test_after_a_fall_it_lies_still_and_starts_again_under_what_has_changed():
    lasting = {"step": 10, "setpoint": [0.1, 0, 0, 0], "load": 0.05, "p": 0.1}
    run, rival, rows, _ = beside({})
    run.note_changes([Change(**lasting), Change(step=20, outage=60, push=(0, 0, 0.3, 0))])
    rival.follow(60)
    assert (rival.falls, "|stick angle|" in rival.cause_of_fall) == (1, True)
    fell = rival.step
    rival.follow(400)
    assert (rival.falls, rival.cause_of_fall, rival.first) == (1, None, fell + 30)
    own = rows()
    again = own["step"] >= rival.first
    assert own["x"][again][0].tolist() == lasting["setpoint"]
    assert (own["erased"][again & (own["step"] < 80)] == 16).all(), "the rest of the outage"
    assert own["erased"][own["step"] >= 80].mean() == pytest.approx(1.6, abs=0.3)
    figures = rival.recording.tally.figures
    assert figures["steps"] == again.sum()


def test_its_perfect_link_meets_the_same_noise_as_it_does():
    _, rival, _, _ = beside({"channel.p": 0.0, "code.n": 32}, first=500)
    rival.follow(560)
    figures = rival.recording.tally.figures
    assert figures["weighted_cost"] == pytest.approx(figures["perfect_weighted_cost"], rel=0.03)


def test_it_joins_a_reference_where_that_has_come_to():
    path = [[0.025 * step, 0.5, 0, 0] for step in range(1500)]
    _, rival, rows, _ = beside({"controller.reference": path}, first=1200)
    rival.follow(1400)
    assert rival.falls == 0
    assert rows()["x"][:, 0] == pytest.approx(0.025 * rows()["step"], abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["uncoded", "block"])
def test_the_demos_rivals_are_sized_as_compare_sizes_them(code):
    compared = treeloop.compare("demo", runs=100, steps=1200, workers=1, out="compared")
    ours = tuned(playable(treeloop.load("demo")).scenario, code).scenario
    theirs = next(each for each in compared if each["scheme"] == code)
    runs = treeloop.simulate(ours, runs=100, steps=1200, workers=1).summary
    assert runs["diverged"] <= theirs["diverged"]
    assert runs["penalty_median"] < 1.02 * theirs["penalty_median"]
