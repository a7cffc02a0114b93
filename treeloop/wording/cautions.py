"""What a reader must know before trusting a summary's figures."""

from treeloop.scoring.summary import Summary
from treeloop.scoring.trace_use import TraceUse
from treeloop.wording.penalty import has_heavy_tail, why_below_floor
from treeloop.wording.verdict import on_a_perfect_link

ESCAPES_PERSIST = (
    "Escapes keep coming: the plant strays further from its model than the bins allow for. Raise "
    "controller.model_error, or set controller.integral for a lasting load"
)
_NOT_THE_LINK = (
    "The link is not to blame for a loop that fails without it. Check the law, its sign and the "
    "limits. An offset under a load needs integral action, and a path needs controller.reference."
)
# For each figure that is worth a word unless it is zero, the sentence that it goes into.
_OF_A_COUNT = {
    "escapes_persist": f"{ESCAPES_PERSIST}.",
    "float_overflows": "In {:,} steps a number was too large for code.float_bits, and the "
    "largest float was sent in its place. 16 bits hold up to 65,504.",
    "noise_bound_violations": "The plant left the model's noise bounds in {:,} steps, so the "
    "filter's guarantees did not hold there.",
    "containment_violations": "The state was outside the filter's set in {:,} steps. Where "
    "bits flip, that goes with each decision that is wrong for a while.",
    "overruns": "In {:,} of the runs a measurement left the modulo quantizer's range, so that "
    'its bin was misplaced. From that, quantizer.kind = "zooming" recovers.',
    "memory_cap_reached": "The encoder reached feedback.max_memory and dropped steps that "
    "were never acknowledged.",
    "telemetry_gaps": "Telemetry is missing for {:,} steps (see the gap column); the figures "
    "cover only what was reported.",
    "rejected_messages": "{:,} messages were dropped as malformed, repeated or out of place.",
}


def cautions(summary: Summary) -> list[str]:
    found = [heavy_tail_caution(summary), why_below_floor(summary.below_floor)]
    if summary.fails_on_a_perfect_link:
        found = [_NOT_THE_LINK]
    elif summary.perfect_link_failures and not summary.diverged:
        found.append(f"{on_a_perfect_link(summary)}.")
    for figure, sentence in _OF_A_COUNT.items():
        if count := getattr(summary, figure):
            found.append(sentence.format(count))
    if summary.diverged < summary.runs:  # or else it is their falls that end them
        found += (trace_caution(use, "`--whole-trace`") for use in summary.traces)
    if summary.blind_steps:
        found.append(
            f"The decoder fell too far behind, and the controller was blind for another "
            f"{summary.blind_steps:,} steps. Fresh starts: {summary.fresh_starts:,}."
        )
    if summary.paths_lost and summary.paths_lost > (summary.paths_regained or 0):
        found.append(
            f"The list lost the true path {summary.paths_lost:,} times, and regained it "
            f"{summary.paths_regained:,} times."
        )
    return list(filter(None, found))


def heavy_tail_caution(summary: Summary) -> str | None:
    """Return the sentences that warn of a mean or variance that is not finite, or None."""
    if not has_heavy_tail(summary):
        return None
    evidence = "The worst runs suggest a cost with"
    if summary.heavy_tail_by == "theory":
        evidence = "By theory the cost has"
    text = f"{evidence} no finite {summary.heavy_tail}. "
    if summary.runs == 1:
        return text + "A longer run will meet ever worse bursts."
    harm = "The mean grows with the number of runs"
    if summary.heavy_tail == "variance":
        harm = "The mean of some runs is likely too low"
    return f"{text}{harm}: report the median beside it."


def trace_caution(use: TraceUse, option: str) -> str | None:
    """Return how much of a log was left unused, and that `option` uses it all. None if none was."""
    used, packets = use.packets_used, use.packets
    if used >= packets:
        return None
    text = f"A run used {used:,} of the {use.link} trace's {packets:,} packets"
    text += f" ({used / packets:.1%})"
    if use.missed_the_worst:
        text += f". Its worst burst loses {use.worst_burst:,} in a row, "
        text += f"and the worst that was met {use.worst_burst_used:,}"
    else:
        text += f", and its worst burst of {use.worst_burst:,} was met"
    return f"{text}. {option} runs all {use.whole_steps:,} steps."
