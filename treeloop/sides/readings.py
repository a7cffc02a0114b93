"""What a user's program gives as a measurement, checked before any of it is believed."""

import logging
import math

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, counted
from treeloop.common.files.text import excerpt
from treeloop.common.planning.blueprint import Blueprint

_DEVIATIONS = 6  # of a noise without a bound


def reading_limits(blueprint: Blueprint) -> Floats:
    """Return the largest size of each output that a state within `plant.state_limit` can give."""
    model = blueprint.nominal
    noise = _DEVIATIONS * np.sqrt(model.sensor_covariance.diagonal())
    if model.measurement.bounded:
        noise = model.sensor_bound
    limits: Floats = np.abs(model.C) @ blueprint.state_limit + noise
    return limits


class Readings:
    """Rules out a reading beyond the `reading_limits`."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._limits: list[float] = reading_limits(blueprint).tolist()
        self._names = [each.name for each in blueprint.scenario.plant.outputs]
        self._has_warned = False

    def numbers(self, y: ArrayLike) -> list[float]:
        """Return a number for each output, or raise `InputError`."""
        try:
            numbers: list[float] = np.asarray(y, np.float64).ravel().tolist()
        except (TypeError, ValueError, OverflowError):
            numbers = []
        if len(numbers) != len(self._limits) or not all(map(math.isfinite, numbers)):
            wanted = counted(len(self._limits), "finite number")
            raise InputError(
                f"measure: y needs {wanted}, one per output, got {excerpt(y)}. "
                "For a step without a reading, give None"
            )
        return numbers

    def possible(self, y: list[float]) -> list[float] | None:
        """Return a measurement without D u, or None if it is ruled out."""
        for name, value, limit in zip(self._names, y, self._limits, strict=True):
            if abs(value) > limit:
                self._warn_once(name, value, limit)
                return None
        return y

    def _warn_once(self, name: str, value: float, limit: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            logging.getLogger("treeloop").warning(
                "%s reads %g, and no state within its limit gives over ±%g. Such readings count "
                "as none",
                *(name, value, limit),
            )
