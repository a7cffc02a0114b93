"""Delays within a step, the wait, and sending only every few steps."""

import logging
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.linalg import expm

import treeloop
from tests.support.late_links import DT, PD, log_of, penalty
from tests.support.own_loops import PENDULUM, pendulum, timed_pendulums
from treeloop.common.planning.blueprint import resolve
from treeloop.common.plant import disturbances
from treeloop.common.streams import Uniforms
from treeloop.scoring.trace_use import trace_use
from treeloop.studies.design.short_answer import short_answer

TWIN = control.c2d(control.ss(PENDULUM["A"], [[0], [1]], PENDULUM["C"], 0), DT)
DISCRETE = {"plant.A": TWIN.A, "plant.B": TWIN.B, "plant.continuous": False}


@pytest.mark.parametrize("case", timed_pendulums())
@pytest.mark.parametrize(("kind", "within"), [("plain", 0.03), ("tree", 0.08)])
def test_the_penalty_is_that_of_the_sampled_data_model(case, kind, within):
    expected, keys = timed_pendulums()[case]
    assert penalty(pendulum(keys | {"code.kind": kind})) == pytest.approx(expected, rel=within)


@pytest.mark.parametrize("case", timed_pendulums())
def test_design_predicts_the_same(case):
    expected, keys = timed_pendulums()[case]
    assert treeloop.design(pendulum(keys)).predicted_penalty == pytest.approx(expected, rel=2e-3)


def on_a_fine_grid(scenario, there_s, back_s, steps):
    """The pendulum in ticks of dt/100, with packets and commands that arrive at their ticks.

    The controller sends each command at the last moment. It knows only what has arrived by then.
    """
    tick_s = DT / 100
    fine = expm(tick_s * np.array([[0, 1, 0], [16, 0, 1], [0, 0, 0]]))[:2]
    wait, back = round(scenario.controller.wait_s / tick_s), round(back_s / tick_s)
    lag = round(100 * scenario.plant.input_delay)
    K = control.dlqr(TWIN.A, TWIN.B, np.eye(2), 0.01)[0]
    w, v = disturbances.noise(resolve(scenario).nominal, Uniforms(), scenario.seed, 0, steps)
    force, x, states, heard = np.zeros(100 * steps + 1000), np.array([0.05, 0.0]), [], {}

    def moved(state, first, last):
        for tick in range(first, last):
            state = fine @ np.append(state, force[tick])
        return state

    for step in range(steps):
        states.append(x)
        heard[step] = (100 * step + round(there_s[step] / tick_s), x[0] + v[step, 0])
        mean, P = np.array([0.05, 0.0]), np.zeros((2, 2))
        for when, (arrival, y) in heard.items():
            if when:
                mean = moved(mean, 100 * when - 100, 100 * when)
                P = TWIN.A @ P @ TWIN.A.T + np.diag([0.001, 0.01]) ** 2
            if arrival <= 100 * step + wait - back:
                gain = P[0] / (P[0, 0] + 0.001**2)
                mean, P = mean + gain * (y - mean[0]), P - np.outer(gain, P[0])
        acts = 100 * step + wait + lag
        force[acts : acts + 100] = (-K @ moved(mean, 100 * step, acts)).item()
        x = moved(x, 100 * step, 100 * step + 100) + w[step]
    return np.array(states)


@pytest.mark.parametrize("plant", [{}, DISCRETE], ids=["continuous", "discrete"])
@pytest.mark.parametrize(
    ("wait_s", "back_s", "input_delay"), [(0.02, 0, 0), (0.04, 0.015, 0), (0.03, 0.01, 1.65)]
)
def test_a_run_equals_one_on_a_grid_a_hundred_times_finer(plant, wait_s, back_s, input_delay):
    there_s = np.random.default_rng(3).integers(1, 180, 30) * DT / 100
    keys = {"controller.wait_s": wait_s, "command.delay_s": back_s, "plant.x0": [0.05, 0]}
    keys |= {"plant.input_delay": input_delay, "code.float_bits": 64}
    scenario = pendulum(plant | keys | log_of(there_s))
    result = treeloop.simulate(scenario, steps=30)
    assert 0 < np.count_nonzero(result.columns["news_age"]) < 30
    expected = on_a_fine_grid(scenario, there_s, back_s, 30)
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize("plant", [{}, DISCRETE], ids=["continuous", "discrete"])
@pytest.mark.parametrize("key", ["channel.delay_s", "command.delay_s"])
def test_the_penalty_rises_with_the_delay_without_a_jump(plant, key):
    steps = np.array([0, 0.01, 0.3, 0.6, 0.99, 1, 1.01, 1.5, 1.99, 2])
    found = [penalty(pendulum(plant | {key: DT * each}), 1000, 10) for each in steps]
    slopes = np.diff(np.log(found)) / np.diff(steps)
    assert found[0] == pytest.approx(1) and slopes.min() > 0.2 and slopes.max() < 0.6


def test_both_ways_add_up_before_they_are_rounded():
    split = pendulum({"channel.delay_s": 0.03, "command.delay_s": 0.04})
    assert resolve(split).scenario.controller.wait_s == pytest.approx(0.02)
    assert penalty(split) == pytest.approx(penalty(pendulum({"channel.delay_s": 0.07})), rel=1e-3)


@pytest.mark.parametrize("law", [{}, PD], ids=["LQR", "held PD"])
@pytest.mark.slow
def test_the_derived_wait_is_about_the_best_of_a_sweep(law):
    dt, rng = law.get("plant.dt", DT), np.random.default_rng(1)
    delays_s = dt * rng.lognormal(np.log(0.2), 0.6, 4000)
    scenario = pendulum(law | log_of(np.where(rng.random(4000) < 0.02, np.nan, delays_s), dt))
    swept = [
        penalty(treeloop.load(scenario, {"controller.wait_s": dt * share}))
        for share in np.arange(20) / 20
    ]
    assert penalty(scenario) <= 1.02 * min(swept) < 0.95 * max(swept)


def test_a_logged_delay_just_short_of_a_step_costs_about_a_step():
    keys = log_of(np.full(500, 0.049))
    summary = treeloop.simulate("demo", keys, steps=1000).summary
    whole = treeloop.simulate(
        "demo", keys | {"channel.timing": False, "channel.delay": 1}, steps=1000
    )
    assert 1.3 < summary["floor"] < whole.summary["floor"] < 1.02 * summary["floor"]
    delays = {"link": "channel", "median_s": 0.049, "p99_s": 0.049, "of_round_trip": None}
    assert (summary["delay"]["links"], summary["delay"]["wait_s"]) == ([delays], 0.049)
    assert summary["delay"]["penalty"] == pytest.approx(summary["floor"], rel=0.1)


def test_a_plant_without_a_logarithm_rounds_up_and_says_so(caplog):
    rounded = treeloop.simulate("three-state-best", {"channel.delay_s": 0.001})
    assert "delays are rounded up to whole steps" in caplog.text
    np.testing.assert_array_equal(
        rounded.x, treeloop.simulate("three-state-best", {"channel.delay": 1}).x
    )


def test_a_plant_class_that_is_the_model_waits_as_the_model_does():
    Path("twin.py").write_text(
        "import numpy as np\n"
        "class Twin:\n"
        f"    def advance(self, x, u): return np.array({TWIN.A.tolist()}) @ x"
        f" + np.array({TWIN.B.tolist()}) @ u\n"
    )
    keys = {"controller.wait_s": 0.02, "code.float_bits": 64}
    runs = [
        treeloop.simulate(pendulum(keys | own)) for own in ({}, {"plant.class": "twin.py:Twin"})
    ]
    np.testing.assert_allclose(runs[1].x, runs[0].x, atol=1e-9)


def test_a_wait_does_not_pull_the_loop_off_its_reference():
    times = DT * np.arange(400)
    keys = {"controller.reference": np.column_stack([np.sin(times), np.cos(times)])}
    keys |= {"plant.x0": [0, 1], "controller.wait_s": 0.02}
    summary = treeloop.simulate(pendulum(keys), steps=390).summary
    assert summary["penalty"] < 1.25  # it is 1.14 at rest, and half a step's lag would cost tenfold


def test_half_a_step_of_wait_does_not_shrink_a_fast_reference():
    times = DT * np.arange(400)
    reference = np.column_stack([np.sin(4 * times), 4 * np.cos(4 * times)])
    keys = {"controller.reference": reference, "plant.x0": [0, 4], "controller.wait_s": DT / 2}
    keys |= {"plant.process_noise.std": 1e-6, "plant.measurement_noise.std": 1e-6}
    speeds = treeloop.simulate(pendulum(keys), steps=390).x[100:, 1]
    assert np.abs(speeds - reference[100:390, 1]).max() < 0.01


def test_a_given_wait_that_suits_the_delays_badly_draws_a_warning(caplog):
    derived = treeloop.load(pendulum({"channel.delay_s": 0.01})).controller.wait_s
    for wait_s, warns in (derived, False), (0.045, True):
        treeloop.simulate(
            pendulum({"channel.delay_s": 0.01, "controller.wait_s": wait_s}), steps=50
        )
        assert ("suits these delays worse" in caplog.text) == warns


@pytest.mark.parametrize(
    "keys",
    [
        {"code.kind": "plain", "channel.kind": "packet", "channel.p": 0.02},
        {"code.kind": "uncoded", "channel.kind": "packet", "channel.p": 0.02},
        {"code.kind": "repetition", "channel.kind": "bec", "channel.p": 0.1},
        {"code.kind": "block", "channel.kind": "bec", "channel.p": 0.1},
        {"code.kind": "tree", "channel.kind": "bec"},
        {"code.kind": "tree", "channel.kind": "bsc"},
        {"code.kind": "tree", "channel.kind": "packet", "channel.p": 0.02, "code.field": 256},
    ],
    ids=str,
)
def test_every_code_sends_only_every_third_measurement(keys):
    result = treeloop.simulate(pendulum(keys | {"code.every": 3}), steps=900)
    assert result.columns["silent"].tolist() == [0, 1, 1] * 300
    assert result.summary["packets_sent"] == pytest.approx(1 / 3)
    assert result.summary["floor"] > 1.3
    assert 0.97 < result.summary["penalty"] / result.summary["floor"] < 1.25  # one run scatters
    errors = np.abs(result.x - result.columns["xhat"])
    assert np.mean(errors > result.columns["bound"]) < 0.01


@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid"])
def test_the_papers_filters_hold_the_state_between_packets(estimator):
    keys = {"code.every": 3, "controller.estimator": estimator, "code.k": 10, "code.n": 30}
    result = treeloop.simulate("three-state", keys | {"quantizer": None}, steps=600)
    assert (result.summary["containment_checked"], result.summary["diverged"]) == (200, 0)
    assert result.summary["containment_violations"] == 0
    assert (np.abs(result.x - result.columns["xhat"]) <= result.columns["bound"]).all()


def test_design_needs_the_rate_and_the_exponent_of_the_plants_power():
    keys = {"code.every": 3, "code.k": 10, "code.n": 30, "quantizer": None}
    answer = treeloop.design("three-state", keys).to_dict()
    powers = np.abs(np.poly(np.array([2, 0.5, -0.5]) ** 3)[1:])
    assert answer["min_bits"] == pytest.approx(np.log2(powers.sum()))
    need = treeloop.theory.requirement(treeloop.load("three-state").plant.A, every=3)
    per_step = answer["min_bits_per_step"], answer["required_exponent_per_step"]
    assert per_step == pytest.approx((need.bits, need.exponent))


def test_a_slow_log_is_warned_of_unless_the_radio_is_as_slow(caplog):
    lost = np.arange(40) % 10 == 4
    keys = log_of(np.where(lost, np.nan, 0.0), period_s=1.0)
    with caplog.at_level(logging.WARNING):
        slow = treeloop.simulate(
            pendulum(keys | {"code.every": 20, "plant.A": [[0, 1], [0, -1]]}), steps=800
        )
        assert not caplog.text
        pendulum(keys)
    assert "an outage of 20 steps" in caplog.text and "code.every = 20" in caplog.text
    np.testing.assert_array_equal(slow.columns["erased"][::20] > 0, lost)


def test_the_use_of_a_log_counts_the_steps_that_send_nothing():
    keys = log_of(np.where(np.arange(300) // 6 == 42, np.nan, 0.0), 3 * DT) | {"code.every": 3}
    scenario = pendulum(keys | {"plant.A": [[0, 1], [0, -1]]})
    (part,) = treeloop.simulate(scenario, steps=300).summary["traces"]
    assert (part["packets_used"], part["worst_burst_used"], part["whole_steps"]) == (100, 0, 900)
    assert (
        treeloop.simulate(scenario, whole_trace=True).columns["erased"][::3].astype(bool).sum() == 6
    )


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"channel.delay_s": -0.01}, "channel.delay_s"),
        ({"command.jitter_s": -1}, "command.jitter_s"),
        ({"controller.wait_s": -0.01}, "controller.wait_s"),
        ({"plant.input_delay": -0.5}, "plant.input_delay"),
        ({"controller.wait_s": DT}, "controller.wait_s: 0.05 s is not less than a step"),
        ({"channel.delay": 1, "channel.delay_s": 0.01}, "channel.delay_s: channel.delay gives"),
        ({"feedback.jitter": 1, "feedback.jitter_s": 0.01}, "feedback.jitter_s: feedback.jitter"),
        ({"channel.delay_s": 60}, "channel.delay_s: 60 s is over the limit"),
        ({"code.every": 0}, "code.every"),
        ({"code.every": 200}, "code.every: the plant grows"),
        (
            {"code.every": 2, "plant.A": [[0, 1], [-((np.pi / 0.1) ** 2), 0]]},
            "code.every: measurem",
        ),
    ],
)
def test_a_bad_time_is_refused_by_its_key(keys, named):
    with pytest.raises(treeloop.InputError, match=named):
        treeloop.simulate(pendulum(keys))


def test_an_override_in_seconds_replaces_the_delay_in_steps():
    scenario = treeloop.load(treeloop.load("demo"), {"feedback.delay_s": 0.1})
    assert (scenario.feedback.delay, scenario.feedback.delay_s) == (0, 0.1)
    assert treeloop.load(scenario, {"feedback.delay": 3}).feedback.delay_s is None


@pytest.mark.slow
def test_a_recommendation_keeps_the_wait_with_which_it_was_tried(cli):
    late = {"channel.delay_s": 0.015, "channel.jitter_s": 0.03, "channel.p": 0.2}
    treeloop.save(treeloop.load("pid", late, steps=200), "late.toml")
    answer = treeloop.design("late.toml", runs=10, workers=1)
    tried = answer.candidates[0].simulated
    assert answer.recommendation.controller.estimator != "hold"
    assert answer.recommendation.controller.wait_s == tried["delay"]["wait_s"]
    again = treeloop.simulate(answer.recommendation, steps=tried["steps"], runs=10, workers=1)
    assert again.penalty == pytest.approx(tried["penalty"], rel=1e-6)
    assert cli("design", "late.toml", "--runs=10")[1].endswith("best.toml --runs=10\n")


@pytest.mark.slow
@pytest.mark.parametrize("given_s", [None, 0.004])
def test_a_scheme_with_a_filter_gets_its_own_wait_unless_one_is_given(given_s):
    rng = np.random.default_rng(0)
    delays_s = PD["plant.dt"] * (0.8 + rng.exponential(0.3, 500))
    delays_s[200:215] = np.nan  # a gap, for which a filter is advised
    held = pendulum(PD | log_of(delays_s, PD["plant.dt"]) | {"controller.wait_s": given_s})
    waits = {
        holds: resolve(
            treeloop.load(held, {"controller.estimator": name})
        ).scenario.controller.wait_s
        for holds, name in ((True, "hold"), (False, "kalman"))
    }
    assert (waits[True] == waits[False]) == (given_s is not None)
    answer = treeloop.design(held, runs=4, workers=1)
    text = " ".join(line.strip() for row in short_answer(answer, "") for line in row)
    assert (f"and controller.wait_s = {waits[False]:g}, for" in text) == (given_s is None)
    designed = [each.simulated for each in answer.candidates]
    for summaries in designed, treeloop.compare(held, runs=4, steps=100, workers=1):
        others = (s for s in summaries if not (s["estimator"] == "hold" and s["quantizer"]))
        assert {(s["estimator"] == "hold", s["delay"]["wait_s"]) for s in others} == {
            *waits.items()
        }


def test_a_study_has_used_all_of_a_log_if_any_of_its_runs_has(blueprint):
    Path("loss.csv").write_text("lost\n" + "1\n" * 5 + "0\n" * 95)
    replayed = blueprint("pid", {"channel": {"kind": "trace", "file": "loss.csv"}})
    (use,) = trace_use(replayed, np.array([10.0, 100.0]))
    assert (use.packets_used, use.worst_burst_used) == (100, 5)
