from itertools import product

import numpy as np
import pytest

import treeloop
from tests.support.own_plants import own_plants
from tests.support.plants import random_plant
from treeloop.common.arrays import unpack_bits
from treeloop.common.planning.blueprint import resolve
from treeloop.controller.decoders.decoder import Arrival, Past
from treeloop.controller.receiver import build_receiver, filter_for
from treeloop.observer.encoder import Encoder
from treeloop.observer.quantizer import Quantizer

PENDULUM = own_plants()["cart and pendulum, 50 Hz"]
KALMAN = {"controller.estimator": "kalman"}


@pytest.mark.parametrize("seed", range(24))
def test_noise_that_does_its_worst_within_its_bounds_never_makes_an_escape(seed):
    """The adversary knows the observer, and aims every noise at one output at the last step."""
    built = resolve(treeloop.build(plant=random_plant(seed)[0], channel={"kind": "perfect"}))
    model, tracker, rng = built.model, built.tracker, np.random.default_rng(seed)
    assert built.unambiguous
    for last in (0, 1, 3, 12, 60):
        row, noises = tracker.C[rng.integers(len(tracker.C))], []
        for step in reversed(range(last)):
            pull = model.A @ tracker.update(step).gain
            v = np.zeros(model.outputs)
            v[list(tracker.sent)] = -np.sign(row @ pull)
            noises.insert(0, (np.sign(row) * model.process.bound, v * model.measurement.bound))
            row = row @ (model.A - pull @ tracker.C)
        x, u = model.x0 + np.sign(row) * model.initial.bound, np.zeros(model.inputs)
        quantizer = Quantizer(built.scheme)
        for step, (w, v) in enumerate([*noises, (0.0, model.measurement.bound)]):
            quantizer.quantize(model.C @ x + v, step, lambda _, u=u: u)
            assert not quantizer.escaped
            u = -built.gain @ x
            x = model.A @ x + model.B @ u + w


@pytest.mark.parametrize("estimator", ["kalman", "source-aided"])
@pytest.mark.parametrize(
    "channel",
    [
        {"kind": "bec", "p": 0.3},
        {"kind": "bsc", "p": 0.02},
        {"kind": "packet", "p": 0.1, "packet_bits": 5},
        {"kind": "gilbert-elliott", "p": 0.1, "burst": 2, "packet_bits": 3},
    ],
    ids=lambda channel: channel["kind"],
)
def test_the_cart_stick_stands_after_a_push_of_three_tenths_of_a_radian(channel, estimator):
    pushed = {"changes": [{"step": 20, "push": [0.3, 0, 0]}], "channel": channel}
    result = treeloop.simulate(
        "cart-stick-best", pushed | {"controller.estimator": estimator}, steps=120
    )
    assert result["escape"][20] == 1
    assert result["zoom"][-1] == 0
    assert result.summary["noise_bound_violations"] == 0
    assert np.median(np.abs(result.x[-40:, 0])) < 0.15


def test_the_same_push_overruns_the_papers_quantizer_and_the_run_says_when(cli):
    push = "changes=[{step=20,push=[0.3,0,0]}]"
    _, out, _ = cli("simulate", "cart-stick", "--set=channel.kind=perfect", f"--set={push}")
    assert "The quantizer was overrun at step 20" in out
    assert treeloop.simulate("cart-stick").summary["overrun_step"] is None


@pytest.mark.slow
def test_a_wide_start_is_forgotten():
    wide, narrow = (
        treeloop.simulate(treeloop.build(plant=PENDULUM | {"x0_bound": bound}), KALMAN, steps=1200)
        for bound in (1.0, 0.0)
    )
    assert wide.scenario.quantizer.bin_width == narrow.scenario.quantizer.bin_width
    assert wide["zoom"][0] > 3 * 64
    assert (wide.summary["escapes"], wide["zoom"][100:].max()) == (0, 0)
    late = [(result.x[600:] ** 2).sum() + (result.u[600:] ** 2).sum() for result in (wide, narrow)]
    assert late[0] < 1.1 * late[1]


@pytest.mark.slow
def test_noise_without_a_bound_escapes_now_and_then_and_loses_nothing():
    gaussian = {f"plant.{noise}_noise.kind": "gaussian" for noise in ("process", "measurement")}
    scenario = resolve(treeloop.load("three-state-best", gaussian | KALMAN)).scenario
    narrower = {"quantizer.bin_width": 0.6 * scenario.quantizer.bin_width[0]}
    summary = treeloop.simulate(scenario, narrower, steps=2000).summary
    assert summary["escapes"] > 10
    assert summary["noise_bound_violations"] == summary["runaways"] == 0
    assert summary["penalty"] < 2.5


@pytest.mark.parametrize("seed", [0, 2])
def test_the_lists_mean_is_the_posterior_over_all_paths(blueprint, seed):
    sizes = {"code.n": 8, "code.k": 4, "controller.list_size": 4096, "controller.list_floor": 0}
    built = blueprint(overrides=sizes | {"controller.estimator": "source-aided"}, seed=seed)
    kalman, rng, u = filter_for(built.scheme), np.random.default_rng(seed), np.zeros(3)
    sent, erased = [0, 0, 1], rng.random((3, 8)) < 0.7
    decoder, estimator = build_receiver(
        built.scheme, dict.fromkeys(range(3), u), Past(), kalman.initial()
    )
    encoder = Encoder(built.scheme.code.binary(), 100)
    for step, (symbol, row) in enumerate(zip(sent, erased, strict=True)):
        mask = int(row @ 2 ** np.arange(8))
        arrival = Arrival(step, 0, encoder.encode(symbol) & ~mask, mask)
        belief = estimator.estimate(decoder.advance(step, [arrival]))
    generator = built.scheme.code.binary().generator(3)[~erased.ravel()].astype(int)

    def seen(path):
        return (generator @ np.concatenate([unpack_bits(s, 4) for s in path]) % 2).tolist()

    weights, means = [], []
    for path in (path for path in product(range(16), repeat=3) if seen(path) == seen(sent)):
        state, weight = kalman.initial(), 1.0
        for step, symbol in enumerate(path):
            state = kalman.predict(state, u) if step else state
            y = kalman.zoom.place(symbol, state.mean[:1], step, int(state.size[0]))
            variance = kalman.tracker.update(step).innovation[0, 0]
            if state.size[0]:
                weight *= 0.1 if y is None else 1 / 15
            elif y is None:
                weight *= 1e-5
            else:
                density = np.exp(-((y[0] - state.mean[0]) ** 2) / (2 * variance)) / np.sqrt(
                    2 * np.pi * variance
                )
                weight *= max(density * built.lattice.bin_width[0], 1e-7 / 16)
            state = kalman.correct(state, symbol)
        weights.append(weight)
        means.append(state.mean)
    assert decoder.lag > 0
    np.testing.assert_allclose(belief.mean, np.average(means, 0, weights), atol=2e-3)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"controller.estimator": "hypercuboid"},
        {"channel.header": "lost", "channel.delay": 3, "command.delay": 2, "plant.input_delay": 1},
        {"channel.kind": "packet", "code.field": 256, "feedback.max_memory": 100},
        {"channel.kind": "bsc", "code.n": 20, "code.k": 6},
        {"feedback.period": 0},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_decoder_that_an_outage_left_behind_starts_afresh(more):
    scenario = treeloop.build(
        plant={"A": 0.5, "B": 1, "C": 1}, code={"n": 64, "k": 16}, channel={"outages": [[20, 600]]}
    )
    result = treeloop.simulate(scenario, more, steps=700)
    summary = result.summary
    assert (summary["verdict"], summary["runaways"], summary["overruns"]) == ("completed", 0, 0)
    assert summary["fresh_starts"] >= 1
    assert np.median(result.lag[-50:]) <= result.scenario.channel.delay
    assert summary["penalty"] < 1.05 * summary["floor"]


def test_a_fresh_start_regains_an_unstable_plant_that_has_drifted_far_beyond_the_span():
    scenario = treeloop.build(
        plant={"A": 1.05, "B": 1, "C": 1},
        channel={"outages": [[20, 150]]},
        feedback={"max_memory": 70},
    )
    result = treeloop.simulate(scenario, KALMAN, steps=300)
    assert (result.summary["runaways"], result.summary["came_back"]) == (1, 1)
    assert result.summary["fresh_starts"] == 1
    assert np.abs(result.x[-50:]).max() < 10
