"""Whether the plant starts where the scenario says.

Behind the paper's quantizer, a controller that wrongly assumes so misplaces every bin and cannot
tell. That would happen whenever both sides are switched on beside a plant that is moving.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint

_ROUNDING = 1e-9


def start_reaches(blueprint: Blueprint) -> list[Floats]:
    """Return how far each of the first measurements may lie from that of a plant without noise."""
    if not blueprint.is_modulo:
        return []
    model, reaches = blueprint.model, []
    shown, by_noise = model.C, model.sensor_bound
    for _ in range(blueprint.quantizer.steps_to_observe(blueprint.nominal) + model.input_delay):
        reaches.append(np.abs(shown) @ model.initial.bound + by_noise)
        by_noise = by_noise + np.abs(shown @ model.G) @ model.process.bound
        shown = shown @ model.A
    return reaches


class StartCheck:
    """Checks that the first measurements, enough to observe the state, fit x0 and the noise."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model = blueprint.model
        self._x: Floats | None = None  # the state without noise
        self._reaches = deque(start_reaches(blueprint))

    def fails(self, y: Sequence[float] | None, inputs: Sequence[float]) -> bool:
        """Take a measurement without D u, and the inputs that drove the step before it."""
        if not self._reaches:
            return False
        model = self._model
        self._x = model.x0 if self._x is None else model.move(self._x, np.array(inputs))
        expected = model.C @ self._x
        reach = self._reaches.popleft() * (1 + _ROUNDING) + _ROUNDING * np.abs(expected)
        return y is not None and bool((np.abs(y - expected) > reach).any())
