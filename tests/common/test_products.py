import pickle

import numpy as np
import pytest

from treeloop.common.arrays import times
from treeloop.common.products import LinearMap


@pytest.mark.parametrize("rows", [1, 4, 11, 32])
@pytest.mark.parametrize("widths", [(1,), (9,), (4, 1), (11, 3), (32, 64)])
def test_a_map_gives_the_very_bits_of_the_sum_from_left_to_right(rows, widths):
    rng = np.random.default_rng(rows)
    matrices = [rng.normal(size=(rows, n)) * 10.0 ** rng.integers(-9, 9, n) for n in widths]
    vectors = [rng.normal(size=n) for n in widths]
    expected = sum(map(times, matrices, vectors)).tolist()
    for linear in (LinearMap(*matrices), pickle.loads(pickle.dumps(LinearMap(*matrices)))):
        assert linear(*vectors).tolist() == linear.of(*np.concatenate(vectors).tolist()) == expected


def test_an_overflow_raises_nothing():
    assert LinearMap(np.array([[1e300]])).of(1e300) == [np.inf]
