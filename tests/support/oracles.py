"""Independent ways to the same answers, for tests and benchmarks."""

import galois
import numpy as np


def solve_erasures(parity_check, received, erased):
    """The paper's Algorithm 1, from scratch: {position: bit} of all erased bits that H fixes."""
    unknown = np.flatnonzero(erased)
    if not len(unknown):
        return {}
    H = galois.GF2(parity_check)
    syndrome = H @ galois.GF2(np.where(erased, 0, received).astype(np.uint8))
    system = np.hstack([H[:, unknown], syndrome[:, None]]).row_reduce(ncols=len(unknown))
    rows = np.asarray(system)
    alone = rows[rows[:, :-1].sum(axis=1) == 1]
    return {int(unknown[row[:-1].argmax()]): int(row[-1]) for row in alone}


class GaloisDecoder:
    """Algorithm 1 as the paper runs it: each step solves anew, from the oldest open erasure on.

    Steps more than `memory` back count as zero, which is right for the all-zero codeword and
    stands in for truncation. Elimination costs the same whatever the codeword.
    """

    def __init__(self, code, memory):
        self._n, self._checks = code.n, code.n - code.k
        self._H = code.parity_check(memory)
        self._erased = np.zeros(code.n * memory, dtype=bool)
        self._received = np.zeros(code.n * memory, dtype=np.uint8)
        self.lag = 0

    def step(self, erased):
        self._erased = np.concatenate([self._erased[self._n :], erased])
        rows = self._H[-(self.lag + 1) * self._checks :]
        self._erased[list(solve_erasures(rows, self._received, self._erased))] = False
        still = np.flatnonzero(self._erased)
        self.lag = -(-(len(self._erased) - still[0]) // self._n) if len(still) else 0
