"""Products of fixed matrices with vectors, summed as `arrays.times` sums them but quicker.

NumPy takes longer to begin a product than Python takes to work out a small one. So a small one is
written out term by term, and its result is the same to the last bit.
"""

from collections.abc import Callable
from functools import cache, reduce
from itertools import accumulate, pairwise

import numpy as np

from treeloop.common.arrays import Floats, times

_MOST_TERMS = 128  # from about so many on, NumPy is the quicker
_Sums = Callable[..., list[float]]


class LinearMap:
    """M₁ v₁ + M₂ v₂ + …, for the given matrices. `of` takes the entries of all vectors in turn.

    >>> step = LinearMap(np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.0], [2.0]]))
    >>> step(np.array([1.0, 2.0]), np.array([3.0])).tolist(), step.of(1.0, 2.0, 3.0)
    ([2.0, 8.0], [2.0, 8.0])
    """

    def __init__(self, *matrices: Floats) -> None:
        self._matrices, widths = matrices, tuple(each.shape[1] for each in matrices)
        self._columns = _column_ranges(widths)
        self._is_small = sum(each.size for each in matrices) <= _MOST_TERMS
        self.of: _Sums = self._by_numpy
        if self._is_small:
            entries = np.hstack(matrices).ravel().tolist()
            self.of = _written_out(len(matrices[0]), widths)(*entries)

    def __call__(self, first: Floats, second: Floats | None = None) -> Floats:
        """Return the result for one vector or two."""
        if not self._is_small:
            return self._sum([first] if second is None else [first, second])
        if second is None:
            return np.array(self.of(*first.tolist()))
        return np.array(self.of(*first.tolist(), *second.tolist()))

    def __reduce__(self) -> tuple[type, tuple[Floats, ...]]:
        return LinearMap, self._matrices

    def _by_numpy(self, *entries: float) -> list[float]:
        joined = np.array(entries)
        result: list[float] = self._sum([joined[i:j] for i, j in self._columns]).tolist()
        return result

    def _sum(self, vectors: list[Floats]) -> Floats:
        return reduce(np.add, map(times, self._matrices, vectors))


def _column_ranges(widths: tuple[int, ...]) -> list[tuple[int, int]]:
    return list(pairwise(accumulate(widths, initial=0)))


@cache
def _written_out(rows: int, widths: tuple[int, ...]) -> Callable[..., _Sums]:
    """Return a function of the matrices' entries, which returns one of the vectors' entries.

    For one row and the widths (2, 1), that is
    `lambda m0_0, m0_1, m0_2: lambda v0, v1, v2: [(m0_0 * v0 + m0_1 * v1) + (m0_2 * v2)]`.
    """

    def row_sum(i: int) -> str:
        products = (
            " + ".join(f"m{i}_{j} * v{j}" for j in range(*each)) for each in _column_ranges(widths)
        )
        return " + ".join(f"({each})" for each in products)

    columns = range(sum(widths))
    matrices = ", ".join(f"m{i}_{j}" for i in range(rows) for j in columns)
    vectors, sums = ", ".join(f"v{j}" for j in columns), ", ".join(map(row_sum, range(rows)))
    for_matrices: Callable[..., _Sums] = eval(f"lambda {matrices}: lambda {vectors}: [{sums}]", {})
    return for_matrices
