"""The list's floor, and the grid of the inputs."""

import numpy as np

import treeloop
from treeloop.controller.decoders.paths import Paths
from treeloop.controller.steering import input_grid
from treeloop.simulation.engine import playable


def grown(likelihoods, size, floor):
    symbols, scores = np.arange(4)[None, :], np.log([likelihoods])
    return Paths.root(0, None).grow(2, symbols, scores, 0.0, size, None, floor)


def test_paths_below_the_floor_pass_their_weight_to_the_rest():
    paths = grown([0.001, 0.7, 0.009, 0.29], size=4, floor=0.1)
    np.testing.assert_allclose(np.exp(paths.log_weights), [0.7, 0.29])
    np.testing.assert_allclose(paths.rest, 0.01)


def test_among_paths_that_differ_by_rounding_the_first_stay():
    paths = grown([0.2, 0.2 + 1e-15, 0.4, 0.2 + 2e-15], size=2, floor=1e-6)
    assert paths.bits.tolist() == [[0, 0], [0, 1]]


def test_inputs_lie_on_a_grid_far_below_the_error_of_the_estimate():
    blueprint = playable(treeloop.load("three-state-best", steps=60))
    grid, result = input_grid(blueprint), treeloop.simulate(blueprint.scenario)
    assert not (result["u"] % grid).any()
    error = ((result["x"] - result["xhat"]) @ blueprint.gain.T).std(axis=0)
    assert (grid < 1e-3 * error).all()
