from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeloop
from treeloop.common.arrays import pack_bits, unpack_bits
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.controller.decoders.decoder import Arrival
from treeloop.controller.decoders.paths import Paths
from treeloop.controller.decoders.search import TreeSearch
from treeloop.observer.encoder import Encoder


@given(st.integers(3, 8), st.integers(1, 2), st.integers(0, 2**32), st.floats(0.02, 0.3))
def test_with_an_ample_list_it_finds_a_maximum_likelihood_path(n, k, seed, p):
    steps, rng, code = 5, np.random.default_rng(seed), ToeplitzCode(n, k, seed)
    sources = np.array(list(product((0, 1), repeat=steps * k)))
    codebook = sources @ code.generator(steps).T % 2
    received = (codebook[rng.integers(len(codebook))] ^ (rng.random(steps * n) < p)).astype(
        np.uint8
    )
    search = TreeSearch(code, 100, p, list_size=len(codebook), budget=2)
    for step in range(steps):
        seen = received[: (step + 1) * n]
        search.advance(step, [Arrival(step, 0, pack_bits(seen[-n:]), 0)])
        path = np.concatenate([unpack_bits(search.symbols[s], k) for s in range(step + 1)])
        ours = (code.generator(step + 1).astype(int) @ path % 2 != seen).sum()
        assert ours == (codebook[:, : len(seen)] != seen).sum(axis=1).min()


class Link:
    """An encoder and a search, with a way to make one step look like another symbol."""

    def __init__(self, list_size, budget=2**20):
        self.code = ToeplitzCode(15, 5, seed=4)
        self.encoder = Encoder(self.code, 1000)
        self.search = TreeSearch(self.code, 1000, 0.02, list_size, budget)
        self.sent, self.rng = [], np.random.default_rng(0)

    def step(self, disguise=0, lost=False):
        self.sent.append(int(self.rng.integers(32)))
        step, bits = len(self.sent) - 1, self.encoder.encode(self.sent[-1])
        arrival = Arrival(step, self.encoder.base, bits ^ self.code.encode(disguise, 1), 0)
        return self.search.advance(step, [] if lost else [arrival])

    def is_right(self):
        return [self.search.symbols.get(step) for step in range(len(self.sent))] == self.sent


def test_a_wrong_decision_is_not_truncated_and_is_later_mended(monkeypatch):
    monkeypatch.setattr("treeloop.controller.decoders.search._ACK_MARGIN_STEPS", 0)
    link = Link(list_size=256)
    for _ in range(5):
        link.step()
    link.step(disguise=0b101)
    assert link.search.symbols[5] == link.sent[5] ^ 0b101
    assert not link.encoder.acknowledge(*link.search.acknowledge())
    assert link.encoder.base == 0

    assert min(link.step() for _ in range(5)) == 5, "the estimator is told where to replay from"
    assert link.is_right()
    assert link.encoder.acknowledge(*link.search.acknowledge())
    link.step()
    assert link.search.past.end == link.encoder.base == 11


def test_it_finds_the_true_path_again_after_dropping_it():
    link = Link(list_size=1)
    link.step()
    link.step(disguise=0b11)
    assert not link.is_right()
    for _ in range(10):
        link.step()
    assert link.is_right()
    assert link.search.paths_lost == link.search.paths_regained > 0


def test_work_per_step_stays_within_the_budget(monkeypatch):
    link, branches = Link(list_size=2, budget=1024), []
    grow = Paths.grow

    def counting(paths, k, symbols, *rest):
        branches[-1] += len(paths) * symbols.shape[1]
        return grow(paths, k, symbols, *rest)

    monkeypatch.setattr(Paths, "grow", counting)
    for step in range(40):
        branches.append(0)
        link.step(disguise=7 * (step in (20, 21)))
    assert 2 * 32 < max(branches) <= 1024 + 1024 // 2


def test_it_gives_up_with_a_cause_when_no_budget_is_left():
    link = Link(list_size=1, budget=2)
    for step in range(80):
        link.step(disguise=3 * (step == 1))
    assert "lost the path" in link.search.gave_up
    assert (link.search.paths_lost, link.search.paths_regained) == (1, 0)


def test_it_bridges_an_outage_that_no_list_could_span():
    link = Link(list_size=64)
    for step in range(30):
        link.step(lost=5 <= step < 12)
    assert link.is_right()


@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid", "kalman", "source-aided"])
@pytest.mark.slow
def test_the_loop_holds_through_flips_jitter_and_an_outage(estimator):
    link = {"kind": "bsc", "p": 0.03, "jitter": 1, "duplicate": 0.2, "outages": [[100, 5]]}
    result = treeloop.simulate(
        "three-state-bsc", {"channel": link, "controller.estimator": estimator}, steps=400
    )
    assert result.summary["verdict"] == "completed"
    assert result.lag[100:112].max() >= 5
    assert np.median(np.abs(result.x[200:])) < 5
    assert result.encoder_memory[200:].max() < 40


@pytest.mark.slow
def test_the_recorded_lag_reaches_back_to_the_oldest_wrong_symbol():
    result = treeloop.simulate("three-state-bsc", {"channel.p": 0.07}, steps=1000)
    assert result["outside_set"].sum() > 5
    assert not result["outside_set"][result.lag == 0].any()


def test_many_source_bits_and_two_outputs_work_on_flips():
    overrides = {"channel": {"kind": "bsc", "p": 0.02}, "code.n": 40, "code.k": 14}
    summary = treeloop.simulate("batch-reactor", overrides, steps=300).summary
    assert summary["cost_ratio"] < 1.1
