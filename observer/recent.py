"""The sensor's own estimate of the state, for a controller that has to start afresh.

Without it a new controller could only guess, and behind the paper's quantizer a guess that is off
by half a span puts every later bin in the wrong place.
"""

from collections import deque
from collections.abc import Sequence
from itertools import islice

import numpy as np

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.kalman import kalman_correction

_KEPT_STEPS = 128  # filtering them takes about a millisecond
# The filter starts with this many times its settled variance. With less, the estimate is biased
# towards x0. With more, the first few measurements of a fast-sampled plant give noisy velocities.
_PRIOR_FACTOR = 1e4
# The modulo quantizer tolerates noisy velocities but no bias, so its prior is nearly flat.
_PRIOR_FACTOR_FOR_MODULO = 1e10


class RecentMeasurements:
    """Keeps the last measurements, and filters them only when it is asked to."""

    def __init__(self, blueprint: Blueprint) -> None:
        model, analysis = blueprint.model, blueprint.analysis
        self._model, self._every = model, blueprint.every
        self._kept = deque[tuple[Sequence[float], Sequence[float]]](
            maxlen=_KEPT_STEPS + self._every - 1
        )
        self._fewest = blueprint.quantizer.steps_to_observe(blueprint.nominal)
        # The first measurements may show inputs of an earlier plant side, which we do not know.
        self._to_pass_over = model.input_delay + bool(model.D.any())
        self._gains = []
        factor = _PRIOR_FACTOR_FOR_MODULO if blueprint.is_modulo else _PRIOR_FACTOR
        P = np.diag(factor * analysis.ideal.perfect.predicted.diagonal() + model.initial.variance)
        for _ in range(_KEPT_STEPS):
            gain, _, corrected = kalman_correction(P, model.C, model.sensor_covariance)
            self._gains.append(gain)
            P = model.A @ corrected @ model.A.T + analysis.W

    def add(self, y: Sequence[float], inputs: Sequence[float]) -> None:
        """Keep a measurement without D u, and the inputs that drove the step before it."""
        if self._to_pass_over:
            self._to_pass_over -= 1
        else:
            self._kept.append((y, inputs))

    def at_last_packet(self) -> tuple[float, ...] | None:
        """Return the state a packet before the next step, or None if too little is known of it."""
        model, count = self._model, len(self._kept) + 1 - self._every
        if count < self._fewest:
            return None
        x = model.x0
        for i, (y, inputs) in enumerate(islice(self._kept, count)):
            x = model.move(x, np.array(inputs)) if i else x
            x = x + self._gains[i] @ (y - model.C @ x)
        return tuple(x.tolist())
