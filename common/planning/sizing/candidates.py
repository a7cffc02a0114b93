"""The quantizers that fit what a scenario gives, each family from its finest bins down."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from common import limits
from common.arrays import Floats
from common.coding.zoom import half_spans
from common.errors import InputError
from common.planning.prediction.forecast import QuantizerCandidate
from common.planning.sizing.bit_allocator import Allocation
from common.planning.sizing.modulo import ModuloSizer, ModuloSizing
from common.planning.sizing.plant_analysis import PlantAnalysis, paper_sizer
from common.plant.noise import per_component
from common.scenario.schema import QuantizerSettings

_MOST_FURTHER_BITS = 12  # for each output, beyond the fewest that the paper's quantizer needs


class TooFewBits(InputError):
    """No quantizer of this many bits can follow the plant."""


def given_widths(quantizer: QuantizerSettings, outputs: int, sent: tuple[int, ...]) -> Floats:
    assert quantizer.bin_width is not None
    widths = per_component("quantizer.bin_width", quantizer.bin_width, outputs, "output")
    if not sent or (widths[list(sent)] < 1e-60).any():
        raise InputError("quantizer.bin_width: must be positive for each output that is sent")
    return widths[list(sent)]


def for_each_output(outputs: int, sent: tuple[int, ...], values: list[float]) -> tuple[float, ...]:
    """Zero for those that are not sent."""
    found = dict(zip(sent, values, strict=True))
    return tuple(found.get(i, 0 * values[0]) for i in range(outputs))


def bits_of(outputs: int, sizing: ModuloSizing) -> tuple[int, ...]:
    found = dict(zip(sizing.form.outputs, sizing.bits, strict=True))
    return tuple(found.get(i, 0) for i in range(outputs))


# The paper's


def fewest_paper_bits(sizer: ModuloSizer) -> int:
    fewest = sizer.fewest_bits()
    if fewest is None:
        raise InputError(
            "plant.A: the plant is too ill-conditioned or too fast for any quantizer of "
            f"{limits.MAX_BITS_PER_OUTPUT} bits per output. Sample it faster, or measure more of it"
        )
    return fewest


def paper_sizing(sizer: ModuloSizer, bits: tuple[int, ...] | None, k: int) -> ModuloSizing:
    if sizing := sizer.share(k) if bits is None else sizer.with_bits(bits):
        return sizing
    if bits is None:
        raise TooFewBits(
            f"code.k: {k} is too few bits for this plant. Use k ≥ {fewest_paper_bits(sizer)}"
        )
    raise TooFewBits(
        f"quantizer.bits: {list(bits)} is too few bits for this plant, or sends an output that "
        "repeats others. Remove the key to have the bits shared out"
    )


def paper_offer(
    analysis: PlantAnalysis, quantizer: QuantizerSettings, sizing: ModuloSizing
) -> QuantizerCandidate | None:
    outputs, sent = analysis.model.outputs, sizing.form.outputs
    widths = np.array(sizing.bin_width)
    if quantizer.bin_width is not None:
        widths = given_widths(quantizer, outputs, sent)
    observed = analysis.zoom_sizer.observe(sent, widths)
    return (
        QuantizerCandidate(analysis, bits_of(outputs, sizing), observed, None, sizing)
        if observed
        else None
    )


def paper_offers(
    analysis: PlantAnalysis, quantizer: QuantizerSettings, k: int | None, most: int
) -> Iterator[QuantizerCandidate]:
    sizer = paper_sizer(analysis.model)
    if k is not None:
        yield from filter(
            None, [paper_offer(analysis, quantizer, paper_sizing(sizer, quantizer.bits, k))]
        )
        return
    fewest, offers = fewest_paper_bits(sizer), list[QuantizerCandidate]()
    ideal = analysis.cost.fresh_harm(analysis.perfect.update.covariance)
    harms: list[float] = []
    for each in range(fewest, min(most, fewest + _MOST_FURTHER_BITS * analysis.model.outputs) + 1):
        sizing = sizer.share(each)
        if sizing and (offer := paper_offer(analysis, quantizer, sizing)):
            fits = sizer.guarantees(sizing, offer.observed.widths.tolist())
            if fits or each == most:
                offers.append(offer)
                harms.append(analysis.cost.fresh_harm(offer.observed.update.covariance))
            if fits and (quantizer.bin_width is not None or harms[-1] < 1.002 * ideal):
                break
    yield from reversed(offers)


# Those that the Kalman observer places


def zoom_offers(
    analysis: PlantAnalysis,
    quantizer: QuantizerSettings,
    k: int | None,
    most: int,
    worst_case: bool,
) -> Iterator[QuantizerCandidate]:
    if quantizer.bin_width is not None:
        yield from filter(None, [_with_given_widths(analysis, quantizer, k, worst_case)])
        return
    ladder = analysis.ladder(worst_case)
    rungs: Iterator[Allocation | None] = (rung for rung in ladder.rungs() if rung.k <= most)
    if k is not None:
        rungs = iter([ladder.size(quantizer.bits) if quantizer.bits else ladder.at(k)])
    for rung in filter(None, rungs):
        yield QuantizerCandidate(analysis, rung.bits, rung.observed, worst_case)


def _with_given_widths(
    analysis: PlantAnalysis, quantizer: QuantizerSettings, k: int | None, worst_case: bool
) -> QuantizerCandidate | None:
    assert quantizer.bin_width is not None
    outputs, bits = analysis.model.outputs, quantizer.bits
    marks = bits or per_component("quantizer.bin_width", quantizer.bin_width, outputs, "output")
    sent = tuple(np.flatnonzero(marks).tolist())
    observed = analysis.zoom_sizer.observe(sent, given_widths(quantizer, outputs, sent))
    if observed is None:
        raise InputError(
            f"quantizer.{'bits' if bits else 'bin_width'}: the outputs that are sent do not show "
            "every unstable mode. Send another"
        )
    bins = observed.reach(worst_case) / observed.widths
    if bits is None:
        counts = [max(2, math.ceil(math.log2(2 * each + 2.1))) for each in bins]
        if max(counts) > limits.MAX_BITS_PER_OUTPUT or sum(counts) > (k or math.inf):
            return None
        bits = tuple(map(int, for_each_output(outputs, sent, [*counts])))
    fits = bool((bins <= half_spans([bits[i] for i in sent])).all())
    return (
        QuantizerCandidate(analysis, bits, observed, worst_case) if fits or not worst_case else None
    )


def finished(offer: QuantizerCandidate, given: QuantizerSettings) -> QuantizerSettings:
    """Every key of the quantizer, so that a recorded run does not depend on the planner."""
    analysis, observed, worst_case = offer.analysis, offer.observed, offer.worst_case
    outputs, sent = analysis.model.outputs, observed.sent
    if worst_case is not None and given.bin_width is None:
        ladder = analysis.ladder(worst_case)
        reach = np.array(for_each_output(outputs, sent, observed.reach(worst_case).tolist()))
        exact = ladder.size(offer.bits, Allocation(offer.bits, observed, reach, 0.0), exact=True)
        observed = exact.observed if exact else observed
    widths = observed.widths.tolist()
    if offer.canonical is None and given.bin_width is None:
        widths = [float(f"{width:.3g}") for width in widths]
    each_width = for_each_output(outputs, sent, widths)
    if worst_case is None:
        return QuantizerSettings(kind="modulo", bits=offer.bits, bin_width=each_width)
    observed, sizer = replace(observed, widths=np.array(widths)), analysis.zoom_sizer
    bits = [offer.bits[i] for i in sent]
    return QuantizerSettings(
        kind="zooming",
        bits=offer.bits,
        bin_width=each_width,
        widening=given.widening or sizer.widening(),
        narrowing=given.narrowing or sizer.narrowing(observed, bits),
        start=sizer.start(observed, bits, worst_case) if given.start is None else given.start,
        pretended_noise=analysis.pretended,
    )
