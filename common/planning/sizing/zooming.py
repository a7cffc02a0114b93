"""Bin widths for the zooming quantizer, from the Kalman observer that places its bins.

With the gain L and Φ = A − ALC, output i never lies further from its prediction than

    v̄ᵢ + Σ_t |CΦᵗG|ᵢ w̄ + Σ_t |CΦᵗAL|ᵢ (v̄ + δ/2)

If half the span covers that *worst case*, no escape is ever sent. Where the noise has no bound,
or bits are scarce, the span covers four standard deviations, and escapes deal with the rest.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.coding.zoom import LEVELS_PER_OCTAVE, half_spans, scale_of
from treeloop.common.limits import MAX_ZOOM_LEVEL
from treeloop.common.plant.kalman import Update, is_close, kalman_correction, settled_covariance
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import STABLE_RADIUS, hidden_radius

DEVIATIONS = 4.0  # Gaussian noise then makes an output escape about once in 16,000 steps
# An impulse response is summed from so many terms in each octave of time, and sampled beyond.
# Comparing allocations takes hundreds of these sums; only the chosen one must be exact.
_EXACT_TERMS, _QUICK_TERMS = 4096, 16
# A span over what it must cover: the least, the aim and the most. The exact least leaves room for
# rounding the bins to three digits. The quick one may fall short, as it serves only to compare.
_EXACT_SLACK, _QUICK_SLACK = (1.005, 1.02, 1.05), (0.98, 1.03, 1.08)
# The rates that are tried, in levels a step. 20 levels narrow the bins by a factor of 0.8, and
# so undo an escape in ten steps. A slow filter needs a lower rate, or it escapes again.
_NARROWINGS = (20, 10, 5, 2)
_MOST_START_STEPS = 2000  # each is written into the recorded scenario; escapes serve beyond them


class Span(Enum):
    """What a quantizer's range is sized to hold."""

    WORST_CASE = auto()  # any noise within its bounds, so that it never has to zoom
    FOUR_DEVIATIONS = auto()  # nearly any noise, and it zooms out for the rest
    MODULO = auto()  # it does not zoom: the paper's rule or a baseline's sizes it


def sent_outputs(bits: Iterable[float]) -> tuple[int, ...]:
    """Return the numbers of the outputs that get any bits."""
    return tuple(i for i, count in enumerate(bits) if count)


@dataclass(frozen=True, eq=False)
class SettledFilter:
    """The settled Kalman filter behind bins of these widths."""

    model: LinearModel
    sent: tuple[int, ...]
    widths: Floats
    predicted: Floats  # the covariance before a measurement

    @cached_property
    def C(self) -> Floats:
        return self.model.C[list(self.sent)]

    @cached_property
    def update(self) -> Update:
        noise = self.model.quantized_covariance(self.sent, self.widths)
        return kalman_correction(self.predicted, self.C, noise)

    def deviation(self, P: Floats) -> Floats:
        """Return each measurement's standard deviation from a prediction with covariance P."""
        sensors = self.model.sensor_covariance.diagonal()[list(self.sent)]
        deviation: Floats = np.sqrt(np.abs(((self.C @ P) * self.C).sum(axis=1)) + sensors)
        return deviation

    def worst_case(self, terms: int = _EXACT_TERMS) -> Floats:
        """Return how far bounded noise can take each output from its prediction."""
        model, sent = self.model, list(self.sent)
        pull = model.A @ self.update.gain
        sensors = pull @ model.N[sent] * model.measurement.bound
        sources = np.hstack([model.G * model.process.bound, sensors, pull * self.widths / 2])
        sources = sources[:, sources.any(axis=0)]
        response = _absolute_sum(self.C, model.A - pull @ self.C, sources, terms)
        return model.sensor_bound[sent] + response

    def reach(self, span: Span, terms: int = _EXACT_TERMS) -> Floats:
        """Return what half the span must cover. Pretended noise has no bound, but needs room."""
        deviation = self.deviation(self.predicted)
        if span is Span.FOUR_DEVIATIONS:
            return DEVIATIONS * deviation
        return np.maximum(self.worst_case(terms), 1.5 * deviation)


def _absolute_sum(C: Floats, F: Floats, E: Floats, terms: int) -> Floats:
    """Return the row sums of Σ_t |C Fᵗ E|, from at most `terms` terms in each octave of t."""
    rows, stride, covered = C[None], 1, 1
    total: Floats = np.abs(C @ E).sum(axis=1)
    for _ in range(40):
        later = (rows.reshape(-1, len(F)) @ F).reshape(rows.shape)
        responses = np.abs(later.reshape(-1, len(F)) @ E).sum(axis=1)
        added = stride * responses.reshape(len(rows), -1).sum(axis=0)
        total = total + added
        if covered >= len(F) and not (added > 1e-4 * total).any():
            break
        rows, F, covered = np.concatenate([rows, later]), F @ F, 2 * covered
        if len(rows) > terms:
            rows, stride = rows[::2], 2 * stride
    return total


class ZoomSizer:
    """Finds the bins, the zoom rates and the start of a zooming quantizer for one plant."""

    def __init__(self, model: LinearModel, W: Floats) -> None:
        """Take the plant, and the covariance W of its noise, with any that is pretended."""
        self.model, self.W = model, W
        self._detectable: dict[tuple[int, ...], bool] = {}

    def settle(self, sent: tuple[int, ...], widths: Floats) -> SettledFilter | None:
        """Return the filter behind these bins, or None if it cannot keep the error bounded."""
        model = self.model
        if sent not in self._detectable:
            self._detectable[sent] = hidden_radius(model.A, model.C[list(sent)]) < STABLE_RADIUS
        if not sent or not self._detectable[sent]:
            return None
        noise = model.quantized_covariance(sent, widths)
        P = settled_covariance(model.A, model.C[list(sent)], self.W, noise)
        return None if P is None else SettledFilter(model, sent, widths, P)

    def size(
        self, bits: Sequence[int], guess: Floats, finest: Floats, span: Span, exact: bool
    ) -> tuple[SettledFilter, Floats] | None:
        """Return the filter behind the narrowest bins that fit, and their reach; or None.

        Wider bins worsen the prediction, so this is a fixed point, which the secant method seeks.
        `bits`, `guess` and `finest` have an entry for each output. `guess` is a first value of the
        reach. Bits that would make a bin narrower than `finest` widen the span instead.
        """
        sent = sent_outputs(bits)
        if not sent or max(bits) < 2:
            return None
        half, finest = half_spans([bits[i] for i in sent]), finest[list(sent)]
        least, aim, most = _EXACT_SLACK if exact else _QUICK_SLACK
        widths = np.maximum(aim * guess[list(sent)] / half, finest)
        found, stalls = None, 0
        before = None  # the last pass's miss, and how many times that its step was
        for _ in range(16 if exact or len(sent) < 4 else 8):
            widths = three_digits(widths) if exact else widths
            if (settled := self.settle(sent, widths)) is None:
                break
            reach = settled.reach(span, _EXACT_TERMS if exact else _QUICK_TERMS)
            miss = np.log(np.maximum(aim * reach / half, finest) / widths)
            if (least * reach <= half * widths).all():
                found = settled, reach
                if miss.min() > math.log(aim / most):
                    break
            step = miss
            if before is not None:
                # The share of the miss that the last step closed says how far to go now.
                closed = 1 - np.vdot(miss, before[0]) / np.vdot(before[0], before[0])
                step = miss * np.clip(before[1] / max(closed, 1e-3), 1.0, 4.0)
                stalls += bool(closed < 0.05 * before[1])
            if stalls > 2 or not np.isfinite(step).all():
                break
            before = miss, float(np.abs(step).max() / max(np.abs(miss).max(), 1e-300))
            widths = np.maximum(widths * np.exp(np.clip(step, -8, 8)), finest)
        return found

    def widening(self) -> int:
        """Return the levels to zoom out by at an escape: more than the plant grows in a step."""
        return math.ceil(LEVELS_PER_OCTAVE * math.log2(max(8, 4 * spectral_radius(self.model.A))))

    def narrowing(self, settled: SettledFilter, bits: Sequence[int]) -> int:
        """Return the fastest rate to zoom in at which earlier errors still fit the later bins."""
        A, C = self.model.A, settled.C
        pull = A @ settled.update.gain
        room = (half_spans(bits) * settled.widths / 3) ** 2
        for levels in _NARROWINGS:
            ratio, variance = 2 ** (levels / LEVELS_PER_OCTAVE), np.zeros(len(C))
            errors, kept = ratio * pull * settled.widths / math.sqrt(12), ratio * (A - pull @ C)
            for _ in range(6 * LEVELS_PER_OCTAVE // levels):
                variance += ((C @ errors) ** 2).sum(axis=1)
                errors = kept @ errors
            if (variance <= room).all():
                return levels
        return 1

    def start(self, settled: SettledFilter, bits: Sequence[int], span: Span) -> tuple[int, ...]:
        """Return the level at each step, until the filter has forgotten its doubt about x₀.

        The worst case is followed exactly at first, and then in proportion to the deviation.
        """
        model, sent, C = self.model, list(settled.sent), settled.C
        half = half_spans(bits) * settled.widths
        factor = settled.reach(span) / settled.deviation(settled.predicted)
        P, errors = np.diag(model.initial.variance), np.diag(model.initial.bound)
        exact_steps = 0
        if span is Span.WORST_CASE:  # each exact step adds columns to `errors`, up to 4000 in all
            exact_steps = min(256, 4000 // (model.states + 2 * len(sent)))
        levels: list[int] = []
        for step in range(_MOST_START_STEPS):
            reach = factor * settled.deviation(P)
            if step < exact_steps:
                reach = np.abs(C @ errors).sum(axis=1) + model.sensor_bound[sent]
            levels.append(_level_for(float((reach / half).max())))
            within = (P.diagonal() <= 1.02 * settled.predicted.diagonal()).all()
            forgotten = step >= exact_steps or is_close(settled.predicted, P, 1e-4)
            if not levels[-1] and within and forgotten:
                break
            widths = settled.widths * scale_of(levels[-1])
            gain, _, P = kalman_correction(P, C, model.quantized_covariance(sent, widths))
            P, pull = model.A @ P @ model.A.T + self.W, model.A @ gain
            if step < exact_steps:
                sensors = pull @ model.N[sent] * model.measurement.bound
                fresh = (model.G * model.process.bound, sensors, pull * widths / 2)
                errors = np.hstack([(model.A - pull @ C) @ errors, *fresh])
        return tuple(np.trim_zeros(levels, "b"))


def _level_for(scale: float) -> int:
    """Return the lowest level with at least this scale."""
    if not scale > 1:
        return 0
    mantissa, octaves = math.frexp(min(scale, 1e100))
    return min(MAX_ZOOM_LEVEL, math.ceil((octaves + 2 * mantissa - 2) * LEVELS_PER_OCTAVE))


def three_digits(widths: Floats) -> Floats:
    """Return the widths rounded to three digits, so that every machine derives the same."""
    return np.array([float(f"{width:.3g}") for width in widths])
