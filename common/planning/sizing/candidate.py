"""A quantizer as the planner weighs it, and the scenario keys that describe it once chosen."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import LEVELS_PER_OCTAVE, Zoom
from treeloop.common.limits import MAX_BITS_PER_OUTPUT
from treeloop.common.planning.sizing.control_cost import Curve
from treeloop.common.planning.sizing.modulo import ModuloSizing
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis
from treeloop.common.planning.sizing.pushes import added_covariance, followed
from treeloop.common.planning.sizing.zooming import SettledFilter, Span, three_digits
from treeloop.common.scenario.schema import QuantizerSettings

# A symbol stands for bins that lie a whole span apart. If half a span is this many deviations of
# the prediction, the nearest is the right one in all but 0.3% of the steps.
_CLEAR_DEVIATIONS = 3.0
_MOST_FURTHER_OCTAVES = 20  # that an escape may widen the bins by: a push of a million spans
# A smaller jump wins a near tie, since it costs less at each escape that the noise causes.
_SMALLER_JUMP_MAY_COST = 1.25


@dataclass(frozen=True, eq=False)
class QuantizerCandidate:
    """Bits and bins for each output, with what they cost the loop at each age of the news."""

    analysis: PlantAnalysis
    bits: tuple[int, ...]  # for each output of the plant
    filter: SettledFilter  # the Kalman filter behind these bins
    span: Span = Span.MODULO
    canonical: ModuloSizing | None = None  # where the paper's rule sized it
    measured: Floats | None = None  # the estimator's error covariance, where it has no formula

    @cached_property
    def spans(self) -> Floats:
        """The range of each output that is sent: its number of bins times their width."""
        spans: Floats = self.filter.widths * 2.0 ** np.array(self.bits)[list(self.filter.sent)]
        return spans

    @cached_property
    def deviations(self) -> Floats:
        """How far each output is from its prediction, after 0, 1, 2, … steps without news."""
        return self.analysis.deviations(self.filter)

    @cached_property
    def kalman_curves(self) -> Floats:
        """The cost at each age of the news, with a Kalman filter."""
        return self._with_bins(self.analysis.cost.curves(self.filter.update.covariance))

    @cached_property
    def box_curves(self) -> Floats:
        """The same with the hypercuboid filter, whose centre is a deadbeat observer."""
        assert self.canonical is not None
        form = self.canonical.form
        noise = self.analysis.model.quantized_covariance(self.filter.sent, self.filter.widths)
        gain = form.T_inverse @ form.J
        return self._with_bins(self.analysis.cost.observer_curves(self.filter.C, gain, noise))

    def _with_bins(self, curves: Floats) -> Floats:
        curves[Curve.CAUTIOUS] += self.analysis.cost.of_bins(self.filter)
        return curves

    @cached_property
    def entropy(self) -> float:
        """The bits of information in a symbol, given those before it."""
        widths = self.filter.widths
        relative = self.filter.update.innovation / np.outer(widths, widths)
        return float(np.linalg.slogdet(2 * math.pi * math.e * relative)[1]) / math.log(4)

    @cached_property
    def bridged_steps(self) -> int:
        """The most steps without news after which a symbol still tells its bin."""
        clear = (2 * _CLEAR_DEVIATIONS * self.deviations[1:] < self.spans).all(axis=1)
        return int(np.cumprod(clear).sum())

    def with_range_bits(self, k: int) -> "QuantizerCandidate":
        """Return the same bins as a modulo quantizer of up to k bits, with wider spans."""
        bits, sent = list(self.bits), self.filter.sent
        for turn in range(min(k - sum(bits), MAX_BITS_PER_OUTPUT * len(sent))):
            i = sent[turn % len(sent)]
            bits[i] = min(bits[i] + 1, MAX_BITS_PER_OUTPUT)
        widened = replace(self, bits=tuple(bits), span=Span.MODULO)
        # These do not depend on the span, and are slow to work out again.
        vars(widened).update(deviations=self.deviations, kalman_curves=self.kalman_curves)
        return widened

    def settings(self, given: QuantizerSettings, pushes: list[Floats]) -> QuantizerSettings:
        """Return every key of the quantizer, so that a recorded run needs no planner."""
        analysis, settled = self.analysis, self.filter
        if self.span is not Span.MODULO and given.bin_width is None:
            reach = np.array(self._by_output(settled.reach(self.span)))
            exact = analysis.allocator(self.span).size(self.bits, reach, exact=True)
            settled = exact.filter if exact else settled
        if self.canonical is None and given.bin_width is None:
            settled = replace(settled, widths=three_digits(settled.widths))
        widths = self._by_output(settled.widths)
        if self.span is Span.MODULO:
            return QuantizerSettings(kind="modulo", bits=self.bits, bin_width=widths)
        sizer, bits = analysis.zoom_sizer, [self.bits[i] for i in settled.sent]
        narrowing = given.narrowing or sizer.narrowing(settled, bits)
        usual = Zoom(tuple(bits), tuple(settled.widths), sizer.widening(), narrowing)
        return QuantizerSettings(
            kind="zooming",
            bits=self.bits,
            bin_width=widths,
            widening=given.widening or self._widening(settled, usual, pushes),
            narrowing=narrowing,
            start=sizer.start(settled, bits, self.span) if given.start is None else given.start,
            pretended_noise=analysis.pretended,
        )

    def _widening(self, settled: SettledFilter, usual: Zoom, pushes: list[Floats]) -> int:
        """Return the levels to zoom out by: more than usual, if that clearly eases the pushes.

        Wider jumps end the blind steps sooner, but leave coarser bins behind them.
        """
        cost = self.analysis.cost

        def price(widening: int) -> float:
            zoom = replace(usual, widening=widening)
            added = (added_covariance(settled, followed(settled, push, zoom)) for push in pushes)
            total = cost.fresh(sum(added, settled.update.covariance))
            return total if math.isfinite(total) else math.inf

        further = range(_MOST_FURTHER_OCTAVES + 1 if pushes else 1)
        widenings = [usual.widening + each * LEVELS_PER_OCTAVE for each in further]
        prices = list(map(price, widenings))
        bar = _SMALLER_JUMP_MAY_COST * min(prices)
        return next(each for each, own in zip(widenings, prices, strict=True) if own <= bar)

    def _by_output(self, values: Floats) -> tuple[float, ...]:
        return self.analysis.model.by_output(self.filter.sent, values.tolist())
