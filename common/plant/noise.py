"""Bounded noise: its bounds, its variance, and its draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf, erfinv

from common.arrays import Floats
from common.errors import InputError
from common.scenario.schema import NoiseSettings

_CUT_IN_STD = 2.5  # the paper's, for when only one of `std` and `bound` is given


def per_component(key: str, values: tuple[float, ...], count: int, each: str) -> Floats:
    """One value for all components, or one for each."""
    if len(values) not in (1, count):
        raise InputError(f"{key}: has {len(values)} entries. Give one, or {count}: one per {each}")
    return np.broadcast_to(np.array(values, dtype=np.float64), count).copy()


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent components with |value| ≤ `bound`: uniform, or Gaussian if `std` is set."""

    bound: Floats
    std: Floats | None = None

    @classmethod
    def from_settings(cls, key: str, settings: NoiseSettings, count: int, each: str) -> "Noise":
        if settings.kind == "none":
            return cls(np.zeros(count))
        uniform = settings.kind == "uniform"
        std = per_component(f"{key}.std", settings.std or (1.0,), count, each)
        bound = std * (np.sqrt(3) if uniform else _CUT_IN_STD)
        if settings.bound is not None:
            bound = per_component(f"{key}.bound", settings.bound, count, each)
        if uniform:
            return cls(bound)
        if settings.std is None:
            std = bound / _CUT_IN_STD
        silent = (std < 1e-50) | (bound < 1e-50)
        return cls(np.where(silent, 0.0, bound), np.where(silent, 1.0, std))

    @property
    def variance(self) -> Floats:
        flat = self.bound**2 / 3
        if self.std is None:
            return flat
        cut = np.maximum(self.bound / self.std, 1e-3)  # below this the law is uniform
        shrink = 1 - cut * np.sqrt(2 / np.pi) * np.exp(-(cut**2) / 2) / erf(cut / np.sqrt(2))
        return np.where(cut > 1e-3, self.std**2 * shrink, flat)

    def sample(self, uniforms: Floats) -> Floats:
        """The inverse distribution function, along the last axis."""
        centred = 2 * uniforms - 1
        if self.std is None:
            return centred * self.bound
        scale = self.std * np.sqrt(2)
        values: Floats = scale * erfinv(centred * erf(self.bound / scale))
        return np.clip(values, -self.bound, self.bound)
