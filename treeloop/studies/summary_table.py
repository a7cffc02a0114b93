"""Summaries as the rows of a table, with each interval in two columns."""

from typing import Any

from treeloop.scoring.summary import Summary

_COST_COLUMNS = (
    *("runs", "diverged", "cost", "cost_interval", "cost_median", "cost_median_interval"),
    *("cost_p99", "perfect_link_cost", "cost_ratio", "cost_ratio_interval"),
)
_PENALTY_COLUMNS = (
    *("penalty", "penalty_interval", "penalty_median", "penalty_median_interval", "floor"),
    *("runaways", "came_back", "heavy_tail", "n", "k", "estimator", "quantizer"),
    *("packets_sent", "perfect_link_failures"),
    *("regulation_penalty", "regulation_penalty_interval", "regulation_floor"),
    *("outcome", "simulated_s"),
)


def flat(summary: Summary, *more: str, last: str) -> dict[str, Any]:
    """Return a summary's cells by column. Add new columns at the end, so that the others stay."""
    cells = {}
    for name in (*_COST_COLUMNS, *more, *_PENALTY_COLUMNS):
        if name.endswith("_interval"):
            stem = name.removesuffix("interval")
            cells[f"{stem}low"], cells[f"{stem}high"] = getattr(summary, name) or (None, None)
        else:
            cells[name] = getattr(summary, name)
    low, high = summary.falls_per_hour or (None, None)
    cells |= {"falls_per_hour_low": low, "falls_per_hour_high": high}
    missed = max((each.missed for each in summary.requirements), default=None)
    return cells | {"most_missed": missed, last: getattr(summary, last)}
