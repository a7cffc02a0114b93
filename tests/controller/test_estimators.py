import os
from itertools import product

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import treeloop
from tests.support.plants import random_plant
from treeloop.common.arrays import unpack_bits
from treeloop.common.planning.blueprint import resolve
from treeloop.controller.decoders.decoder import Arrival, Past
from treeloop.controller.filters.ellipsoid import cover_slab
from treeloop.controller.filters.kalman import Kalman
from treeloop.controller.receiver import build_receiver
from treeloop.observer.encoder import Encoder

PLANTS = int(os.environ.get("TREELOOP_TEST_PLANTS", "200"))
MODULO = {"quantizer.kind": "modulo"}
AIDED = {"controller.estimator": "source-aided", "controller.gain": "lqr"}
late_commands = st.dictionaries(st.integers(0, 59), st.integers(-1, 9), max_size=25)


@given(
    st.sampled_from(["three-state", "cart-stick", "batch-reactor"]),
    st.integers(0, 2**32),
    late_commands,
)
@pytest.mark.slow
def test_the_state_is_always_inside_the_hypercuboid_also_when_commands_come_late(name, seed, late):
    overrides = {
        "controller.estimator": "hypercuboid",
        "channel.p": 0.45,
        "clock.late": list(late.items()),
    }
    result = treeloop.simulate(name, overrides, steps=60, seed=seed)
    assert not result["outside_set"].any()
    assert (np.abs(result.x - result.xhat) <= result["bound"] * (1 + 1e-6) + 1e-9).all()
    assert set(np.flatnonzero(result["missed"])) == {
        s for s, age in late.items() if age and s < len(result.x)
    }


@pytest.mark.slow
def test_both_filters_contain_the_state_of_random_plants():
    refused, kinds, lagging = [], set(), 0
    for seed in range(PLANTS):
        plant, its_kinds = random_plant(seed)
        try:
            boxed = {
                "channel": {"kind": "bec", "p": 0.4},
                "controller": {"estimator": "hypercuboid"},
            }
            scenario = resolve(treeloop.build(plant=plant, seed=seed, **boxed)).scenario
        except treeloop.InputError as error:
            refused.append(str(error))
            continue
        kinds |= its_kinds
        for estimator in ("hypercuboid", "ellipsoid"):
            summary = treeloop.simulate(
                scenario, {"controller.estimator": estimator}, steps=60
            ).summary
            assert (summary["containment_checked"], summary["containment_violations"]) == (60, 0), (
                seed
            )
            lagging += sum(summary["lag_counts"][1:])
    print(f"{len(refused)} refused: {refused}")
    assert all("ill-conditioned" in reason for reason in refused)
    assert len(refused) <= PLANTS // 40
    assert len(kinds) == 5
    assert lagging > 5 * PLANTS


@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid", "kalman"])
def test_a_plant_that_leaves_its_noise_bounds_is_caught(tmp_path, estimator):
    (tmp_path / "p.py").write_text("class P:\n    def advance(self, x, u): return 2 * x + u + 5\n")
    result = treeloop.simulate(
        "scalar", {"plant.class": "p.py:P", "controller.estimator": estimator} | MODULO, steps=20
    )
    assert result.summary["noise_bound_violations"] == 19
    assert result.summary["containment_violations"] > 0


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize("slab", [(-0.2, 0.2), (-0.1, 0.6), (0.3, 2.0), (-0.9, -0.5), (-0.9, 0.95)])
def test_the_slab_update_has_the_volume_that_an_optimizer_finds(m, slab):
    along = np.linspace(max(-1, slab[0]), min(1, slab[1]), 401)

    def room(p):  # by symmetry: a centre on the axis, and two radii
        return 1 - (along - p[0]) ** 2 / np.exp(p[1]) - (1 - along**2) / np.exp(p[2])

    best = minimize(
        lambda p: p[1] + (m - 1) * p[2],
        [along.mean(), 1, 1],
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    stretch = np.random.default_rng(m).normal(size=(m, m))
    centre, shape = cover_slab(stretch @ stretch.T, np.linalg.inv(stretch)[0], *slab)
    back = np.linalg.inv(stretch)
    centre, shape = back @ centre, back @ shape @ back.T
    assert np.linalg.slogdet(shape)[1] == pytest.approx(best.fun, abs=1e-3)
    assert room([centre[0], *np.log(shape.diagonal()[:2])]).min() > -1e-9


def test_the_kalman_gain_settles_at_python_controls(blueprint):
    built = blueprint("batch-reactor")
    kalman, model = Kalman(built.scheme), built.model
    P = kalman.initial().matrix
    for _ in range(300):
        P = kalman.spread(kalman.correction(P).covariance)
    R = np.diag(model.measurement.variance + np.array(built.lattice.bin_width) ** 2 / 12)
    predictor, *_ = control.dlqe(model.A, np.eye(4), model.C, model.process_covariance, R)
    np.testing.assert_allclose(model.A @ kalman.correction(P).gain, predictor, atol=1e-8)


def feed(built, symbols, erased):
    """The estimate and the decoder after these steps, with no input."""
    inputs = dict.fromkeys(range(len(symbols)), np.zeros(built.model.inputs))
    decoder, estimator = build_receiver(
        built.scheme, inputs, Past(), Kalman(built.scheme).initial()
    )
    encoder = Encoder(built.scheme.code.binary(), 100)
    for step, (symbol, mask) in enumerate(zip(symbols, erased, strict=True)):
        bits = encoder.encode(symbol)
        belief = estimator.estimate(decoder.advance(step, [Arrival(step, 0, bits & ~mask, mask)]))
    return belief, decoder


def test_the_kalman_filter_uses_a_step_that_is_decoded_ahead(blueprint):
    built = blueprint(overrides={"controller.estimator": "kalman"} | MODULO)
    nothing, parity = 2**15 - 1, 2**15 - 2**5
    ahead, decoder = feed(built, [0, 1, 3], [0, nothing, parity])
    blind, _ = feed(built, [0, 1, 3], [0, nothing, nothing])
    y = 3.5 * built.lattice.bin_width[0]
    assert decoder.lag == 2
    assert abs(ahead.mean[0] - y) < abs(blind.mean[0] - y) / 4


@pytest.mark.parametrize("seed", range(6))
def test_the_source_aided_mean_is_the_posterior_over_all_paths(blueprint, seed):
    built = blueprint(
        overrides=AIDED | MODULO | {"code.n": 8, "code.k": 4, "controller.list_size": 4096},
        seed=seed,
    )
    rng, kalman, sent = np.random.default_rng(seed), Kalman(built.scheme), [0, 15, 1]
    erased = rng.random((3, 8)) < 0.7
    belief, decoder = feed(built, sent, [int(row @ 2 ** np.arange(8)) for row in erased])
    generator = built.scheme.code.binary().generator(3)[~erased.ravel()].astype(int)

    def seen(path):
        return (generator @ np.concatenate([unpack_bits(s, 4) for s in path]) % 2).tolist()

    weights, means = [], []
    for path in (path for path in product(range(16), repeat=3) if seen(path) == seen(sent)):
        state, weight = kalman.initial(), 1.0
        for step, symbol in enumerate(path):
            state = kalman.predict(state, np.zeros(3)) if step else state
            y = built.lattice.nearest(symbol, state.centre[:1])[0]
            weight *= np.exp(
                -((y - state.mean[0]) ** 2) / (2 * (state.matrix[0, 0] + kalman.variance[0]))
            )
            state = kalman.correct(state, symbol)
        weights.append(weight)
        means.append(state.mean)
    assert decoder.lag > 0
    np.testing.assert_allclose(belief.mean, np.average(means, 0, weights), atol=2e-3)


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("three-state", {"channel.p": 0.45}),
        ("three-state", {"channel.kind": "bsc", "channel.p": 0.07}),
        ("three-state", {"channel.p": 0.55, "code.n": 36, "code.k": 14}),
        ("three-state-bursty", {"channel.p": 0.4}),
        ("batch-reactor", {"channel.p": 0.5}),
    ],
)
@pytest.mark.slow
def test_the_source_prior_beats_the_same_bits_without_it(name, link):
    size = {"steps": 100, "runs": 20 if link.get("channel.kind") else 50, "workers": 1}
    aided, plain = (
        treeloop.simulate(name, AIDED | link | {"controller.estimator": each}, **size)
        for each in ("source-aided", "kalman")
    )
    assert aided.summary["perfect_link_cost"] == plain.summary["perfect_link_cost"]
    assert aided.summary["damaged_share"] == pytest.approx(plain.summary["damaged_share"], abs=0.01)
    assert np.median(aided.costs) < np.median(plain.costs)


@pytest.mark.slow
def test_a_short_list_loses_the_path_and_the_exact_decoder_brings_it_back():
    overrides = AIDED | {"channel.p": 0.5, "controller.list_size": 1}
    summary = treeloop.simulate("three-state", overrides, steps=1500).summary
    assert summary["verdict"] == "completed"
    assert summary["paths_lost"] == summary["paths_regained"] > 5


def test_a_scenario_that_names_no_estimator_gets_the_best_that_applies(blueprint):
    assert blueprint(overrides={"controller.estimator": None}).estimator == "source-aided"
    assert (
        blueprint(overrides={"controller.estimator": None, "code.n": 99, "code.k": 40}).estimator
        == "kalman"
    )


@pytest.mark.parametrize("kind", ["uncoded", "repetition", "block"])
@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid", "kalman", "source-aided"])
def test_on_a_perfect_link_every_baseline_does_as_well_as_the_tree_code(unrounded, kind, estimator):
    same = {"channel.kind": "perfect", "controller.estimator": estimator} | MODULO
    baseline = treeloop.simulate("three-state", same | {"code.kind": kind}, steps=40)
    np.testing.assert_allclose(
        baseline.x, treeloop.simulate("three-state", same, steps=40).x, atol=1e-3
    )
    assert baseline.summary["max_encoder_memory"] == 1


@pytest.mark.slow
def test_the_baselines_lose_steps_as_often_as_their_codes_must():
    stable = {"plant.A": 0.3, "code.n": 12, "code.k": 4, "controller.estimator": "kalman"}
    shares = {
        kind: np.mean(
            treeloop.simulate("scalar", stable | {"code.kind": kind}, steps=3000).lag == 0
        )
        for kind in ("uncoded", "repetition", "block")
    }
    assert shares["uncoded"] == pytest.approx(0.7**4, abs=0.03)
    assert shares["repetition"] == pytest.approx((1 - 0.3**3) ** 4, abs=0.02)
    assert shares["block"] > 0.98


@pytest.mark.parametrize("estimator", ["kalman", "source-aided"])
def test_an_unstable_mode_that_the_noise_misses_is_still_followed(estimator):
    plant = {
        "A": [[1.25, 0.75], [0.75, 1.25]],
        "B": np.eye(2),
        "C": [1, 0],
        "noise_matrix": [1, -1],
    }
    summary = treeloop.simulate(
        treeloop.build(plant=plant, controller={"estimator": estimator}), steps=600
    ).summary
    assert 0.9 < summary["cost_ratio"] < 1.5


def test_a_baseline_that_rarely_decodes_does_not_make_a_stable_plant_diverge():
    uncoded = {"plant.A": 0.9, "code.kind": "uncoded", "code.k": 12, "channel.p": 0.6}
    assert treeloop.simulate("scalar", uncoded, steps=1000).summary["verdict"] == "completed"


def test_a_k_whose_filter_overflows_is_passed_over_for_one_that_works():
    """With its fewest bits this plant is seen through one output alone, and barely."""
    scenario = treeloop.build(plant=random_plant(124)[0], channel={"kind": "bec", "p": 0.4})
    summary = treeloop.simulate(scenario, steps=200).summary
    assert np.count_nonzero(summary["bin_width"]) > 1
    assert summary["verdict"] == "completed"
