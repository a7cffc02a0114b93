"""What a run's summary can say where a node's telemetry is missing."""

from treeloop.scoring.scores import Tally
from treeloop.scoring.summary import Summary

# The figures that rest on each node's telemetry. Without the observer's, there are no rows at all.
_OF_THE_OBSERVER = (
    *("peak_state", "max_encoder_memory", "missed_deadlines", "packets_sent", "escapes"),
    *("noise_bound_violations", "float_overflows"),
)
_OF_THE_CHANNEL = ("damaged_share", "floor", "regulation_floor", "below_floor")
_OF_THE_CONTROLLER = (
    *("containment_violations", "paths_lost", "paths_regained", "fresh_starts", "blind_steps"),
)


def as_reported(summary: Summary, tally: Tally) -> Summary:
    """Return the summary with None where no step was reported, and not 0."""
    if not summary.telemetry_gaps:
        return summary
    figures, corrected = tally.figures, dict[str, object]()
    if figures["steps"]:
        corrected["packets_sent"] = 1 - figures["silent_steps"] / figures["steps"]
    else:
        corrected |= dict.fromkeys(_OF_THE_OBSERVER)
    if tally.carried_steps:
        bits = max(1, tally.carried_packets) * summary.n
        corrected["damaged_share"] = float(figures["damaged_bits"] / bits)
    else:
        corrected |= dict.fromkeys(_OF_THE_CHANNEL)
    if not any(summary.lag_counts):
        corrected |= dict.fromkeys(_OF_THE_CONTROLLER) | {"lag_counts": []}
    return summary.model_copy(update=corrected)
