"""A summary in words, for the terminal and for the report alike."""

from treeloop.records.summary import Summary


def number(value: float | None, missing: str = "–") -> str:
    if value is None:
        return missing
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def with_interval(
    value: float | None, interval: list[float | None] | None, missing: str = "∞"
) -> str:
    if value is None or not interval:
        return number(value, missing)
    return f"{number(value)} ({number(interval[0], '∞')} to {number(interval[1], '∞')})"


def verdict(summary: Summary) -> str:
    steps, runs = summary["steps"], summary["runs"]
    if runs > 1:
        return f"{summary['diverged'] or 'None'} of {runs:,} runs of {steps:,} steps diverged"
    return {
        "completed": f"No divergence in {steps:,} steps",
        "diverged": f"Diverged at step {steps:,}: {summary['cause']}",
    }.get(summary["verdict"], f"Stopped after {steps:,} steps: {summary['cause']}")


def figures(summary: Summary) -> list[tuple[str, str]]:
    counts = summary["lag_counts"]
    total = max(1, sum(counts))
    missing = "∞" if summary["diverged"] else "–"
    rows = [("Cost", with_interval(summary["cost"], summary["cost_interval"], missing))]
    if summary["runs"] > 1:
        median = with_interval(summary["cost_median"], summary["cost_median_interval"])
        rows = [("Mean cost (95%)", rows[0][1]), ("Median cost (95%)", median)]
    ratio = f" (ratio {number(summary['cost_ratio'])})" if summary["cost_ratio"] else ""
    return [
        *rows,
        ("Perfect link", number(summary["perfect_link_cost"]) + ratio),
        ("Peak |x|", number(summary["peak_state"])),
        ("Bits damaged", f"{summary['damaged_share']:.1%}"),
        ("Decoded at once", f"{counts[0] / total:.1%} (longest lag {len(counts) - 1})"),
        ("Encoder memory", f"{summary['max_encoder_memory']:,} steps at most"),
        ("Missed deadlines", f"{summary['missed_deadlines']:,}"),
        ("Steps per second", number(summary["steps_per_second"])),
    ]


def cautions(summary: Summary) -> list[str]:
    """What a reader must know before trusting the figures."""
    texts = {
        "noise_bound_violations": "The plant left the model's noise bounds in {:,} steps, so the "
        "filter's guarantees did not hold there.",
        "containment_violations": "The state was outside the filter's set in {:,} steps. Where "
        "bits flip, that goes with each decision that is wrong for a while.",
        "memory_cap_reached": "The encoder reached feedback.max_memory and dropped steps that "
        "were never acknowledged.",
        "telemetry_gaps": "Telemetry is missing for {:,} steps (see the gap column); the figures "
        "cover the rest.",
        "rejected_messages": "{:,} messages were dropped as malformed, repeated or out of place.",
    }
    found = [text.format(summary[key]) for key, text in texts.items() if summary[key]]
    if (summary["cost_ratio"] or 0) > 1000:
        found.append(
            "The cost is over 1000 times the perfect link's: the plant got far away, "
            "even if not as far as the limit that counts as divergence."
        )
    if summary["paths_lost"]:
        found.append(
            f"The list lost the true path {summary['paths_lost']:,} times, and regained it "
            f"{summary['paths_regained']:,} times."
        )
    return found
