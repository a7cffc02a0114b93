"""The quantizers that fit what a scenario gives, each family from its finest bins down.

`k` is the number of bits where the scenario gives it, and `most_k` the limit where it does not.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from treeloop.common import limits
from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import half_spans
from treeloop.common.errors import InputError
from treeloop.common.planning.sizing.bit_allocator import NEGLIGIBLE, Allocation
from treeloop.common.planning.sizing.candidate import QuantizerCandidate
from treeloop.common.planning.sizing.modulo import ModuloSizer, ModuloSizing
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis, paper_sizer
from treeloop.common.planning.sizing.zooming import Span, sent_outputs
from treeloop.common.plant.noise import per_component
from treeloop.common.scenario.schema import QuantizerSettings

# For each output, beyond the fewest that the paper's quantizer needs. Its bins are then thousands
# of times narrower than the noise, so the search may end.
_MOST_FURTHER_BITS = 12


class TooFewBits(InputError):
    """No quantizer of this many bits can follow the plant."""


def given_widths(given: QuantizerSettings, outputs: int, sent: tuple[int, ...]) -> Floats:
    """Return the scenario's own bin width for each output that is sent."""
    assert given.bin_width is not None
    widths = per_component(given.bin_width, outputs)
    if not sent or (widths[list(sent)] < 1e-60).any():
        raise InputError("quantizer.bin_width: must be positive for each output that is sent")
    return widths[list(sent)]


# The paper's modulo quantizer


def fewest_modulo_bits(sizer: ModuloSizer) -> int:
    if (fewest := sizer.fewest_bits()) is None:
        raise InputError(
            "plant.A: the plant is too ill-conditioned or too fast for any quantizer of "
            f"{limits.MAX_BITS_PER_OUTPUT} bits per output. Sample it faster, or measure more of it"
        )
    return fewest


def modulo_sizing(sizer: ModuloSizer, bits: tuple[int, ...] | None, k: int) -> ModuloSizing:
    """Return the bins for these bits, or else for the best sharing of k. Raises `TooFewBits`."""
    if sizing := sizer.share(k) if bits is None else sizer.with_bits(bits):
        return sizing
    if bits is None:
        raise TooFewBits(
            f"code.k: {k} is too few bits for this plant. Use k ≥ {fewest_modulo_bits(sizer)}"
        )
    raise TooFewBits(
        f"quantizer.bits: {list(bits)} is too few bits for this plant, or sends an output that "
        "repeats others. Remove the key to have the bits shared out"
    )


def _modulo_candidate(
    analysis: PlantAnalysis, given: QuantizerSettings, sizing: ModuloSizing
) -> QuantizerCandidate | None:
    model, sent, widths = analysis.model, sizing.form.outputs, np.array(sizing.bin_width)
    if given.bin_width is not None:
        widths = given_widths(given, model.outputs, sent)
    settled, bits = analysis.zoom_sizer.settle(sent, widths), model.by_output(sent, sizing.bits)
    return QuantizerCandidate(analysis, bits, settled, Span.MODULO, sizing) if settled else None


def modulo(
    analysis: PlantAnalysis, given: QuantizerSettings, k: int | None, most_k: int
) -> list[QuantizerCandidate]:
    """Return the paper's quantizer at each k, up to the first whose bins are fine enough."""
    sizer = paper_sizer(analysis.packet_model)
    if k is not None:
        only = _modulo_candidate(analysis, given, modulo_sizing(sizer, given.bits, k))
        return [only] if only else []
    fewest, found = fewest_modulo_bits(sizer), []
    last = min(most_k, fewest + _MOST_FURTHER_BITS * analysis.model.outputs)
    fine_enough = (1 + NEGLIGIBLE) * analysis.cost.fresh(analysis.perfect.update.covariance)
    for each in range(fewest, last + 1):
        sizing = sizer.share(each)
        if sizing and (candidate := _modulo_candidate(analysis, given, sizing)):
            fits = sizer.guarantees(sizing, candidate.filter.widths.tolist())
            if fits or each == most_k:
                found.append(candidate)
            cost = analysis.cost.of_filter(candidate.filter)
            if fits and (given.bin_width is not None or cost < fine_enough):
                break
    return found[::-1]


# The zooming quantizer


def zooming(
    analysis: PlantAnalysis, given: QuantizerSettings, k: int | None, most_k: int, span: Span
) -> Iterator[QuantizerCandidate]:
    """Yield the zooming quantizer at each k, with ranges that follow the rule `span`."""
    if given.bin_width is not None:
        yield from filter(None, [_with_given_widths(analysis, given, k, span)])
        return
    allocator = analysis.allocator(span)
    found: Iterator[Allocation | None] = allocator.allocations(most_k)
    if k is not None:
        found = iter([allocator.size(given.bits) if given.bits else allocator.at(k)])
    for allocation in filter(None, found):
        yield QuantizerCandidate(analysis, allocation.bits, allocation.filter, span)


def _with_given_widths(
    analysis: PlantAnalysis, given: QuantizerSettings, k: int | None, span: Span
) -> QuantizerCandidate | None:
    """Return the quantizer with the scenario's bins and enough of them, or None if k is too few."""
    assert given.bin_width is not None
    outputs, bits = analysis.model.outputs, given.bits
    marks = bits or per_component(given.bin_width, outputs)
    sent = sent_outputs(marks)
    settled = analysis.zoom_sizer.settle(sent, given_widths(given, outputs, sent))
    if settled is None:
        raise InputError(
            f"quantizer.{'bits' if bits else 'bin_width'}: the outputs that are sent do not show "
            "every unstable mode. Send another"
        )
    bins = settled.reach(span) / settled.widths
    if bits is None:
        # Bins on both sides of the prediction, its own, one for the escape, and the margin.
        counts = [max(2, math.ceil(math.log2(2 * each + 2.1))) for each in bins]
        if max(counts) > limits.MAX_BITS_PER_OUTPUT or sum(counts) > (k or math.inf):
            return None
        bits = analysis.model.by_output(sent, counts)
    if span is Span.WORST_CASE and not (bins <= half_spans([bits[i] for i in sent])).all():
        return None
    return QuantizerCandidate(analysis, bits, settled, span)


# For the baselines: modulo quantizers whose bins a Kalman filter places


def with_given_bits(analysis: PlantAnalysis, bits: tuple[int, ...]) -> Iterator[QuantizerCandidate]:
    """Yield quantizers of these bits, which spend ever more of them on range."""
    allocator = analysis.allocator(Span.FOUR_DEVIATIONS)
    for_bins = (tuple(max(min(b, 2), b - spent) for b in bits) for spent in range(max(bits)))
    for allocation in filter(None, map(allocator.size, dict.fromkeys(for_bins))):
        yield QuantizerCandidate(analysis, bits, allocation.filter)


def with_wider_ranges(
    analysis: PlantAnalysis, most_k: int, range_bits: Sequence[int]
) -> Iterator[QuantizerCandidate]:
    """Yield each width of the bins with so many more bits for each sensor, and with all bits."""
    for allocation in analysis.allocator(Span.FOUR_DEVIATIONS).allocations(most_k):
        narrow = QuantizerCandidate(analysis, allocation.bits, allocation.filter)
        ks = (allocation.k + each * len(allocation.filter.sent) for each in range_bits)
        yield from map(narrow.with_range_bits, sorted({most_k, *(k for k in ks if k < most_k)}))
