"""A list of the most probable paths through the code tree.

Weights are relative to chance: a path that fits the received bits no better than a random word
keeps its weight. What was dropped from the list therefore keeps its weight too, as `rest`. When
the true path is among the dropped, the list sinks and `rest` takes over, which is how a loss shows.
"""

import math
from dataclasses import dataclass

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.controller.decoders.likelihood import Singles, bit_rows, powers_of_two
from treeloop.controller.filters.source_model import Cloud, SourceModel

SMALLEST = 1e-300
TIE = 1e-9  # log-weights this close differ by rounding alone
_sum = np.add.reduce  # a short list's time goes on calls, and `sum` makes two more


@dataclass(slots=True)
class Paths:
    """Guesses at the symbols of the steps that are not settled, each with its probability."""

    end: int  # the paths cover the steps before this one
    bits: Singles  # a row per path, with the newest step first
    log_weights: Floats  # with `rest`, the weights add up to one
    rest: float
    cloud: Cloud | None  # each path's plant state, if there is a source prior

    @classmethod
    def root(cls, step: int, cloud: Cloud | None) -> "Paths":
        return cls(step, np.zeros((1, 0), np.float32), np.zeros(1), 0.0, cloud)

    def __len__(self) -> int:
        return len(self.log_weights)

    def best(self, k: int) -> list[int]:
        """Return the symbols of the most probable path, oldest first."""
        row = self.bits[self.log_weights.argmax()].reshape(-1, k)
        return [int(symbol) for symbol in reversed(row.dot(powers_of_two(k)).tolist())]

    def agreeing(self, symbols: list[int], k: int) -> Integers:
        """Return the indices of the paths that begin with these symbols, as far as both reach."""
        symbols = symbols[: self.bits.shape[1] // k]
        wanted = bit_rows(np.array(symbols[::-1], dtype=np.int64), k).ravel()
        oldest = self.bits[:, self.bits.shape[1] - len(wanted) :]
        indices: Integers = np.logical_and.reduce(oldest == wanted, 1).nonzero()[0]
        return indices

    def after(self, symbols: list[int], k: int) -> "Paths | None":
        """Return the rest of the paths that begin with these symbols, or None if none does."""
        kept, width = self.agreeing(symbols, k), self.bits.shape[1] - len(symbols) * k
        if width < 0 or not len(kept):
            return None
        log_weights = self.log_weights[kept]
        total = float(np.logaddexp.reduce(log_weights, initial=math.log(self.rest + SMALLEST)))
        cloud = self.cloud and self.cloud._replace(states=self.cloud.states[kept])
        rest = self.rest * math.exp(-total)
        return Paths(self.end, self.bits[kept, :width], log_weights - total, rest, cloud)

    def grow(
        self,
        k: int,
        symbols: Integers,
        scores: Floats | float,
        unlisted: float,
        size: int,
        source: SourceModel | None,
        floor: float = 0.0,
        is_shared: bool = False,
    ) -> "Paths":
        """Extend each path by each of its `symbols`, and keep the best `size`.

        `symbols` has a row per path, or one row for all. `scores` are the channel's
        log-likelihoods against chance, and `unlisted` is the probability of all other symbols.
        Paths below the share `floor` of the best one go too, so that the work follows the doubt.
        If the evidence `is_shared`, what the list gains over chance counts for the dropped too.
        """
        total = self.log_weights[:, None] + scores
        if source is not None and self.cloud is not None:
            branches = source.branch(source.predict(self.cloud, self.end), symbols)
            total = total + branches.log_probability
        elif total.shape[1] == symbols.shape[1]:
            total -= k * math.log(2)
        else:
            total = total + np.full(symbols.shape, -k * math.log(2))
        if is_shared and self.rest:
            total = total - max(log_sum(total) - log_sum(self.log_weights), 0.0)
        skipped = unlisted * np.exp(self.log_weights) if unlisted else 0.0
        outside = self.rest + float(_sum(skipped)) if unlisted else self.rest
        flat = total.ravel()
        best = float(flat[flat.argmax()]) if len(flat) else -math.inf
        top = max(best, math.log(outside + SMALLEST))
        kept = _likeliest(flat, size, best + math.log(floor)) if floor else _largest(flat, size)
        weights = np.exp(flat - top)
        listed, dropped = float(_sum(weights[kept])), weights.reshape(total.shape)
        weights[kept] = 0
        scale = math.exp(min(-top, 700.0))
        rest = outside * scale + float(_sum(weights))
        parents, choices = np.divmod(kept, total.shape[1])
        chosen = symbols.take(kept if len(symbols) > 1 else choices)
        cloud = None
        if source is not None and self.cloud is not None:
            cloud = source.correct(
                branches, parents, choices, dropped, skipped * scale, self.rest * scale
            )
        everything = max(listed + rest, SMALLEST)
        return Paths(
            self.end + 1,
            np.concatenate([bit_rows(chosen, k), self.bits.take(parents, 0)], axis=1),
            flat[kept] - (top + math.log(everything)),
            rest / everything if len(kept) else 1.0,
            cloud,
        )


def log_sum(log_weights: Floats) -> float:
    """Return the logarithm of the sum of the weights."""
    flat = log_weights.ravel()
    top = float(flat[flat.argmax()])
    return top + math.log(_sum(np.exp(flat - top))) if top > -math.inf else top


def _likeliest(values: Floats, count: int, least: float) -> Integers:
    """Return the indices of the `count` largest values above `least`. Of equals the first stay."""
    indices = (values > least).nonzero()[0]
    if len(indices) <= count:
        return indices
    values = values[indices]
    edge = np.partition(values, -count)[-count]
    kept = values > edge + TIE
    tied = (~kept & (values >= edge - TIE)).nonzero()[0]
    kept[tied[: count - np.count_nonzero(kept)]] = True
    chosen: Integers = indices[kept]
    return chosen


def _largest(values: Floats, count: int) -> Integers:
    if len(values) <= count:
        return np.flatnonzero(values > -np.inf)
    indices = np.argpartition(values, len(values) - count)[-count:]
    return indices[values[indices] > -np.inf]
