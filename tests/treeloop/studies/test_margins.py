"""`margins`, against python-control, against theory and against runs on fresh seeds."""

import json
import math
import pickle
from pathlib import Path

import control
import numpy as np
import pytest

import treeloop
from tests.support.margin_loops import FLOATS, LOOPS, NOISY, PERFECT, SCALAR, STEP, lossy, worsened
from tests.treeloop.studies.test_advice import flowing
from treeloop.studies.margins.probe import Prober
from treeloop.studies.margins.search import margin
from treeloop.studies.margins.stresses import Stress

INTEGRATOR = {"A": 0, "B": 1, "C": 1, "continuous": True, "dt": 0.1}
INTEGRATOR |= {"process_noise": {"intensity": 0.01}, "measurement_noise": {"std": 0.01}}


def of(name, overrides=None, **options):
    return treeloop.margins(treeloop.build(**LOOPS[name]), overrides, workers=1, **options)


def test_the_delay_margin_of_a_linear_loop_is_exact():
    found = of("robot without limits")
    assert found.delay_s == pytest.approx(0.04083, rel=1e-3)
    assert (found.evidence["delay_s"].runs, found.evidence["delay_s"].gives_way.cause) == (
        0,
        "pole",
    )
    later = of("robot without limits", {"channel.delay_s": 0.013})
    assert later.delay_s == pytest.approx(0.04083 - 0.013, rel=1e-3)


def test_the_largest_period_is_where_python_control_finds_the_loop_unstable():
    def largest_pole(dt):
        backward = control.tf([1, -1], [dt, 0], dt)
        law = 1 + 0.04 * backward / (1 + 0.002 * backward)
        return max(abs(control.feedback(law * control.tf(1000, [1, 1, 0]).sample(dt)).poles()))

    found = of("servo")
    assert largest_pole(0.999 * found.dt) < 1 < largest_pole(1.001 * found.dt)
    assert found.today["dt"] == 0.004


def test_a_margin_ends_where_the_kernel_gives_up_too_many_runs():
    scenario = treeloop.load(
        "template", {"code.n": 6, "code.k": 4, "feedback.max_memory": 30}, steps=200
    )
    planned = treeloop.simulate(scenario).scenario
    cut = treeloop.load(planned, {"channel.outages": [[20, 35]]})
    prober = Prober(runs=5, workers=1)
    assert prober.all_runs(planned).failure is None
    assert prober.all_runs(cut).failure.cause == "backlog"


def test_the_first_failure_counts_where_holding_is_not_monotone():
    """Under a gain of 3/dt, an integrator is stable only for delays from dt/6 to dt/3."""
    channel = PERFECT | {"delay_s": 0.02}
    scenario = treeloop.build(plant=INTEGRATOR, controller={"pid": {"kp": 30}}, channel=channel)
    assert treeloop.margins(scenario).delay_s == pytest.approx(0.1 / 3 - 0.02, rel=1e-3)


def test_without_limits_loss_and_burst_end_where_no_scheme_bounds_the_mean_square():
    plant = {"A": 2, "B": 1, "C": 1, **NOISY}
    found = treeloop.margins(treeloop.build(plant=plant, code=FLOATS, channel=lossy(0.1)))
    assert found.loss == pytest.approx(1 / 2**2, rel=0.025)
    assert found.burst == pytest.approx(1 / (1 - 1 / 2**2), rel=0.025)
    assert found.evidence["loss"].gives_way.cause == "theory"


QUICK = ("scalar, floats",)
SLOW = ("robot, both ways", "vessel's settling")
SLOW += ("vessel on a log", "robot with a tree code", "tank under a load", "servo's rms")


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_fresh_seeds_mostly_hold_well_within_a_margin_and_fail_well_beyond(name):
    scenario, found = treeloop.build(**LOOPS[name]), of(name, runs=40)
    known = {key: each for key, each in found.evidence.items() if not isinstance(each, str)}
    assert len(known) >= 3

    def failed(key, share):
        one = known[key]
        value = min(one.today + share * (one.largest - one.today), 0.97 if key == "loss" else 1e9)
        summary = treeloop.simulate(
            worsened(scenario, key, value, one.from_s), seed=9, runs=40
        ).summary
        return max([summary["diverged"], *(each["missed"] for each in summary["requirements"])])

    allowed = 40 * max([0, *(each.chance for each in scenario.require)])
    for key in known:
        assert failed(key, 0.6) <= allowed + 3, key  # 40 runs without a miss bound its share by 9%
        assert failed(key, 2) > allowed, key


@pytest.mark.slow
def test_an_outage_cuts_both_directions_and_design_gives_the_same_one():
    scenario = treeloop.build(**LOOPS["robot with a filter, on a log"], command={"loss": 0.0})
    found, answer = treeloop.margins(scenario), treeloop.design(scenario)
    assert answer.to_dict()["longest_outage"] == round(found.outage_s / 0.02) > 3
    assert of("robot with a filter, on a log").outage_s > found.outage_s


def test_an_outage_is_tried_during_a_step_where_it_does_more_harm():
    changes = [*({"step": step, "load": 0.001} for step in (5, 10, 15, 20)), *STEP]
    answer = treeloop.design(
        treeloop.build(**LOOPS["vessel's overshoot"] | {"changes": changes}), runs=20
    )
    outage = answer.outage
    assert (
        0.5 <= outage.from_s < 2
        and outage.largest < 50
        and outage.gives_way.requirement.signal == "pressure"
    )


def test_a_stretch_in_which_few_runs_fail_is_not_stepped_over():
    require = {"signal": "pressure", "overshoot": 0.05, "chance": 0.05}
    good = treeloop.load(
        treeloop.build(**LOOPS["vessel's overshoot"]), {"require": require}, steps=300
    )
    good, bad = (
        treeloop.load(good, {"channel": each}) for each in (PERFECT, lossy(0.15, burst=10))
    )
    assert 0.05 < treeloop.simulate(bad, runs=200).summary["requirements"][0]["missed"] / 200 < 0.4
    stress = Stress(0, 1, 100, lambda value: bad if 4 <= value <= 20 else good, is_whole=True)
    assert margin(stress, Prober(runs=200, workers=1)).largest == 3


@pytest.mark.slow
def test_a_stable_plant_holds_as_far_as_is_tried_and_what_does_not_apply_is_none():
    scenario = treeloop.build(plant=SCALAR | {"A": 0.5}, code=FLOATS, channel=PERFECT)
    found = treeloop.margins(scenario, runs=2)
    assert (found.loss, found.outage_s, found.burst, found.dt) == (0.99, 100, None, None)
    assert found.evidence["loss"].fails_at is None
    assert "continuous" in found.evidence["dt"]


@pytest.mark.slow
def test_todays_loss_is_the_worse_directions_and_a_chains_own_limit_is_not_blamed():
    channel = lossy(0.3, burst=2, loss_bad=0.6)
    tables = {"plant": SCALAR | {"A": 0.5}, "code": FLOATS, "command": {"delay": 1}}
    found = pickle.loads(
        pickle.dumps(treeloop.margins(treeloop.build(**tables, channel=channel), runs=2))
    )
    assert (found.today["loss"], found.loss) == pytest.approx((0.3, 0.6), abs=1e-3)
    assert found.evidence["loss"].gives_way is None


@pytest.mark.slow
def test_the_region_runs_from_one_margin_to_the_other():
    found = of("robot")
    delays, losses = np.array(found.region).T
    assert (found.delay_s, 0.05) in found.region
    assert (losses[0], losses[-1]) == (0, pytest.approx(found.loss))
    assert (np.diff(delays[1:]) <= 0).all() and delays[-1] < found.delay_s / 2
    (today,) = (line for line in found.plot().axes[0].lines if "today" in line.get_label())
    assert today.get_xydata().tolist() == [[0, 5]]


@pytest.mark.slow
def test_the_command_prints_and_saves_them(cli):
    treeloop.save(treeloop.build(**LOOPS["vessel's overshoot"]), "mine.toml")
    code, out, _ = cli("margins", "mine.toml", "--runs=20", "--out=found")
    saved = json.loads(Path("found/margins.json").read_text())
    assert code == 0 and Path("found/margins.png").stat().st_size > 10_000
    assert "overshoots" in out and f"{1000 * saved['delay_s']:.3g} ms" in out
    assert all(math.isfinite(saved[key]) for key in ("delay_s", "loss", "burst", "outage_s", "dt"))
    assert cli("margins", "mine.toml", "--out=found")[0] == 2


def test_a_loop_that_fails_has_no_margins_and_says_why(cli):
    treeloop.save(treeloop.build(**LOOPS["robot without limits"]), "mine.toml")
    late = ("margins", "mine.toml", "--set=channel.delay_s=0.05")
    out = flowing(cli(*late)[1])
    assert "largest pole" in out and "no margins" in out
    found = json.loads(cli(*late, "--json")[1])
    assert (found["outcome"], found["delay_s"], found["region"]) == ("loses the plant", None, [])
