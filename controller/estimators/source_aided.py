"""Control on the weighted mean of a list of paths, with the plant model as their prior.

Each path has its own Kalman mean, and is weighted by the channel's likelihood and its bins'
probability. On erasures the list covers only the steps beyond the decoded prefix, and grows under
the exact decoder's equations, so it costs nothing while the lag is zero.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from treeloop.common.arrays import Floats, Integers, unpack_rows
from treeloop.common.limits import LISTED_STEPS
from treeloop.common.planning.scheme import DecoderDesign
from treeloop.controller.decoders.erasure import ErasureDecoder
from treeloop.controller.decoders.likelihood import parities
from treeloop.controller.decoders.paths import Paths, log_sum
from treeloop.controller.decoders.search import TreeSearch
from treeloop.controller.estimators.estimator import Estimator
from treeloop.controller.filters.filter import Belief
from treeloop.controller.filters.source_model import Cloud, SourceModel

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

    Until then the list must notice that it is on a wrong path. That a newer step is known whole and
    fits it well proves nothing, since it would fit a dropped path about as well. So the dropped
    paths keep their share through such a step. The plain filter can use that step too, and so for
    their share the estimate *falls back* on the plain filter's.

    No path holds an escape, and there is no list while the bins are zoomed out. The model has then
    been proved wrong, and a guessed escape widens the bins so far that it would rule the mean.
    """

    def __init__(
        self,
        source: SourceModel,
        decoder: ErasureDecoder,
        inputs: Mapping[int, Floats],
        anchor: Belief,
        settings: DecoderDesign,
    ) -> None:
        super().__init__(source.kalman, decoder, inputs, anchor)
        self._source, self._exact, self._settings = source, decoder, settings
        self._root = 0  # the first step that the lists cover
        self._lists: list[Paths] = []  # the root, then the list after each step
        self._used: list[Paths] = []  # those that made an estimate, since the prefix last moved

    def estimate(self, changed: int) -> Belief:
        """Return the filter's belief, with the list's mean while some step is not decoded."""
        decoder, belief = self._exact, super().estimate(changed)
        if self._used and self._root < decoder.prefix:
            self._judge_lists()
            self._lists, self._used = [], []
        if self._source.is_zoomed(self.anchor) or not 0 < decoder.lag <= LISTED_STEPS:
            self._lists = []
            return belief
        if not self._lists:
            self._source.move_anchor(self.anchor, decoder.prefix)
            self._root = decoder.prefix
            self._lists = [Paths.root(self._root, self._source.root_cloud())]
        del self._lists[max(0, changed - decoder.prefix) + 1 :]
        pending = list(range(self._lists[-1].end, decoder.step + 1))
        while pending and pending[-1] not in decoder.symbols and not decoder.equations(pending[-1]):
            pending.pop()  # branching on a step that nothing constrains would not move the mean
        for _ in pending:
            if len(self._lists[-1]):
                self._lists.append(self._extend(self._lists[-1]))
        self._used = [*self._used[-LISTED_STEPS:], self._lists[-1]]
        return belief._replace(mean=self._mean(self._lists[-1], belief.mean))

    def _mean(self, paths: Paths, plain: Floats) -> Floats:
        """Return the mean state of the paths, where the `plain` filter's may stand for the rest."""
        assert paths.cloud is not None
        weighed = partial(self._source.mean, paths.cloud, step=self._exact.step)
        decoder = self._exact
        has_whole_step = any(
            step in decoder.symbols for step in range(self._root, decoder.step + 1)
        )
        if not has_whole_step:
            return weighed(paths.log_weights, paths.rest)
        if not len(paths):
            return plain
        listed = weighed(paths.log_weights - log_sum(paths.log_weights), 0.0)
        return listed + paths.rest * (plain - listed)

    def _judge_lists(self) -> None:
        """Count a loss if an estimate came from a list without the steps that are now decoded."""
        decoder = self._exact
        truth = [decoder.symbols[step] for step in range(self._root, decoder.prefix)]
        if not all(len(paths.agreeing(truth, decoder.code.k)) for paths in self._used):
            decoder.paths_lost += 1
            decoder.paths_regained += 1  # the next list starts from the decoded prefix

    def _extend(self, paths: Paths) -> Paths:
        """Return the paths one step longer, by the symbols that satisfy that step's equations."""
        k, source, settings = self._exact.code.k, self._source, self._settings
        assert paths.cloud is not None
        cloud = source.predict(paths.cloud, paths.end)
        counts = source.plausible_counts(cloud, MOST_SYMBOLS)
        whole = self._exact.symbols.get(paths.end)
        scores: Floats | float
        if whole is None:
            symbols, scores, unlisted = self._allowed(paths, cloud, counts)
        else:
            symbols, scores, unlisted = np.array([[whole]]), k * math.log(2), 0.0
        scores, unlisted = source.without_escapes(symbols, scores, unlisted)
        is_shared = whole is not None
        most, floor = settings.list_size, settings.list_floor
        size = min(most, max(8, most * BRANCHES_PER_PATH // math.prod(counts)))
        moved = Paths(paths.end, paths.bits, paths.log_weights, paths.rest, cloud)
        return moved.grow(k, symbols, scores, unlisted, size, source, floor, is_shared)

    def _allowed(
        self, paths: Paths, cloud: Cloud, counts: list[int]
    ) -> tuple[Integers, Floats | float, float]:
        """Return each path's next symbols, their scores, and the chance of those left out."""
        k, equations = self._exact.code.k, self._exact.equations(paths.end)
        masks = [mask & ((1 << k) - 1) for mask, _ in equations]
        # Each pivot occurs in one equation only, so setting it mends that equation and no other.
        pivots = [mask & -mask for mask in masks]
        offsets = np.array([[sum(p for p, (_, odd) in zip(pivots, equations, strict=True) if odd)]])
        if any(older := [mask >> k for mask, _ in equations]):
            rows = unpack_rows(older, paths.bits.shape[1]).astype(np.float32)
            offsets = offsets ^ (parities(paths.bits, rows) @ pivots)[:, None]
        score = len(equations) * math.log(2)
        if 1 << (k - len(equations)) <= math.prod(counts):
            return _solutions(masks, pivots, k) ^ offsets, score, 0.0
        symbols, unlisted = self._source.plausible(cloud, counts)
        broken = np.bitwise_count((symbols ^ offsets)[:, :, None] & np.array(masks, np.int64)) & 1
        return symbols, np.where(broken.any(axis=2), -np.inf, score), unlisted


def _solutions(masks: list[int], pivots: list[int], k: int) -> Integers:
    """Return every symbol that has even parity under all the masks."""
    solutions, taken, pairs = [0], sum(pivots), list(zip(masks, pivots, strict=True))
    for free in (1 << i for i in range(k) if not taken >> i & 1):
        vector = free | sum(pivot for mask, pivot in pairs if mask & free)
        solutions += [solution ^ vector for solution in solutions]
    return np.array(solutions, dtype=np.int64)
