"""Choosing k: finer bins against a smaller error exponent."""

import numpy as np

from common.arrays import spectral_radius
from common.coding.exponents import Memoryless
from common.planning.modulo_sizing import Sizer, Sizing
from common.plant.gains import kalman_gains
from common.plant.model import LinearModel


def innovation_variance(model: LinearModel, sizing: Sizing) -> float:
    """The geometric mean, over outputs, of a Kalman filter's settled prediction variance.

    It is infinite where the outputs that are sent show too little for the recursion to settle.
    """
    sent = list(sizing.form.outputs)
    variance = model.measurement.variance[sent] + np.array(sizing.bin_width) ** 2 / 12
    try:
        with np.errstate(over="raise", invalid="raise"):
            _, S = kalman_gains(model, model.C[sent], variance)
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.inf
    return float(np.exp(np.log(np.maximum(np.diag(S), 1e-300)).mean()))


def choose_k(
    model: LinearModel, sizer: Sizer, channel: Memoryless, n: int, fewest: int, most: int
) -> int:
    """The k with the least predicted error.

    A lag of d steps has probability about 2^(−nβd) and multiplies the squared error by ρ(A)^2d,
    so the error at no lag is divided by 1 − ρ(A)²·2^(−nβ). Where that sum diverges for every k,
    the fewest bits that leave the bins reasonably narrow are the best bet.
    """
    growth = max(1.0, spectral_radius(model.A)) ** 2
    best: tuple[int, float] | None = None
    for k in range(fewest, most + 1):
        tail = growth * 2 ** -(n * channel.anytime_exponent(k / n))
        if tail >= 1 or (best and k > best[0] + model.outputs + 1):
            break
        if sizing := sizer.share(k):
            score = innovation_variance(model, sizing) / (1 - tail)
            if best is None or score < 0.99 * best[1]:  # a bit has to earn its place
                best = (k, score)
    return best[0] if best else min(fewest + 1, most)
