"""Each scheme's best k, quantizer and bins: the planner proposes, and pilot runs decide."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from common import limits
from common.planning.blueprint import Blueprint
from common.planning.choice import policy
from common.scenario.schema import Scenario
from treeloop.scoring.scores import Scores
from treeloop.studies.variants import resolved, variant

Pilot = Callable[[Sequence[Blueprint]], list[Scores]]


def tuned(given: Scenario, planned: Sequence[Blueprint], pilot: Pilot) -> list[Blueprint]:
    """Return each planned scheme, or a neighbour of it that is clearly better in pilot runs.

    `pilot` runs blueprints on the same draws, which must not be those of the study.
    """
    best, scores = list(planned), pilot(planned)
    for rivals_of in (_other_sizes, _other_widths, _same_spans):
        rivals = [
            (place, rival)
            for place, holder in enumerate(best)
            if not holder.plain_code  # which has nothing to tune
            for rival in map(resolved, rivals_of(given, holder))
            if rival and rival.scenario != holder.scenario
        ]
        for (place, rival), each in zip(rivals, pilot([r for _, r in rivals]), strict=True):
            if beats(each, scores[place]):
                best[place], scores[place] = rival, each
    return best


def beats(rival: Scores, holder: Scores) -> bool:
    """Return whether the rival is better by more than luck, on the same draws.

    Logarithms keep one bad run from hiding a steady difference.
    """
    lost = rival["diverged"].sum(), holder["diverged"].sum()
    if lost[0] != lost[1]:
        return bool(lost[0] < lost[1])
    ours, theirs = rival["weighted_cost"], holder["weighted_cost"]
    both = np.isfinite(ours) & np.isfinite(theirs) & (ours > 0) & (theirs > 0)
    if both.sum() < 2 or ours[both].mean() >= theirs[both].mean():
        return False
    gains = np.log(theirs[both] / ours[both])
    standard_error = gains.std(ddof=1) / math.sqrt(len(gains))
    return bool(gains.mean() > policy.CONVINCING_ERRORS * standard_error)


def _other_sizes(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """Yield the scheme at the neighbours of its k, and for a tree code with either quantizer."""
    code, n = holder.scenario.code, holder.n
    step = code.unit_bits * max(1, holder.k // (10 * code.unit_bits))
    kinds: list[str | None] = [holder.scenario.quantizer.kind]
    if holder.code_traits.has_memory and holder.estimator_traits.zooming_filter:
        small = holder.model.states <= policy.SMALL_PLANT_STATES
        kinds = ["zooming", "modulo"] if small else ["zooming"]
    for kind in kinds:
        for k in (k for k in (holder.k - step, holder.k, holder.k + step) if 0 < k <= n):
            yield variant(given, n, k, code=code.kind, estimator=holder.estimator, quantizer=kind)


def _other_widths(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """Yield the scheme with other bin widths, if it has a source prior to make use of them."""
    quantizer = holder.scenario.quantizer
    if not holder.estimator_traits.has_source_prior or quantizer.kind != "modulo":
        return
    for factor in policy.TREE_WIDTHS if holder.code_traits.has_memory else policy.BASELINE_WIDTHS:
        widths = tuple(float(f"{factor * width:.8g}") for width in quantizer.bin_width or ())
        wider = quantizer.model_copy(update={"bin_width": widths})
        yield holder.scenario.model_copy(update={"quantizer": wider})


def _same_spans(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """Yield a baseline with finer or coarser bins over the same span, which outlasts its bursts."""
    scenario, quantizer = holder.scenario, holder.scenario.quantizer
    for more in () if holder.code_traits.has_memory else (-1, 1, 2):
        bits = tuple(count and count + more for count in quantizer.bits or ())
        if sum(map(bool, bits)) == len(holder.quantizer.sent) and sum(bits) <= holder.n:
            widths = tuple(width / 2**more for width in quantizer.bin_width or ())
            other = variant(
                given, holder.n, sum(bits), code=scenario.code.kind, estimator=holder.estimator
            )
            resized = quantizer.model_copy(update={"bits": bits, "bin_width": widths})
            if max(bits) <= limits.MAX_BITS_PER_OUTPUT:
                yield other.model_copy(update={"quantizer": resized})
