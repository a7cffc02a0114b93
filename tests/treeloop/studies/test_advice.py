"""Advice has been tried: what `design` and `compare` say is borne out by runs on other seeds."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.proofs import verdict_of
from tests.support.tried_advice import FAULTS, finding
from treeloop.studies.design.short_answer import short_answer
from treeloop.studies.design.verdicts import Guarantee

QUIET = {"kind": "uniform", "bound": 0.002}
NOISE = {"process_noise": QUIET, "measurement_noise": QUIET, "dt": 0.1, "continuous": False}
SLOW = {"A": "[1.15 0.2; 0 0.8]", "B": [0, 1], "C": [1, 0]} | NOISE
FAST = {"A": 1.9, "B": 1, "C": 1} | NOISE
PACKETS = {"kind": "packet", "p": 0.1}
EVERY_OTHER = {"kind": "packet", "p": 0.01, "outages": [[t, 2] for t in range(8, 600, 4)]}
JARGON = ("nβ", "exponent", "parity", "capacity", "quantizer", "source prior", "bins")


def saved(name="case.toml", **tables):
    treeloop.save(treeloop.build(**tables), name)
    return name


def fresh(scenario, overrides=None, runs=100):
    return treeloop.simulate(scenario, overrides, seed=777, runs=runs, workers=1).summary


def flowing(text):
    return " ".join(text.split())


def bursty_log(packets, burst_at):
    lost = np.random.default_rng(0).random(packets) < 0.03
    lost[burst_at : burst_at + 9] = True
    Path("log.csv").write_text("\n".join(["lost", *map(str, lost.astype(int))]))
    return {"kind": "trace", "file": "log.csv"}


def test_the_plan_keeps_up_with_outages_in_quick_succession(blueprint):
    scenario = treeloop.build(plant=SLOW, channel=EVERY_OTHER, steps=600)
    summary = fresh(scenario, runs=20)
    assert summary["diverged"] == 0 and summary["penalty"] < 1.15 * summary["floor"]
    assert 2 * summary["k"] < summary["n"], "half of the packets must carry all of the bits"
    assert verdict_of(blueprint(scenario, {"code.n": 7, "code.k": 5})).verdict == "not guaranteed"


@pytest.mark.slow
def test_no_shorter_code_than_the_own_is_advised_where_bits_flip(full_effort):
    """A code of 7 bits wins on 10,000 steps, and costs 25 times as much over 25,000 others."""
    found = finding(1014)
    assert found.holding and not found.is_dearer


@pytest.mark.slow
def test_runs_that_the_kernel_gives_up_get_only_the_engines_effort(full_effort):
    """With so short a memory the decoder starts afresh in most runs, which the kernel cannot."""
    tables = {"channel": {"kind": "packet", "p": 0.3}, "code": {"n": 9, "k": 6}}
    scenario = treeloop.build(
        plant=SLOW | {"A": "[0.9 0.2; 0 0.8]"}, feedback={"max_memory": 8}, **tables
    )
    own = treeloop.design(scenario, workers=1).summary
    assert own.holds and own.fresh_starts and 10_000 <= own.steps_run <= 50_000


def test_a_guarantee_counts_the_steps_that_a_push_blinds(blueprint):
    changes = [{"step": 20, "push": [8]}]
    tables = {"plant": FAST | {"state_limit": 100}, "channel": {"kind": "perfect"}}
    scenario, stepwise = treeloop.build(**tables, changes=changes), {"quantizer.widening": 192}
    assert verdict_of(blueprint(scenario)).verdict == "guaranteed"
    assert fresh(scenario)["diverged"] == 0
    assert "a push can take the plant beyond" in verdict_of(blueprint(scenario, stepwise)).reason
    assert fresh(scenario, stepwise)["diverged"] == 100


def test_a_guarantee_that_the_runs_contradict_is_withdrawn(monkeypatch, cli):
    monkeypatch.setattr(Guarantee, "doubt", None)
    case = saved(plant=FAST | {"state_limit": 0.02}, channel=PACKETS, steps=50)
    design = treeloop.design(case)
    assert (design.verdict, design.stabilizable, design.worst_p) == ("not guaranteed", False, None)
    assert design.simulated_diverged > 0 and "withdrawn" in design.chosen.reason
    assert "please report this bug" in flowing(cli("design", case)[1])


@pytest.mark.slow
def test_a_cheap_scheme_that_a_push_can_destroy_is_not_recommended():
    changes = [{"step": 40, "push": [2.2]}]
    scenario = treeloop.build(plant=FAST, channel=PACKETS, code={"n": 10}, changes=changes)
    design = treeloop.design(scenario)
    lost = {each.scenario.code.kind: fresh(each.scenario)["diverged"] for each in design.candidates}
    assert lost["uncoded"] > 2
    assert fresh(design.recommendation)["diverged"] == 0


@pytest.mark.slow
def test_the_figures_are_those_of_simulate_on_the_same_draws_for_each_scheme():
    scenario = treeloop.build(plant=SLOW, channel=PACKETS, changes=[{"step": 30, "push": [1, 0]}])
    design = treeloop.design(scenario, runs=20)
    answer = design.to_dict()
    schemes = [answer["recommendation"], *answer["alternatives"]]
    assert {"tree", "uncoded", "plain"} == {each["code"] for each in schemes}
    assert {each["simulated_runs"] for each in schemes} == {20}
    assert np.ptp([each["simulated_floor"] for each in schemes]) < 1e-9
    treeloop.save(design.recommendation, "best.toml")
    for source, figures in ((scenario, answer), ("best.toml", schemes[0])):
        again = treeloop.simulate(source, runs=design.simulated_runs, workers=1)
        assert again.penalty == pytest.approx(figures["simulated_penalty"], rel=1e-6)
    assert design.simulated_penalty > 1.2 * design.predicted_penalty, "which knows of no push"


def test_floats_are_advised_where_they_fit_and_arrive_whole(cli):
    advice = "send the estimate as floats; a code buys nothing here: 8 bytes"
    assert advice in flowing(cli("design", saved(plant=SLOW, channel=PACKETS))[1])
    for scarce in ({"channel": PACKETS, "code": {"n": 12}}, {"channel": {"kind": "bec", "p": 0.2}}):
        assert treeloop.design(treeloop.build(plant=SLOW, **scarce)).recommendation.code.n < 32


GAPS = {"outages": [[30, 25]]}


@pytest.mark.parametrize(
    ("tables", "cause", "words"),
    [
        ({"plant": FAST, "controller": {"pid": {"kp": 0.1}}}, "law", "Fails on a perfect link"),
        (
            {"plant": SLOW | {"input_limit": 0.004}, "channel": {"kind": "packet", "p": 0.25}},
            "input limit",
            "twice the range",
        ),
        (
            {"plant": FAST, "channel": {"kind": "bec", "p": 0.6}, "code": {"n": 3}},
            "bits",
            "Too few bits",
        ),
        (
            {"plant": FAST | {"A": 1.3}, "command": {"loss": 0.2, "burst": 2}}
            | {"controller": {"horizon": 0, "R": 100}, "channel": {"kind": "perfect"}},
            "horizon",
            "controller.horizon =",
        ),
        ({"plant": SLOW, "command": {"jitter": 6}}, "fallback", 'controller.fallback = "zero"'),
        ({"plant": FAST, "command": {"jitter": 2}}, "jitter", "exactly 2 steps late"),
        ({"plant": FAST, "command": {"jitter_s": 0.195}}, "jitter", "exactly 2 steps late"),
        ({"plant": FAST | {"state_limit": 2}, "code": {"every": 5}}, "every", "at every step"),
        ({"plant": SLOW, "controller": {"estimator": "hypercuboid"}}, "scheme", "Another does"),
        ({"plant": SLOW, "channel": {"kind": "perfect", "delay": 3}}, "delay", "link's delay"),
        ({"plant": FAST | {"state_limit": 9}, "channel": PACKETS | GAPS}, "link", "clearly helped"),
    ],
    ids=lambda each: each if isinstance(each, str) and " " not in each else "",
)
@pytest.mark.slow
def test_the_first_thing_that_would_help_is_named_and_does_help(cli, tables, cause, words):
    case = saved(**{"channel": PACKETS, "steps": 100} | tables)
    answer, text = json.loads(cli("design", case, "--json")[1]), cli("design", case)[1]
    assert (answer["limited_by"], words in flowing(text)) == (cause, True), text
    assert len(text.splitlines()) <= 15, text
    if answer["remedy"]:
        helped = fresh(treeloop.design(case, answer["remedy"]).recommendation)
        assert helped["diverged"] == 0 and helped["penalty"] < 1.5 * helped["floor"]


def test_a_code_that_is_only_the_least_bad_is_shown_beside_floats():
    channel = {"kind": "bec", "p": 0.3, "outages": [[50, 100]]}
    scenario = treeloop.build(plant=SLOW | {"state_limit": 1}, channel=channel, code={"n": 16})
    answer = treeloop.design(scenario, runs=5, workers=1)
    floats = next(each for each in answer.candidates if each.scenario.code.kind == "plain")
    assert floats is not answer.candidates[0]
    text = " ".join(line.strip() for row in short_answer(answer, "") for line in row)
    lost, estimator = floats.simulated["diverged"], floats.scenario.controller.estimator
    assert f'runs, and floats with "{estimator}" in {lost} of 5 runs.' in text


def test_an_assumed_noise_is_named_even_if_the_loop_bears_it(cli):
    text = cli("design", saved(plant={"A": 1.1, "B": 1, "C": 1}))[1]
    assert "Assumed to be 1: plant.process_noise and plant.measurement_noise" in flowing(text)


@pytest.mark.parametrize("name", ["template", "pid", "three-state-trace", "load-step", "two-way"])
@pytest.mark.slow
def test_the_answer_has_a_few_plain_lines_and_ends_with_a_command_that_runs(cli, name):
    code, text, errors = cli("design", name)
    *lines, last = text.splitlines()
    assert (code, len((text + errors).splitlines()) <= 15) == (0, True)
    assert max(map(len, lines)) <= 80 and [word for word in JARGON if word in text] == []
    assert re.search(
        r"Simulated penalty .* floor .* bytes?\b.* runs of [\d,]+ steps", flowing(text)
    )
    _, program, *arguments = shlex.split(last)
    assert (program, cli(*arguments)[0]) == ("treeloop", 0)


@pytest.mark.slow
def test_a_log_is_gone_through_whole_however_short_the_scenario(cli):
    case = saved(plant=SLOW, channel=bursty_log(1900, 1800), steps=50)
    design = treeloop.design(case)
    assert (design.verdict, design.simulated["steps"]) == ("not guaranteed", 1900)
    assert design.chosen.reason.startswith("survived all of this log")
    assert "It survived all of this log" in flowing(cli("design", case)[1])
    assert treeloop.design(case, {"plant.state_limit": 0.03}).simulated_diverged > 0


@pytest.mark.slow
def test_a_log_that_is_too_long_is_cut_around_its_worst_burst_and_not_called_survived(
    cli, monkeypatch
):
    monkeypatch.setattr("treeloop.studies.choice.trial.MOST_STEPS", 100)
    case = saved(plant=SLOW, channel=bursty_log(1900, 1800), steps=50)
    (use,) = treeloop.design(case).simulated["traces"]
    assert use["worst_burst_used"] == use["worst_burst"] >= 9
    text = flowing(cli("design", case)[1])
    assert "all of this log" not in text and "the long run takes 1,900 steps" in text


def test_runs_reach_a_late_change_whatever_length_the_scenario_sets():
    tables = {"plant": SLOW | {"state_limit": 1}, "changes": [{"step": 1450, "push": [5, 0]}]}
    assert treeloop.design(saved(**tables, steps=40), runs=1).simulated_diverged == 1


def test_the_steps_tried_are_those_that_were_run_before_the_plant_fell(cli):
    case = saved(
        plant=FAST | {"state_limit": 1}, channel=PACKETS | {"outages": [[5, 90]]}, steps=90
    )
    design, text = treeloop.design(case, runs=1), cli("design", case, "--runs=1")[1]
    assert 5 < design.steps_tried / len(design.candidates) < 25
    assert "1 run of 1,095 steps" in flowing(text) and "cut short" not in flowing(text)


@pytest.mark.slow
def test_a_searched_code_has_been_tried_too():
    design = treeloop.design("three-state", search=5, runs=20, workers=1)
    again = treeloop.simulate(design.recommendation, runs=20, workers=1)
    assert design.recommendation.code.seed == design.search["code_seed"]
    assert design.candidates[0].simulated["penalty"] == pytest.approx(again.penalty, rel=1e-6)


@pytest.mark.slow
def test_compare_does_not_crown_a_baseline_whose_losses_its_few_runs_have_missed(cli):
    changes = [{"step": 40, "push": [2.2]}]
    link = PACKETS | {
        "p": 0.2
    }  # three losses at the push overrun the widest span: 0.8% of the runs
    case = saved(plant=FAST, channel=link, code={"n": 10}, changes=changes)
    found = {each["scheme"]: each for each in treeloop.compare(case, runs=3, workers=1)}
    assert (found["uncoded"]["diverged"], found["uncoded"]["best"]) == (0, False)
    assert "The tree code is safer" in flowing(cli("compare", case, "--runs=3", "--workers=1")[1])


def test_few_spare_bits_shorten_the_outage_that_a_loop_holds_through():
    tables = {"plant": SLOW | {"state_limit": 1e3}, "channel": {"kind": "packet", "p": 0.01}}
    tight, ample = (
        treeloop.design(treeloop.build(**tables, code={"n": n, "k": 8}), runs=5).outage
        for n in (9, 40)
    )
    assert 0 < 3 * tight.largest < ample.largest


@pytest.mark.parametrize("body", ["return -1.9 * estimate", "raise ValueError('no table')"])
def test_a_law_of_ones_own_is_simulated_and_its_failure_is_reported(cli, body):
    Path("law.py").write_text(
        f"class Law:\n    def control(self, estimate, step):\n        {body}\n"
    )
    case = saved(
        plant=FAST, channel={"kind": "bec", "p": 0.1}, controller={"class": "law.py:Law"}, steps=30
    )
    code, text, _ = cli("design", case, "--runs=2")
    assert code == 0
    assert ("no table" if "raise" in body else "Holds") in flowing(text)


@pytest.mark.slow
def test_the_figures_do_not_depend_on_the_installation_or_the_workers(tmp_path, full_effort):
    command = [sys.executable, "-m", "treeloop", "design", "pid", "--json", "--workers=2"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    used = treeloop.design("pid", workers=1)
    assert json.loads(done.stdout) == json.loads(json.dumps(used.to_dict()))
    for candidate in (used.own, used.candidates[0]):
        assert candidate.summary.steps_run >= 10**6


@pytest.mark.slow
def test_compare_sizes_the_baselines_for_a_push_that_comes_late():
    changes = [{"step": 150, "push": [1, 0]}]
    scenario = treeloop.build(plant=SLOW, channel=PACKETS, code={"n": 32}, changes=changes)
    found = {each["scheme"]: each for each in treeloop.compare(scenario, runs=40, workers=1)}
    assert (found["plain"]["best"], found["plain"]["steps"]) == (True, 1150)
    assert found["uncoded"]["penalty"] < 1.05 * found["uncoded"]["floor"]
    assert found["kalman"]["beaten"]


@pytest.mark.slow
def test_compare_is_not_blinded_by_a_set_point_and_suggests_only_its_own_options(cli):
    changes = [{"step": 9, "setpoint": [400, -300]}]
    case = saved(plant=SLOW, channel=bursty_log(900, 800), code={"n": 12}, changes=changes)
    text = flowing(cli("compare", case, "--runs=20", "--steps=60", "--workers=1", "--out=c")[1])
    assert "regulation penalties" in text and "`--steps 900` runs all" in text
    found = json.loads(Path("c/summary.json").read_text())["schemes"]
    paper = next(each for each in found if each["scheme"] == "hypercuboid")
    assert paper["over_best"] < 1.001 and paper["regulation_over_best"] > 1.1


def test_a_cost_that_rounding_spoils_is_not_taken_for_too_few_bits(blueprint):
    plant = {
        "A": "[0 1 0 0; 0 -0.2 2.7 0; 0 0 0 1; 0 -0.45 31 0]",
        "B": [0, 1.8, 0, 4.5],
        "C": "[1 0 0 0; 0 0 1 0; 0 0 0 1]",
        "process_noise": {"std": [1e-4, 2e-3, 1e-4, 5e-3]},
        "measurement_noise": {"std": [0.001, 0.003, 0.01]},
    }
    tables = {
        "channel": {"kind": "packet", "delay_s": 0.005},
        "controller": {"estimator": "hypercuboid"},
    }
    scenario = treeloop.build(plant=plant | {"continuous": True, "dt": 0.01}, **tables)
    assert [blueprint(scenario, {"code.n": n}).n for n in (9, 13, 20)] == [9, 13, 20]


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(6), range(20, 26)], ids=str)
def test_advice_holds_on_random_scenarios(seeds, full_effort):
    """Some seeds of `benchmarks/verdicts.py`."""
    found = list(filter(None, map(finding, seeds)))
    assert sum(each.holding for each in found) >= 5
    assert [each for each in found if any(getattr(each, fault) for fault in FAULTS)] == []
