"""The paper's theory: what a channel offers, what a plant needs, and where the two meet.

Rates and exponents of channels are per channel bit. Those of plants are per step, so a code of
n bits a step suffices if k > `bits` and n·β > `exponent`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats, Integers, spectral_radius
from treeloop.common.coding.exponents import Memoryless, binary_entropy, bisect, inverse_entropy
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.common.errors import InputError
from treeloop.common.links.directions import forward_link
from treeloop.common.planning.sizing.modulo import FormSizer
from treeloop.common.planning.sizing.plant_analysis import nominal_model, paper_sizer
from treeloop.common.scenario.loading import from_tables
from treeloop.common.scenario.schema import Scenario

__all__ = [
    "DistanceProfile", "Memoryless", "Requirement", "anytime_distance", "bec", "binary_entropy",
    "bsc", "feedback_log_mode", "feedback_second_mode", "inverse_entropy", "largest_log_mode",
    "largest_second_mode", "limiting_requirement", "packet_erasures", "requirement",
]  # fmt: skip

Filter = Literal["hypercuboid", "ellipsoid", "kalman", "source-aided"]
_MOST_ENUMERATED_BITS = 22


def bec(p: float) -> Memoryless:
    """Return the binary erasure channel, which loses each bit with the chance `p`.

    >>> bec(0.25).capacity
    0.75
    """
    return Memoryless("erasure", p)


def bsc(p: float) -> Memoryless:
    """Return the binary symmetric channel, which flips each bit with the chance `p`.

    >>> round(bsc(0.11).capacity, 2)
    0.5
    """
    return Memoryless("flip", p)


def packet_erasures(p: float, packet_bits: int) -> Memoryless:
    """Return the channel that loses each packet of `packet_bits` bits with the chance `p`.

    >>> packet_erasures(0.1, 8).anytime_exponent(0.5) < bec(0.1).anytime_exponent(0.5)
    True
    """
    return Memoryless("erasure", p, packet_bits)


def applies_to(scenario: Scenario) -> bool:
    """Return whether the scenario has the paper's code, on a link with independent losses."""
    memoryless = forward_link(scenario).is_independent and not scenario.channel.class_name
    return memoryless and scenario.code.traits.has_memory and scenario.code.density == 0.5


# What a plant needs


@dataclass(frozen=True)
class Requirement:
    """What suffices for a bounded mean square: k above `bits`, and n·β above `exponent`.

    >>> requirement([[2.0]])
    Requirement(bits=1.0, exponent=2.0)
    """

    bits: float
    exponent: float


def _log(value: float) -> float:
    return math.log2(value) if value > 1 else 0.0


def requirement(
    A: ArrayLike, C: ArrayLike | None = None, estimator: Filter = "hypercuboid", every: int = 1
) -> Requirement:
    """Return the bits and the error exponent that a filter needs in each step.

    With one output, these follow from the characteristic polynomial z^m + a₁z^(m−1) + …: the
    hypercuboid needs `log₂ Σ|aᵢ|` bits and the exponent `2·log₂ ρ(|F|)`, and the ellipsoid
    `log₂(√m Σ|aᵢ|θ^(i−1))` and `2·log₂ ρ(F)`, with θ² = m/(m − 1).

    Args:
        A: the discrete plant's state matrix.
        C: its outputs. Without them, one output that shows every mode is assumed.
        estimator: the filter, by its name in a scenario.
        every: the measurements are encoded only every so many steps.

    >>> need = requirement([[2, 1, 0], [0.25, 0, 1], [-0.5, 0, 0]])
    >>> round(need.bits, 4), round(need.exponent, 4)
    (1.4594, 2.2944)
    """
    if estimator not in get_args(Filter) or every < 1:
        raise InputError(f"estimator must be one of {get_args(Filter)}, and every at least 1")
    matrix = np.atleast_2d(np.asarray(A, dtype=np.float64))
    if C is None:
        modes = np.linalg.eigvals(matrix) ** every
        a, m = np.abs(np.poly(modes)[1:]), len(modes)
        gain, radius = a.sum(), np.abs(modes).max()
        if estimator == "hypercuboid":
            radius = np.abs(np.roots(np.append(1.0, -a))).max(initial=0.0)
        elif estimator == "ellipsoid":
            gain = math.sqrt(m) * a @ _theta(m) ** np.arange(m)
        need = Requirement(_log(gain), 2 * _log(radius))
    else:
        power = np.linalg.matrix_power(matrix, every)
        plant = {"A": power, "B": np.eye(len(matrix)), "C": C}
        sizer = paper_sizer(nominal_model(from_tables({"plant": plant}, Path())))
        most = max(each.form.chained for each in sizer.forms)
        needs = [form_requirement(f, estimator) for f in sizer.forms if f.form.chained == most]
        need = min(needs, key=lambda need: need.bits)
    return Requirement(need.bits / every, need.exponent / every)


def _theta(m: int) -> float:
    return math.sqrt(m / (m - 1)) if m > 1 else 1.0


def form_requirement(sizer: FormSizer, estimator: str) -> Requirement:
    """Return what a filter needs in a given canonical form, of one output or several."""
    box, m = sizer.box, sizer.form.chained
    gain, radius = sizer.gain, spectral_radius(sizer.form.F)
    if estimator == "hypercuboid":
        radius = spectral_radius(box.moved)
    elif estimator == "ellipsoid" and m:
        carried = _theta(m) * (box.moved @ box.kept)[:m, :m]
        settled = np.linalg.solve(np.eye(m) - carried, (box.moved @ box.measured)[:m])
        gain = math.sqrt(m) * box.to_outputs[:, :m] @ settled
    return Requirement(_least_bits(np.abs(gain)), 2 * _log(radius))


def _least_bits(gain: Floats) -> float:
    """Return the least Σ max(0, log₂((Γδ)ᵢ/δᵢ)) over the bin widths δ.

    For a triangular Γ this is the paper's Σ max(0, log₂ Σⱼ|aᵢⱼ|).
    """
    if len(gain) == 1:
        return _log(float(gain[0, 0]))
    from scipy.optimize import minimize

    def bits(log_widths: Floats) -> float:
        widths = 2 ** np.clip(np.append(0.0, log_widths), -40, 40)
        return float(np.log2(np.maximum(gain @ widths / widths, 1.0)).sum())

    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 4000, "adaptive": True}
    return float(minimize(bits, np.ones(len(gain) - 1), method="Nelder-Mead", options=options).fun)


def limiting_requirement(A: ArrayLike, moment: float = 2) -> Requirement:
    """Return the limit of rare encoding: Σ log₂|λ| over the unstable modes, and η·log₂ max|λ|.

    No scheme whatever does with fewer bits.

    Args:
        A: the discrete plant's state matrix.
        moment: η, the moment of the state that must stay bounded. 2 is the mean square.

    >>> limiting_requirement([[2, 0], [0, 4]]).bits
    3.0
    """
    sizes = np.abs(np.linalg.eigvals(np.atleast_2d(np.asarray(A, dtype=np.float64))))
    return Requirement(sum(_log(size) for size in sizes), moment * _log(sizes.max()))


# Stabilizable regions, for modes μ per channel bit


def largest_log_mode(channel: Memoryless, moment: float = 2, random_coding: bool = False) -> float:
    """Return log₂|μ| of the fastest scalar plant that can be held: the most of min(R, β/η).

    The plant grows by μ for each bit sent, so by μⁿ in a step of n bits.

    Args:
        channel: one from `bec`, `bsc` or `packet_erasures`.
        moment: η, the moment of the state that must stay bounded. 2 is the mean square.
        random_coding: limit the exponent β to E_r, as in Sahai and Mitter's theorem.

    >>> round(largest_log_mode(bec(0.3)), 3)
    0.207
    """
    exponent = channel.random_coding_exponent if random_coding else channel.anytime_exponent
    return bisect(lambda rate: exponent(rate) > moment * rate, 0.0, channel.capacity)


def largest_second_mode(channel: Memoryless, log_mode: float, moment: float = 2) -> float | None:
    """Return the largest log₂|μ₂| that can be held beside μ₁, or None if μ₁ alone is too fast.

    Args:
        channel: one from `bec`, `bsc` or `packet_erasures`.
        log_mode: log₂|μ₁|, the growth of the first mode for each bit sent.
        moment: η, the moment of the state that must stay bounded. 2 is the mean square.

    >>> round(largest_second_mode(bec(0.3), 0.1), 3)
    0.174
    """

    def fits(other: float) -> bool:
        return channel.anytime_exponent(log_mode + other) > moment * max(log_mode, other)

    return bisect(fits, 0.0, channel.capacity) if fits(0.0) else None


def feedback_log_mode(channel: Memoryless, moment: float = 2) -> float:
    """Return `largest_log_mode` for an encoder that learns of each erasure at once: E₀(η)/η.

    Each bit that arrives halves the uncertainty, so the moment stays bounded exactly when
    `|μ|^η · E[2^(−η·bits received)] < 1`. Nothing does better, with or without feedback.

    Args:
        channel: one from `bec` or `packet_erasures`.
        moment: η, the moment of the state that must stay bounded. 2 is the mean square.

    >>> round(feedback_log_mode(bec(0.3)), 3)
    0.537
    """
    if channel.kind != "erasure":
        raise InputError("the region with feedback is derived for erasures only")
    return channel.gallager(moment) / moment


def feedback_second_mode(
    channel: Memoryless, log_mode: float, moment: float = 2
) -> tuple[float, float] | None:
    """Return an inner and an outer bound on log₂|μ₂| with perfect feedback, or None.

    Inner: one queue that repeats each bit until it arrives has the exponent E₀(ρ) at the rate
    E₀(ρ)/ρ. Outer: each mode obeys the scalar limit, and the area of the uncertainty obeys it with
    the moment η/2. The priority queues that the paper plots lie between the two. None means that μ₁
    alone is too fast.

    Args:
        channel: one from `bec` or `packet_erasures`.
        log_mode: log₂|μ₁|, the growth of the first mode for each bit sent.
        moment: η, the moment of the state that must stay bounded. 2 is the mean square.

    >>> inner, outer = feedback_second_mode(bec(0.3), 0.1)
    >>> largest_second_mode(bec(0.3), 0.1) < inner < outer
    True
    """
    alone = feedback_log_mode(channel, moment)
    if log_mode > alone:
        return None

    def fits(other: float) -> bool:
        rate = log_mode + other
        rho = bisect(lambda rho: channel.gallager(rho) > rho * rate, 0.0, 1000.0)
        return channel.gallager(rho) > moment * max(log_mode, other)

    outer = min(alone, feedback_log_mode(channel, moment / 2) - log_mode)
    return bisect(fits, 0.0, channel.capacity), outer


# A given code


@dataclass(frozen=True)
class DistanceProfile:
    """How far a code's words lie from each other, if their inputs parted d steps ago.

    `counts[d − 1][w]` is the number of them at the distance w.

    >>> profile = anytime_distance(ToeplitzCode(n=15, k=5, seed=1), delays=2)
    >>> first, second = profile.union_bound(bec(0.3))
    >>> second < first
    True
    """

    counts: Sequence[Integers]  # counts[d − 1][w] is N_w at delay d

    @property
    def minimum(self) -> list[int]:
        """The fewest bits or packets in which two codewords differ, by delay."""
        return [int(np.flatnonzero(row)[0]) for row in self.counts]

    def union_bound(self, channel: Memoryless) -> list[float]:
        """Return, by delay, a bound on the chance that the oldest error on `channel` is so old."""
        return [float(row @ channel.bhattacharyya ** np.arange(len(row))) for row in self.counts]


def anytime_distance(code: ToeplitzCode, delays: int, packet_bits: int = 1) -> DistanceProfile:
    """Return a code's `DistanceProfile`, by writing out all 2^(k·delays) codewords.

    Args:
        code: the code to measure.
        delays: up to how many steps back. k times this may be at most 22.
        packet_bits: distances count the packets of this size in which two words differ.

    >>> anytime_distance(ToeplitzCode(n=15, k=5, seed=1), delays=3).minimum
    [3, 7, 10]
    """
    if not 0 < code.k * delays <= _MOST_ENUMERATED_BITS:
        raise InputError(f"k × delays must be between 1 and {_MOST_ENUMERATED_BITS}")
    k, starts = code.k, np.arange(0, code.n, packet_bits)
    generator = code.generator(delays)
    weights, counts = np.zeros(1, dtype=np.int64), []
    for d in range(1, delays + 1):
        # The bits of step d, for every history; bit j of a history's index is its source bit j.
        columns = generator[(d - 1) * code.n : d * code.n, : d * k].T
        padded = np.pad(columns, ((0, 0), (0, -code.n % 64)))
        words = np.zeros((1, padded.shape[1] // 64), dtype=np.uint64)
        for column in np.ascontiguousarray(np.packbits(padded, axis=1)).view(np.uint64):
            words = np.vstack([words, words ^ column])
        if packet_bits == 1:
            added = np.bitwise_count(words).sum(axis=1, dtype=np.int64)
        else:
            bits = np.unpackbits(words.view(np.uint8), axis=1, count=code.n)
            added = np.maximum.reduceat(bits, starts, axis=1).sum(axis=1, dtype=np.int64)
        weights = np.tile(weights, 1 << k) + added
        diverging = weights.reshape(-1, 1 << k)[:, 1:]
        counts.append(np.bincount(diverging.ravel(), minlength=d * len(starts) + 1))
    return DistanceProfile(counts)
