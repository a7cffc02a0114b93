"""The exponents of links with memory, against enumeration."""

import math
from itertools import product

import numpy as np
import pytest

import treeloop
from treeloop.common.links.directions import Links


def link_of(n, **channel):
    return Links.of(treeloop.load("three-state", {"channel": channel}), n).forward


def test_a_chain_without_memory_has_the_exponents_of_independent_losses():
    chain = link_of(16, kind="gilbert-elliott", good_to_bad=0.2, bad_to_good=0.8, packet_bits=4)
    packets = treeloop.theory.packet_erasures(0.2, 4)
    assert chain.silence == pytest.approx(-4 * math.log2(0.2))
    for k in range(1, 16):
        expected = 16 * packets.random_coding_exponent(k / 16)
        assert chain.tree_exponent(k) == pytest.approx(expected, abs=1e-5)


def test_the_chains_exponent_is_the_decay_of_a_sum_over_all_its_paths():
    moves, losses, sizes = np.array([[0.6, 0.4], [0.5, 0.5]]), [0.1, 0.9], [3, 2]

    def expectation(steps):
        total = 0.0
        for path in product((0, 1), repeat=2 * steps):
            chances = (moves[a, b] for a, b in zip((0, *path), path, strict=False))
            gains = (
                losses[s] + (1 - losses[s]) * 2 ** (-0.7 * sizes[i % 2]) for i, s in enumerate(path)
            )
            total += math.prod(chances) * math.prod(gains)
        return total

    rates = {"good_to_bad": 0.4, "bad_to_good": 0.5, "loss_good": 0.1, "loss_bad": 0.9}
    link = link_of(5, kind="gilbert-elliott", packet_bits=3, **rates)
    assert link.gallager(0.7) == pytest.approx(math.log2(expectation(4) / expectation(5)), abs=1e-5)


def test_thousands_of_packets_a_step_do_not_underflow():
    assert link_of(4096, kind="bec", p=0.01).silence == pytest.approx(4096 * math.log2(100))
