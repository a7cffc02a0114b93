"""The plant as a prior on a zooming quantizer's symbols. Each path has its own track and zoom."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.coding.zoom import dither, scale_of, scales_of
from treeloop.common.limits import MAX_ZOOM_LEVEL
from treeloop.controller.filters.filter import Belief
from treeloop.controller.filters.kalman import Correction
from treeloop.controller.filters.source_model import (
    Branches,
    Cloud,
    SourceModel,
    bin_counts,
    log_densities,
)
from treeloop.controller.filters.zooming import ZoomingKalman

ESCAPE_AT_REST = 1e-5
LOG_ESCAPE_AT_REST = math.log(ESCAPE_AT_REST)
LOG_ESCAPE_ZOOMED = math.log(0.1)


@lru_cache(maxsize=4096)
def correction_at(kalman: ZoomingKalman, step: int) -> Correction:
    tracker = kalman.tracker
    widths = np.array(kalman.zoom.bin_width) * scale_of(kalman.zoom.start_level(step))
    return Correction.of(tracker.update(step), widths, tracker.noise(step).diagonal())


def _any(flags: Flags) -> bool:
    """Return `flags.any()`, which takes ten times as long for the few flags of a short list."""
    return 1 in flags.tobytes()


def _any_zoomed(cloud: Cloud) -> bool:
    return any(cloud.states[:, -1].tolist())


class ZoomingSource(SourceModel):
    """A path's state is its track, then its zoom.

    After an escape the model has been proved wrong, so until the bins rest again all symbols
    count as equally likely.
    """

    kalman: ZoomingKalman

    def __init__(
        self, kalman: ZoomingKalman, inputs: Mapping[int, Floats], anchor: Belief, end: int
    ) -> None:
        super().__init__(kalman, inputs, anchor, end)
        self._zoom = kalman.zoom
        self._moduli = [modulus for _, _, modulus, _ in self._zoom.fields]
        self._widths_at_rest = np.array([self._zoom.bin_width])
        self._counts: dict[tuple[int, int], list[int]] = {}
        self._log_uniform = -math.log(math.prod(self._moduli))

    def is_zoomed(self, belief: Belief) -> bool:
        return self._zoom.narrowed(int(belief.size[0])) > 0

    def without_escapes(
        self, symbols: Integers, scores: Floats | float, unlisted: float
    ) -> tuple[Floats | float, float]:
        escape = self._zoom.escape
        if _any(escapes := symbols & escape == escape):
            scores = np.where(escapes, -np.inf, scores)
        return scores, unlisted + ESCAPE_AT_REST

    def root_cloud(self) -> Cloud:
        mean, _, size, covariance = self._anchor
        return Cloud(
            max(0, self._end - 1), np.concatenate([mean, size[:1]])[None], mean, covariance
        )

    def predict(self, cloud: Cloud, step: int) -> Cloud:
        while cloud.step < step:
            push, states = self._B.dot(self._inputs[cloud.step]), np.zeros(cloud.states.shape)
            states[:, :-1] = cloud.states[:, :-1] @ self._A + push
            if _any_zoomed(cloud):
                states[:, -1] = np.maximum(cloud.states[:, -1] - self._zoom.narrowing, 0)
            rest_mean = self.kalman.model.A.dot(cloud.rest_mean) + push
            cloud = Cloud(cloud.step + 1, states, rest_mean, cloud.covariance)
        return cloud

    def _correction(self, step: int) -> Correction:
        return correction_at(self.kalman, self.kalman.tracker.steady_step(step))

    def _deviations(self, step: int) -> Floats:
        """Return each output's standard deviation from its prediction, in bins."""
        scale = scale_of(self._zoom.start_level(step))
        return self._correction(step).std / self._zoom.bin_width / scale

    def _lattices(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """Return, by path and output, the bin's width and the prediction in dithered bins."""
        widths, start = self._widths_at_rest, self._zoom.start_level(cloud.step)
        if start or _any_zoomed(cloud):
            widths = scales_of(cloud.states[:, -1:].astype(np.int64) + start) * widths
        offsets = dither(cloud.step)[: len(self._moduli)]
        return widths, cloud.states[:, :-1] @ self._C / widths + offsets

    def plausible_counts(self, cloud: Cloud, most: int) -> list[int]:
        if (key := (self.kalman.tracker.steady_step(cloud.step), most)) not in self._counts:
            self._counts[key] = bin_counts(self._deviations(cloud.step), self._moduli, most)
        return self._counts[key]

    def plausible(self, cloud: Cloud, counts: list[int]) -> tuple[Integers, float]:
        """Return the plausible symbols and the escape by path, and the chance of all others."""
        grid = np.indices(tuple(counts)).reshape(len(counts), -1)
        lowest = np.floor(self._lattices(cloud)[1] + 0.5 - np.array(counts) / 2)
        symbols = np.zeros((len(lowest), grid.shape[1] + 1), np.int64)
        for i, (shift, _, modulus, _) in enumerate(self._zoom.fields):
            phases = (lowest[:, i : i + 1] % modulus).astype(np.int64)
            symbols[:, :-1] |= (phases + grid[i]) % modulus << shift
        symbols[:, -1] = self._zoom.escape
        outputs = zip(counts, self._moduli, self._deviations(cloud.step), strict=True)
        covered = math.prod(
            1.0 if count == bins else math.erf(count / (each * math.sqrt(8)))
            for count, bins, each in outputs
        )
        return symbols, 1 - covered

    def branch(self, cloud: Cloud, symbols: Integers) -> Branches:
        """Return the innovation and the probability of each of these symbols on each path."""
        correction, (widths, predicted) = self._correction(cloud.step), self._lattices(cloud)
        escape = self._zoom.escape
        escapes, innovations = symbols & escape == escape, []
        for i, (shift, mask, modulus, _) in enumerate(self._zoom.fields):
            centre = predicted[:, i : i + 1]
            lowest = np.floor(centre + 0.5 - modulus / 2)
            above = ((symbols >> shift & mask) - lowest) % modulus
            innovations.append((above + (lowest + 0.5 - centre)) * widths[:, i : i + 1])
        log_probability = np.maximum(log_densities(correction, innovations), self._floor)
        if _any(escapes) or _any_zoomed(cloud):
            innovations = [np.where(escapes, 0.0, each) for each in innovations]
            zoomed = cloud.states[:, -1:] > 0
            of_escapes = np.where(zoomed, LOG_ESCAPE_ZOOMED, LOG_ESCAPE_AT_REST)
            # The observer sends an escape with zeros in its other fields.
            of_escapes = np.where(symbols == escape, of_escapes, 2 * self._floor)
            of_bins = np.where(zoomed, self._log_uniform, log_probability)
            log_probability = np.where(escapes, of_escapes, of_bins)
        return Branches(cloud, correction, innovations, escapes, log_probability)

    def _corrected(
        self, branches: Branches, parents: Integers, choices: Integers, innovation: Floats
    ) -> Floats:
        states, escapes = branches.cloud.states.take(parents, 0), branches.placing
        states[:, :-1] += innovation @ branches.correction.gain.T
        if _any(escapes):
            escaped = escapes[parents if len(escapes) > 1 else 0, choices]
            widened = states[escaped, -1] + self._zoom.widened(0)
            states[escaped, -1] = np.minimum(widened, MAX_ZOOM_LEVEL)
        return states
