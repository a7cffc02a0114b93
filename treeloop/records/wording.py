"""A summary in words, for the terminal and for the report alike."""

from collections.abc import Mapping
from typing import Any

from treeloop.common.errors import counted
from treeloop.common.planning.delays import delay_rows
from treeloop.records import host
from treeloop.scoring.summary import Summary

ESCAPES_PERSIST = (
    "Escapes keep coming: the plant strays further from its model than the bins allow for. Raise "
    "controller.model_error, or set controller.integral for a lasting load"
)
_BELOW_FLOOR = {
    "estimator": "the floor's Kalman filter expects no push, load or model error, and another "
    "estimator can follow those better",
    "law": "the law is not the best for this plant, its limits and the length of the run, so "
    "older or coarser news can even help it",
    "chance": "the floor holds only in the mean over many long runs",
}
_FAR_BELOW_FLOOR = {
    "estimator": "mostly a difference of estimators, and not of links",
    "law": "worse news helps this law",
    "chance": "chance",
}
_FAR_BELOW = 0.9  # of the floor. The headline explains such a penalty, and a caution any other
_DIFFERS = 1.05  # a regulation penalty that is nearer to the penalty tells nothing new


def number(value: float | None, missing: str = "–") -> str:
    if value is None:
        return missing
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def rounded(value: float | None, missing: str = "–", zeros: bool = True) -> str:
    """Return a number with three digits, for a table.

    >>> [rounded(value) for value in (1, 12.34, 123.4, 4321.0, 2.5e7)]
    ['1.00', '12.3', '123', '4321', '2.5e7']
    """
    if value is None:
        return missing
    if 99.95 <= abs(value) < 1e5:
        return f"{value:.0f}"
    if abs(value) >= 1e5:
        return f"{value:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{value:#.3g}" if zeros and value else f"{value:.3g}"


def with_interval(summary: Summary, key: str, missing: str) -> str:
    """Return a figure of the summary as text, with its interval if it has one."""
    value, interval = summary[key], summary[f"{key}_interval"]
    if value is None or not interval:
        return number(value, missing)
    return f"{number(value)} ({number(interval[0], '∞')} to {number(interval[1], '∞')})"


def diverged_at(step: int, cause: str) -> str:
    return f"Diverged at step {step:,}: {cause}"


def verdict(summary: Summary) -> str:
    """Return the outcome with its cause. An old summary may lack any key that is read by `get`."""
    steps, runs, runaways = summary["steps"], summary["runs"], summary.get("runaways")
    if runs > 1:
        text = f"{summary['diverged'] or 'None'} of {runs:,} runs of {steps:,} steps diverged"
        if runaways:
            back, first = summary["came_back"], summary["runaway_step"]
            text += f"; {runaways:,} ran away (the first at step {first:,}), and {back:,} came back"
        return text
    text = {
        "completed": f"No divergence in {steps:,} steps",
        "diverged": diverged_at(steps, summary["cause"]),
    }.get(summary["verdict"], f"Stopped after {steps:,} steps: {summary['cause']}")
    if summary.get("end_unknown"):
        text = f"Heard up to step {steps:,}, and the run's end is unknown: {summary['cause']}"
    if runaways and summary["diverged"]:
        text += f". It ran away at step {summary['runaway_step']:,}"
    elif runaways:
        text = f"Ran away at step {summary['runaway_step']:,}, {_return(summary)}"
    if summary.get("overruns"):
        text += f". The quantizer was overrun at step {summary['overrun_step']:,}"
    return text + host.remark(summary)


def _return(summary: Summary) -> str:
    """Return whether and when a single run that ran away came back."""
    if summary["came_back"]:
        step = summary.get("came_back_step")
        return "and came back" if step is None else f"and came back by step {step:,}"
    until = "by" if summary["verdict"] == "completed" else "when it was stopped at"
    return f"and had not come back {until} step {summary['steps']:,}"


def regulation_differs(summary: Summary) -> bool:
    """Return whether the loop's own movement makes its penalty say something else of the link."""
    key = "penalty_median" if summary.get("diverged") else "penalty"
    pair = [summary.get(key) or 0.0, summary.get(f"regulation_{key}") or 0.0]
    return bool(0 < _DIFFERS * min(pair) < max(pair))


def why_below_floor(cause: str | None) -> str | None:
    """Return the sentence for a summary's `below_floor`, or None if there is no cause."""
    return cause and f"The penalty can lie below the floor: {_BELOW_FLOOR[cause]}."


def far_below_floor(summary: Summary) -> str | None:
    """Return in a few words why the penalty is far below the floor, or None if it is not."""
    cause = summary.get("below_floor")
    if cause and summary["penalty"] < _FAR_BELOW * summary["floor"]:
        return f"below the floor: {_FAR_BELOW_FLOOR[cause]}"
    return None


def _penalty_and_floor(summary: Summary) -> str:
    tail = " (heavy-tailed)" if _has_heavy_tail(summary) else ""
    text = f"Penalty {number(summary['penalty'])}{tail}"
    if summary.get("floor") is not None:
        text += f", floor {number(summary['floor'])}"
    if reason := far_below_floor(summary):
        text += f" ({reason})"
    if regulation_differs(summary):
        text += f". Regulation penalty {number(summary['regulation_penalty'])}"
    return text


def headline(summary: Summary) -> str:
    """Return the verdict, the penalty and the floor, and what would make them misleading."""
    text, failures = verdict(summary), summary.get("perfect_link_failures", 0)
    if failures:
        text = f"{on_a_perfect_link(summary)}. Over this link: {text[0].lower()}{text[1:]}"
    if summary.get("penalty") is not None and failures < summary["runs"]:
        text += f". {_penalty_and_floor(summary)}"
    if summary.get("float_overflows"):
        text += f". Floats overflowed in {counted(summary['float_overflows'], 'step')}"
    if summary.get("escapes_persist"):
        text += ". Escapes keep coming (see controller.model_error)"
    if not summary["diverged"] and any(map(_missed_the_worst, summary.get("traces", ()))):
        text += ". But the log's worst burst was not replayed"
    return text


def on_a_perfect_link(summary: Summary) -> str:
    """Return how the loop fails on a perfect link, for a summary in which it does."""
    failures, runs = summary["perfect_link_failures"], summary["runs"]
    share = f" in {failures:,} of {runs:,} runs" if runs > 1 else ""
    return fails_on_a_perfect_link(2 * summary["perfect_link_diverged"] >= failures, share)


def fails_on_a_perfect_link(diverges: bool, share: str = "") -> str:
    how = "it diverges" if diverges else "it does not settle at its set point"
    return f"The loop fails on a perfect link too{share}: {how}"


def tone(summary: Summary) -> str:
    """Return "good", "warn" or "bad", for the colour of the headline."""
    if summary["diverged"] or summary.get("runaways", 0) > summary.get("came_back", 0):
        return "bad"
    if summary.get("perfect_link_failures"):
        return "bad"
    doubts = host.remark(summary) or summary.get("runaways") or summary.get("overruns")
    doubts = doubts or summary.get("float_overflows") or summary.get("escapes_persist")
    doubts = doubts or summary.get("verdict") == "stopped"
    return "warn" if doubts or any(map(_missed_the_worst, summary.get("traces", ()))) else "good"


def _missed_the_worst(use: Summary) -> bool:
    return bool(use["worst_burst_used"] < use["worst_burst"])


def _has_heavy_tail(summary: Summary) -> bool:
    """Return whether a heavy tail makes a figure misleading. One run claims no variance."""
    tail = summary.get("heavy_tail")
    return bool(tail) and not summary["diverged"] and (summary["runs"] > 1 or tail == "mean")


def _beside_a_mean(summary: Summary) -> str:
    return ", unreliable: heavy tail" if _has_heavy_tail(summary) else ""


def heavy_tail_caution(summary: Summary) -> str | None:
    """Return the sentences that warn of a mean or variance that is not finite, or None."""
    if not _has_heavy_tail(summary):
        return None
    evidence = {"theory": "By theory the cost has", "sample": "The worst runs suggest a cost with"}
    text = f"{evidence[summary['heavy_tail_by']]} no finite {summary['heavy_tail']}. "
    if summary["runs"] == 1:
        return text + "A longer run will meet ever worse bursts."
    harm = "The mean grows with the number of runs"
    if summary["heavy_tail"] == "variance":
        harm = "The mean is likely too low, and its interval too narrow"
    return f"{text}{harm}: report the median beside it."


def _penalty_rows(summary: Summary) -> list[tuple[str, str]]:
    if "penalty" not in summary:
        return []
    missing = "∞" if summary["diverged"] else "–"
    penalty = with_interval(summary, "penalty", missing)
    rows = [("Penalty", f"{penalty} times the weighted cost on a perfect link")]
    if summary["runs"] > 1:
        median = with_interval(summary, "penalty_median", missing)
        mean = penalty + _beside_a_mean(summary)
        rows = [("Penalty (95%)", mean), ("Median penalty (95%)", median)]
    rows.append(("Floor", f"{number(summary['floor'])} with unlimited bits, on the same losses"))
    if regulation_differs(summary):
        regulation = with_interval(summary, "regulation_penalty", missing)
        floor = number(summary["regulation_floor"])
        text = f"{regulation} around the undisturbed path, with a floor of {floor}"
        rows.append(("Regulation penalty", text))
    return rows + (delay_rows(summary["delay"]) if summary.get("delay") else [])


def _cost_rows(summary: Summary) -> list[tuple[str, str]]:
    missing = "∞" if summary["diverged"] else "–"
    rows = [("Cost", with_interval(summary, "cost", missing))]
    if summary["runs"] > 1:
        median = with_interval(summary, "cost_median", "∞")
        mean = rows[0][1] + _beside_a_mean(summary)
        rows = [("Mean cost (95%)", mean), ("Median cost (95%)", median)]
    if "weighted_cost" in summary:
        rows.insert(0, ("Weighted cost", number(summary["weighted_cost"], missing)))
    ratio = f" (ratio {number(summary['cost_ratio'])})" if summary["cost_ratio"] else ""
    return [*rows, ("Perfect link, LQG", number(summary["perfect_link_cost"]) + ratio)]


def other_costs(summary: Summary) -> list[tuple[str, str]]:
    """Return the costs that are shown only on request, since the penalty says more."""
    return _cost_rows(summary) if summary.get("perfect_weighted_cost") else []


def on_the_wire(sizes: Mapping[str, Any]) -> str:
    """Describe the sizes of frames and commands, given by their keys in a summary."""
    split = sizes["split_frame_bytes"]
    in_packets = f" ({number(split)} as separate packets)" if split else ""
    frame, command = number(sizes["frame_bytes"]), number(sizes["command_bytes"])
    return f"{frame} bytes a frame{in_packets} and {command} a command, with headers"


def figures(summary: Summary) -> list[tuple[str, str]]:
    """Return the name and the text of each figure that a summary's table shows."""
    counts, sent = summary["lag_counts"], summary.get("packets_sent", 1)
    unit = "packet" if summary.get("every", 1) > 1 else "step"
    memory = summary["max_encoder_memory"]
    at_once = "–"
    if counts:
        at_once = f"{counts[0] / max(1, sum(counts)):.1%} (longest lag {len(counts) - 1})"
    return [
        *_penalty_rows(summary),
        *([] if other_costs(summary) else _cost_rows(summary)),
        ("Peak |x|", number(summary["peak_state"])),
        *([("Packets sent", f"{sent:.1%} of the steps")] if sent is not None and sent < 1 else []),
        ("Bits damaged", _if_known(summary["damaged_share"], ".1%")),
        ("Decoded at once", at_once),
        *([("Escapes", f"{summary['escapes']:,}")] if summary.get("escapes") else []),
        ("Encoder memory", "–" if memory is None else f"{counted(memory, unit)} at most"),
        *([("On a real link", on_the_wire(summary))] if summary.get("frame_bytes") else []),
        ("Missed deadlines", _if_known(summary["missed_deadlines"], ",")),
        ("Steps per second", number(summary["steps_per_second"])),
    ]


def _if_known(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def cautions(summary: Summary) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    texts = {
        "perfect_link_failures": "The link is not to blame for a loop that fails without it, and "
        "the penalty only compares two failures. Check the law, its sign and the input's limits. "
        "An offset under a load needs integral action, and a path needs controller.reference.",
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
    doubts = heavy_tail_caution(summary), why_below_floor(summary.get("below_floor"))
    found = list(filter(None, doubts))
    found += [text.format(summary[key]) for key, text in texts.items() if summary.get(key)]
    logs = summary.get("traces", ())
    found += filter(None, (trace_caution(use, "`--whole-trace`") for use in logs))
    if summary.get("blind_steps"):
        found.append(
            f"The decoder fell too far behind, and the controller was blind for another "
            f"{summary['blind_steps']:,} steps. Fresh starts: {summary['fresh_starts']:,}."
        )
    if "runaways" not in summary and (summary["cost_ratio"] or 0) > 1000:
        found.append(
            "The cost is over 1000 times the perfect link's: the plant got far away, "
            "even if not as far as the limit that counts as divergence."
        )
    if summary["paths_lost"] and summary["paths_lost"] > summary["paths_regained"]:
        found.append(
            f"The list lost the true path {summary['paths_lost']:,} times, and regained it "
            f"{summary['paths_regained']:,} times."
        )
    return found


def trace_caution(use: Summary, option: str) -> str | None:
    """Return how much of a log was left unused, and that `option` uses it all. None if none was."""
    used, packets = use["packets_used"], use["packets"]
    if used >= packets:
        return None
    text = f"A run used {used:,} of the {use['link']} trace's {packets:,} packets"
    text += f" ({used / packets:.1%})"
    if _missed_the_worst(use):
        text += f". Its worst burst loses {use['worst_burst']:,} in a row, "
        text += f"and the worst that was met {use['worst_burst_used']:,}"
    else:
        text += f", and its worst burst of {use['worst_burst']:,} was met"
    return f"{text}. {option} runs all {use['whole_steps']:,} steps."
