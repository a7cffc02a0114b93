"""Control on the weighted mean of a list of paths, with the plant model as their prior."""

import math
from collections.abc import Mapping

import numpy as np

from common.arrays import Floats, Integers, unpack_rows
from common.limits import LISTED_STEPS
from controller.decoders.erasure import ErasureDecoder
from controller.decoders.likelihood import parities
from controller.decoders.paths import Paths
from controller.decoders.search import TreeSearch
from controller.estimators.estimator import Estimator
from controller.filters.filter import Belief
from controller.filters.source_model import SourceModel

MOST_SYMBOLS = 1024
BRANCHES_PER_PATH = 64


class ListOverFlips(Estimator):
    """The search already holds the list; its best path also goes through the plain filter."""

    def __init__(
        self, source: SourceModel, search: TreeSearch, inputs: Mapping[int, Floats], anchor: Belief
    ) -> None:
        super().__init__(source.kalman, search, inputs, anchor)
        self._source, self._search = source, search

    def estimate(self, changed: int) -> Belief:
        paths = self._search.paths
        assert paths.cloud is not None
        mean = self._source.mean(paths.cloud, paths.log_weights, paths.rest, self._search.step)
        return super().estimate(changed)._replace(mean=mean)


class ListOverErasures(Estimator):
    """Lists only the steps that the exact decoder has not finished, from its decoded prefix on.

    The list is grown under the decoder's reduced equations, in which later packets already
    constrain earlier steps. No path runs into a dead end, and a true path that was dropped is back
    as soon as the equations single it out.
    """

    def __init__(
        self,
        source: SourceModel,
        decoder: ErasureDecoder,
        inputs: Mapping[int, Floats],
        anchor: Belief,
        list_size: int,
        floor: float = 0.0,
    ) -> None:
        super().__init__(source.kalman, decoder, inputs, anchor)
        self._source, self._exact, self._list_size = source, decoder, list_size
        self._floor = floor
        self._lists: list[Paths] = []  # the root, then the list after each step

    def estimate(self, changed: int) -> Belief:
        """Return the filter's belief, with the list's mean while some step is not decoded."""
        decoder, belief = self._exact, super().estimate(changed)
        if self._lists and self._lists[0].end < decoder.prefix:
            self._judge_list()
            self._lists = []
        if not 0 < decoder.lag <= LISTED_STEPS:
            self._lists = []
            return belief
        if not self._lists:
            self._source.move_anchor(self.anchor, decoder.prefix)
            self._lists = [Paths.root(decoder.prefix, self._source.root_cloud())]
        del self._lists[max(0, changed - decoder.prefix) + 1 :]
        pending = [decoder.equations(step) for step in range(self._lists[-1].end, decoder.step + 1)]
        while pending and not pending[-1]:
            pending.pop()  # branching on a step that nothing constrains would not move the mean
        for equations in pending:
            if len(self._lists[-1]):
                self._lists.append(self._extend(self._lists[-1], equations))
        paths = self._lists[-1]
        assert paths.cloud is not None
        mean = self._source.mean(paths.cloud, paths.log_weights, paths.rest, decoder.step)
        return belief._replace(mean=mean)

    def _judge_list(self) -> None:
        decoder = self._exact
        truth = [decoder.symbols[step] for step in range(self._lists[0].end, decoder.prefix)]
        if not len(self._lists[-1].agreeing(truth, decoder.code.k)):
            decoder.paths_lost += 1
            decoder.paths_regained += 1  # the next list starts from the decoded prefix

    def _extend(self, paths: Paths, equations: list[tuple[int, int]]) -> Paths:
        """Return the paths one step longer, by the symbols that satisfy that step's equations."""
        k, source = self._exact.code.k, self._source
        assert paths.cloud is not None
        masks = np.array([mask & ((1 << k) - 1) for mask, _ in equations], dtype=np.int64)
        older = unpack_rows([mask >> k for mask, _ in equations], paths.bits.shape[1])
        required = parities(paths.bits, older.astype(np.float32))
        required ^= np.array([parity for _, parity in equations], dtype=np.int32)
        # Each pivot occurs in one equation only, so setting it mends that equation and no other.
        pivots = masks & -masks
        offsets = (required @ pivots)[:, None]
        cloud = source.predict(paths.cloud, paths.end)
        counts = source.plausible_counts(cloud, MOST_SYMBOLS)
        scores: Floats | float = len(equations) * math.log(2)
        if 1 << (k - len(equations)) <= math.prod(counts):
            symbols, unlisted = _solutions(masks, pivots, k) ^ offsets, 0.0
        else:
            symbols, unlisted = source.plausible(cloud, counts)
            broken = np.bitwise_count((symbols ^ offsets)[:, :, None] & masks) & 1
            scores = np.where(broken.any(axis=2), -np.inf, scores)
        size = min(
            self._list_size, max(8, self._list_size * BRANCHES_PER_PATH // math.prod(counts))
        )
        return paths.grow(k, symbols, scores, unlisted, size, source, self._floor)


def _solutions(masks: Integers, pivots: Integers, k: int) -> Integers:
    """Return every symbol that has even parity under all the masks."""
    solutions, taken = [0], int(pivots.sum())
    pairs = list(zip(masks.tolist(), pivots.tolist(), strict=True))
    for free in (1 << i for i in range(k) if not taken >> i & 1):
        vector = free | sum(pivot for mask, pivot in pairs if mask & free)
        solutions += [solution ^ vector for solution in solutions]
    return np.array(solutions, dtype=np.int64)
