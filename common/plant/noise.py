"""Noise: its bounds, its variance, and its draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf, erfinv, ndtri

from treeloop.common.arrays import Floats
from treeloop.common.scenario.schema import NoiseSettings

_CUT_IN_STD = 2.5  # the paper's, for when only one of `std` and `bound` is given
_GAUSSIAN_REACH_IN_STD = 5.0  # stands in for a bound, where the paper's scheme needs one


def per_component(values: tuple[float, ...], count: int) -> Floats:
    """Return a value for each component, given one for all or one each, as `check_count` allows."""
    return np.broadcast_to(np.array(values, dtype=np.float64), count).copy()


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent components with |value| ≤ `bound`: uniform, or Gaussian if `std` is set.

    Noise that is not `bounded` is Gaussian without a cut, and merely seldom passes `bound`.
    """

    bound: Floats
    std: Floats | None = None
    bounded: bool = True

    @classmethod
    def from_settings(cls, settings: NoiseSettings, count: int) -> "Noise":
        """Return the noise of `count` components, deriving the bound or the std if not given."""
        if settings.kind == "none":
            return cls(np.zeros(count))
        uniform = settings.kind == "uniform"
        std = per_component(settings.std or (1.0,), count)
        if settings.kind == "gaussian":
            return cls(_GAUSSIAN_REACH_IN_STD * std, std, bounded=not std.any())
        bound = std * (np.sqrt(3) if uniform else _CUT_IN_STD)
        if settings.bound is not None:
            bound = per_component(settings.bound, count)
        if uniform:
            return cls(bound)
        if settings.std is None:
            std = bound / _CUT_IN_STD
        silent = (std < 1e-50) | (bound < 1e-50)
        return cls(np.where(silent, 0.0, bound), np.where(silent, 1.0, std))

    @property
    def variance(self) -> Floats:
        """Of a truncated Gaussian, what is left after the cut: 0.911 std² at 2.5 deviations."""
        flat = self.bound**2 / 3
        if self.std is None:
            return flat
        if not self.bounded or not self.std.any():
            return self.std**2
        cut = np.maximum(self.bound / self.std, 1e-3)  # below this the law is uniform
        shrink = 1 - cut * np.sqrt(2 / np.pi) * np.exp(-(cut**2) / 2) / erf(cut / np.sqrt(2))
        return np.where(cut > 1e-3, self.std**2 * shrink, flat)

    def with_more(self, std: Floats) -> "Noise":
        """Return this noise with further components of the same kind, and these deviations."""
        if self.std is None or not self.std.any():
            return Noise(np.append(self.bound, np.sqrt(3) * std))
        reach = _CUT_IN_STD if self.bounded else _GAUSSIAN_REACH_IN_STD
        return Noise(np.append(self.bound, reach * std), np.append(self.std, std), self.bounded)

    def sample(self, uniforms: Floats) -> Floats:
        """Return draws of the noise, made from uniform numbers along the last axis."""
        centred = 2 * uniforms - 1
        if self.std is None or not self.std.any():
            return centred * self.bound
        if not self.bounded:
            normal: Floats = self.std * ndtri(np.maximum(uniforms, 2.0**-54))
            return normal
        scale = self.std * np.sqrt(2)
        values: Floats = scale * erfinv(centred * erf(self.bound / scale))
        return np.clip(values, -self.bound, self.bound)


def mixing(settings: NoiseSettings, law: Noise) -> Floats:
    """Return the matrix that gives `law`'s independent components the covariance asked for."""
    count = len(law.bound)
    if settings.covariance is None or settings.kind == "none":
        return np.eye(count)
    given = np.array(settings.covariance)
    covariance = given if len(given) == count else given[0, 0] * np.eye(count)
    spread = np.sqrt(covariance.diagonal())
    unit = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    mixed: Floats = spread[:, None] * root / np.sqrt(law.variance)
    return mixed
