"""The continuous plant behind a sampled one."""

import numpy as np
import pytest
from scipy.linalg import companion, expm, logm

import treeloop
from treeloop.common.plant.handover import logarithm


@pytest.mark.parametrize("seed", range(30))
def test_the_logarithm_is_scipys_also_in_badly_chosen_units(seed):
    rng = np.random.default_rng(seed)
    states = rng.integers(1, 13)
    A = expm(rng.normal(size=(states, states)) * 10 ** rng.uniform(-4, 0) * 2 / states**0.5)
    units = 10 ** rng.uniform(-2, 2, states)
    found = logarithm(A * units[:, None] / units) / units[:, None] * units
    expected = logm(A).real
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize(
    "rate",
    [np.eye(32, k=1), np.diag([-25.0, 0, 4]) + np.eye(3, k=1), np.array([[0, 3.1], [-3.1, 0]])],
    ids=["integrators", "stiff", "near half a turn"],
)
def test_the_logarithm_undoes_sampling(rate):
    np.testing.assert_allclose(logarithm(expm(rate)), rate, atol=1e-7)


def test_a_transfer_function_with_poles_of_all_sizes_has_a_logarithm():
    A = companion(np.poly([1.1, 0.2, 0.01, 0.005, 0.001]))
    np.testing.assert_allclose(expm(logarithm(A)), A, atol=1e-8)


def test_a_delay_within_a_step_leaves_numpys_global_generator_alone():
    A = [[1.2, 0.31, 0], [0.2, 0.7, 0.1], [0.1, 0, 0.5]]
    plant = {"A": A, "B": [0, 1, 1], "C": [1, 0, 0], "dt": 0.1, "continuous": False}
    np.random.seed(1)
    treeloop.simulate(treeloop.build(plant=plant, channel={"delay_s": 0.03}), steps=5)
    assert np.random.random() == np.random.RandomState(1).random()
