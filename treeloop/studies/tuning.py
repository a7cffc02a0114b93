"""Each scheme's best k, quantizer and bins: the planner proposes, and pilot runs decide."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from common import limits
from common.planning.blueprint import Blueprint
from common.planning.choice.planner import QUICK_FORM_STATES
from common.planning.prediction.forecast import SET_FILTERS
from common.scenario.schema import Scenario
from treeloop.scoring.scores import Scores
from treeloop.studies.variants import resolved, variant

Pilot = Callable[[Sequence[Blueprint]], list[Scores]]
# Wider bins make a lost step less ambiguous.
_TREE_WIDTHS = (1.4, 2.0)
_BASELINE_WIDTHS = (0.35, 0.5, 0.7, 1.4, 2.0, 4.0)
_CONVINCING_ERRORS = 2.0


def tuned(given: Scenario, planned: Sequence[Blueprint], pilot: Pilot) -> list[Blueprint]:
    """`pilot` runs blueprints on the same draws, which must not be those of the study."""
    best, scores = list(planned), pilot(planned)
    for rivals_of in (_other_sizes, _other_widths, _same_spans):
        rivals = [
            (place, rival)
            for place, holder in enumerate(best)
            for rival in map(resolved, rivals_of(given, holder))
            if rival and rival.scenario != holder.scenario
        ]
        for (place, rival), each in zip(rivals, pilot([r for _, r in rivals]), strict=True):
            if beats(each, scores[place]):
                best[place], scores[place] = rival, each
    return best


def beats(rival: Scores, holder: Scores) -> bool:
    """By more than luck. Logarithms keep one bad run from hiding a steady difference."""
    lost = rival["diverged"].sum(), holder["diverged"].sum()
    if lost[0] != lost[1]:
        return bool(lost[0] < lost[1])
    ours, theirs = rival["weighted_cost"], holder["weighted_cost"]
    both = np.isfinite(ours) & np.isfinite(theirs) & (ours > 0) & (theirs > 0)
    if both.sum() < 2 or ours[both].mean() >= theirs[both].mean():
        return False
    gains = np.log(theirs[both] / ours[both])
    return bool(gains.mean() > _CONVINCING_ERRORS * gains.std(ddof=1) / math.sqrt(len(gains)))


def _other_sizes(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """The neighbours of its k, and for a tree code the other quantizer."""
    code, n = holder.scenario.code, holder.n
    unit = 8 if code.field == 256 else 1
    step = unit * max(1, holder.k // (10 * unit))
    kinds: list[str | None] = [holder.scenario.quantizer.kind]
    if holder.is_tree and holder.estimator not in SET_FILTERS:
        kinds = ["zooming", *["modulo"] * (holder.model.states <= QUICK_FORM_STATES)]
    for kind in kinds:
        for k in (holder.k - step, holder.k, holder.k + step):
            if 0 < k <= n:
                yield variant(
                    given, n, k, code=code.kind, estimator=holder.estimator, quantizer=kind
                )


def _other_widths(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """Only a source prior can make use of a span that is wider than the worst case."""
    quantizer = holder.scenario.quantizer
    if holder.estimator != "source-aided" or quantizer.kind != "modulo":
        return
    for factor in _TREE_WIDTHS if holder.is_tree else _BASELINE_WIDTHS:
        widths = tuple(float(f"{factor * width:.8g}") for width in quantizer.bin_width or ())
        wider = quantizer.model_copy(update={"bin_width": widths})
        yield holder.scenario.model_copy(update={"quantizer": wider})


def _same_spans(given: Scenario, holder: Blueprint) -> Iterator[Scenario]:
    """A baseline's span is what outlasts a burst. Further bits can make its bins finer."""
    scenario, quantizer = holder.scenario, holder.scenario.quantizer
    for more in () if holder.is_tree else (-1, 1, 2):
        bits = tuple(count and count + more for count in quantizer.bits or ())
        if sum(map(bool, bits)) == len(holder.quantizer.sent) and sum(bits) <= holder.n:
            widths = tuple(width / 2**more for width in quantizer.bin_width or ())
            other = variant(
                given, holder.n, sum(bits), code=scenario.code.kind, estimator=holder.estimator
            )
            resized = quantizer.model_copy(update={"bits": bits, "bin_width": widths})
            if max(bits) <= limits.MAX_BITS_PER_OUTPUT:
                yield other.model_copy(update={"quantizer": resized})
