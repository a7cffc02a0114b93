import math
from itertools import product

import komm
import numpy as np
import pytest

import treeloop
from treeloop import ToeplitzCode, theory

E_ZETA = [9.0977, 7.5145, 6.3313, 5.3223, 4.3223, 3.3223, 2.3223, 1.3223, 0.4887]
E_RANDOM = [8.3223, 7.3223, 6.3223, 5.3223, 4.3223, 3.3223, 2.3223, 1.3223, 0.4887]
NEEDS = {
    ("cart-stick", "hypercuboid"): (2.9176, 4.1045),
    ("cart-stick", "ellipsoid"): (3.9271, 1.6125),
    ("three-state", "hypercuboid"): (1.4594, 2.2944),
    ("three-state", "ellipsoid"): (2.4042, 2.0),
}


def test_exponents_are_the_reference_values():
    rates, channel = np.arange(1, 10) / 15, theory.bec(0.3)
    np.testing.assert_allclose([15 * channel.anytime_exponent(r) for r in rates], E_ZETA, atol=1e-4)
    np.testing.assert_allclose(
        [15 * channel.random_coding_exponent(r) for r in rates], E_RANDOM, atol=1e-4
    )


@pytest.mark.parametrize(("name", "estimator"), NEEDS)
@pytest.mark.slow
def test_what_the_filters_need_is_the_reference_by_all_three_ways(name, estimator):
    plant = treeloop.load(name).plant
    judged = treeloop.design(name, {"controller.estimator": estimator}).chosen
    for need in (
        theory.requirement(plant.A, None, estimator),
        theory.requirement(plant.A, plant.C, estimator),
    ):
        assert (need.bits, need.exponent) == pytest.approx(NEEDS[name, estimator], abs=1e-4)
    assert (judged.min_bits, judged.required_exponent) == pytest.approx(
        NEEDS[name, estimator], abs=1e-4
    )


def test_for_a_block_triangular_plant_the_bits_are_the_papers_sum_over_chains():
    A = [[1.5, 1, 0, 0], [-0.9, 0, 0, 0], [0.3, 0, 2.5, 1], [0.7, 0, 0.5, 0]]
    C = [[1, 0, 0, 0], [0, 0, 1, 0]]
    theta = math.sqrt(4 / 3)
    assert theory.requirement(A, C).bits == pytest.approx(math.log2(2.4 * 3), abs=1e-4)
    A[2][0] = A[3][0] = 0  # or the second output alone would show everything, on fewer bits
    both = 2 * (1.5 + 0.9 * theta) * 2 * (2.5 + 0.5 * theta)
    assert theory.requirement(A, C, "ellipsoid").bits == pytest.approx(math.log2(both), abs=1e-4)


def transitions(channel):
    p, symbols = channel.p, 2**channel.packet_bits
    if channel.kind == "flip":
        return np.array([[1 - p, p], [p, 1 - p]])
    return np.column_stack([(1 - p) * np.eye(symbols), np.full(symbols, p)])


@pytest.mark.parametrize(
    "channel", [theory.bec(0.15), theory.bsc(0.05), theory.packet_erasures(0.2, 3)]
)
def test_closed_forms_agree_with_komm_and_with_gallagers_definition(channel):
    W, bits, rhos = transitions(channel), channel.packet_bits, np.linspace(0, 1, 2001)
    assert channel.capacity == pytest.approx(
        komm.DiscreteMemorylessChannel(W).capacity() / bits, abs=1e-5
    )
    assert channel.bhattacharyya == pytest.approx(np.sqrt(W[0] * W[1]).sum())
    gallager = (
        np.array([-np.log2(((W ** (1 / (1 + r))).mean(axis=0) ** (1 + r)).sum()) for r in rhos])
        / bits
    )
    for rate in np.linspace(0.01, 0.99, 25):
        assert channel.random_coding_exponent(rate) == pytest.approx(
            (gallager - rhos * rate).max(), abs=1e-6
        )
        # Gallager's expurgated exponent, by brute force.
        rho, same = np.geomspace(1, 1e3, 4000), 2.0**-bits
        expurgated = (
            -rho * np.log2(same + (1 - same) * channel.bhattacharyya ** (1 / rho)) / bits
            - rho * rate
        ).max()
        assert channel.anytime_exponent(rate) == pytest.approx(
            max(expurgated, channel.random_coding_exponent(rate)), abs=1e-4
        )


def test_the_union_bound_gives_less_and_ends_at_the_cutoff_rate():
    channel = theory.bec(0.3)
    assert channel.union_bound_rate == pytest.approx(1 - math.log2(1.3))
    assert channel.union_bound_exponent(channel.union_bound_rate - 1e-9) == pytest.approx(
        0, abs=1e-6
    )
    assert channel.union_bound_exponent(0.5) == pytest.approx(
        0.110028 * math.log2((2**0.5 - 1) / 0.3), abs=1e-5
    )


@pytest.mark.parametrize("estimator", ["hypercuboid", "ellipsoid"])
def test_rare_encoding_approaches_the_limiting_case(estimator):
    A = np.diag([1.5, -1.2, 0.5])
    limit, rare = theory.limiting_requirement(A), theory.requirement(A, None, estimator, every=200)
    assert (limit.bits, limit.exponent) == pytest.approx((math.log2(1.8), 2 * math.log2(1.5)))
    assert (rare.bits, rare.exponent) == pytest.approx((limit.bits, limit.exponent), abs=0.01)


@pytest.mark.parametrize("moment", [1, 2, 4])
def test_regions_agree_with_a_search_over_rates_and_lie_within_those_with_feedback(moment):
    channel = theory.bec(0.2)
    rates = np.linspace(0, 0.8, 1601)
    exponents = np.array([channel.anytime_exponent(rate) for rate in rates]) / moment
    largest = theory.largest_log_mode(channel, moment)
    assert largest == pytest.approx(np.minimum(rates, exponents).max(), abs=1e-3)
    first = largest / 2
    second = np.minimum(rates - first, exponents)[exponents > first].max()
    assert theory.largest_second_mode(channel, first, moment) == pytest.approx(second, abs=1e-3)
    inner, outer = theory.feedback_second_mode(channel, first, moment)
    assert second < inner <= outer + 1e-9
    mode = 2 ** theory.feedback_log_mode(channel, moment)
    assert mode**moment * (0.2 + 0.8 * 2**-moment) == pytest.approx(1)
    assert theory.largest_second_mode(channel, largest * 1.01, moment) is None


@pytest.mark.parametrize("packet_bits", [1, 2])
def test_the_anytime_distance_is_that_of_the_null_space_of_h(packet_bits):
    code, n = ToeplitzCode(4, 2, seed=3, density=0.4), 4
    profile = theory.anytime_distance(code, 3, packet_bits)
    for d in (1, 2, 3):
        words = np.array(list(product((0, 1), repeat=n * d)))
        words = words[~(words @ code.parity_check(d).T % 2).any(axis=1) & words[:, :n].any(axis=1)]
        weights = words.reshape(len(words), -1, packet_bits).any(axis=2).sum(axis=1)
        assert (
            profile.counts[d - 1].tolist()
            == np.bincount(weights, minlength=n * d // packet_bits + 1).tolist()
        )
        assert profile.minimum[d - 1] == weights.min()
