"""The source-aided estimator of the baselines.

No later packet says more about a step of a one-step code, so there is nothing for a list to wait
for. The posterior over that step's bins is folded into one Gaussian at once. It spans several
periods of the modulo quantizer when the prediction is that uncertain.
"""

import math

import numpy as np

from treeloop.controller.decoders.block import BlockDecoder
from treeloop.controller.estimators.estimator import Estimator
from treeloop.controller.filters.filter import Belief
from treeloop.controller.filters.kalman import Kalman
from treeloop.controller.filters.source_model import bin_counts

MOST_BINS = 4096


class SoftDecisions(Estimator):
    """Weighs each plausible bin by the prediction and by the bits that arrived."""

    _filter: Kalman
    _decoder: BlockDecoder

    def _observe(self, belief: Belief, step: int) -> Belief:
        """Return the belief after a step: by all plausible bins, or else by the decoder's one."""
        kalman = self._filter
        deviations = kalman.correction(belief.matrix).std / kalman.lattice.bin_width
        counts = bin_counts(deviations, [2 * MOST_BINS] * len(deviations), 2 * MOST_BINS)
        if math.prod(counts) > MOST_BINS or step not in self._decoder.packets:
            return super()._observe(belief, step)
        predicted = kalman.C.dot(belief.mean)
        symbols, centres = kalman.lattice.window(predicted[None, :], counts)
        log_weights = self._decoder.log_likelihood(step, symbols[0])
        if log_weights is None or log_weights.max() == -np.inf:
            return super()._observe(belief, step)
        correction = kalman.correction(belief.matrix)
        innovations = centres[0] - predicted
        log_weights = log_weights - ((innovations @ correction.whiten) ** 2).sum(axis=1) / 2
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        innovation = weights @ innovations
        scatter = (innovations - innovation) @ correction.gain.T
        return belief._replace(
            mean=belief.mean + correction.gain.dot(innovation),
            matrix=correction.covariance + (scatter.T * weights) @ scatter,
        )
