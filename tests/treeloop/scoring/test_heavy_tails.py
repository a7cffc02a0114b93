"""A mean's interval either covers as it says, or comes with a caution."""

import numpy as np
import pytest

import treeloop
from tests.support.words import cautions, figures
from treeloop.scoring.heavy_tails import tail_index
from treeloop.scoring.scores import Scores
from treeloop.scoring.summarize import summarize
from treeloop.simulation.batch import chunks_of, score_studies
from treeloop.simulation.engine import playable
from treeloop.wording.cautions import heavy_tail_caution


@pytest.mark.parametrize(
    ("overrides", "moment"),
    [
        ({"code.k": 5}, None),  # nβ = 4.32, against 4 log₂ ρ = 4
        ({"code.k": 7}, "variance"),
        ({"code.k": 8}, "mean"),
        ({"command.loss": 0.05}, None),  # 0.05 · 2⁴ < 1
        ({"command.loss": 0.07}, "variance"),
        ({"command.loss": 0.26}, "mean"),
        ({"plant.A": np.eye(3, k=1), "code.k": 12, "controller.gain": "lqr"}, None),
    ],
)
def test_theory_names_the_lowest_moment_that_is_not_finite(overrides, moment):
    summary = treeloop.simulate("three-state", overrides, steps=3, runs=2, workers=1).summary
    assert (summary["heavy_tail"], summary["heavy_tail_by"]) == (moment, moment and "theory")
    assert ("heavy tail" in dict(figures(summary))["Penalty (95%)"]) == bool(moment)
    assert any(f"no finite {moment}" in text for text in cautions(summary)) == bool(moment)


@pytest.mark.parametrize("size", [30, 200, 2000])
@pytest.mark.slow
def test_the_sample_tells_a_power_law_from_a_light_tail(size):
    """At size 200 the alarm's true rate is 0.914. It takes this many draws to tell from 0.9."""
    rng = np.random.default_rng(size)

    def alarms(draw):
        return np.mean([tail_index(10 + draw()) <= 2 for _ in range(10_000)])

    assert alarms(lambda: rng.normal(size=size)) < 0.03
    assert alarms(lambda: rng.gamma(8, size=size)) < 0.08
    assert alarms(lambda: rng.pareto(1.2, size=size)) > (0.9 if size > 30 else 0.55)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "heavy"), [(4, False), (7, True)])
def test_intervals_of_real_costs_cover_and_a_heavy_tail_has_no_upper_end(k, heavy):
    """The truth is taken from all the studies together, which flatters a heavy tail."""
    blueprint = playable(treeloop.load("three-state", {"code.k": k}, steps=100))
    scores = score_studies([chunks_of(blueprint, 20_000, 1, True)])[0]
    whole = summarize(blueprint, scores)
    parts = np.split(scores.table, 200)
    studies = [summarize(blueprint, Scores(part, scores.lag_counts)) for part in parts]

    def coverage(key):
        intervals = (getattr(each, f"{key}_interval") for each in studies)
        return np.mean([low <= getattr(whole, key) <= (high or np.inf) for low, high in intervals])

    cautioned = np.mean([bool(heavy_tail_caution(each)) for each in studies])

    def noticed_by_the_sample(runs):
        return np.mean([tail_index(costs) <= 2 for costs in scores["cost"].reshape(-1, runs)])

    assert coverage("penalty_median") > 0.9
    if heavy:
        assert (coverage("penalty") > 0.95, cautioned) == (True, 1)
        assert noticed_by_the_sample(1000) > 0.8
        # The estimate must clear its own standard error, lest light tails raise false alarms.
        # With 100 runs it does so in 74% of studies (of 1000), and 0.65 is three errors below.
        assert noticed_by_the_sample(100) > 0.65
    else:
        assert min(coverage("penalty"), coverage("cost")) > 0.9
        assert cautioned < 0.15
