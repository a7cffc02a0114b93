"""The door for what earlier releases saved. No other module knows of them.

Each function takes plain tables, as a file gives them, and returns them as they are written today.
Every stored figure is kept. The arithmetic is not: simulating an old run again uses today's.
"""

from collections.abc import Mapping
from typing import Any

Tables = dict[str, Any]

# Up to 0.2.0, these keys of a scenario chose between that release's arithmetic and an earlier one.
_DROPPED_KEYS = {
    "channel": ("round_down",),
    "command": ("round_down",),
    "controller": ("list_fallback", "round_inputs", "round_estimates"),
}

# An earlier release's summary may lack these. It did not measure them, so they are unknown.
_LATER_FIGURES = """
    quantizer bits perfect_link_failures perfect_link_diverged
    runaways runaway_step came_back came_back_step overruns overrun_step
    penalty penalty_interval penalty_median penalty_median_interval floor below_floor
    regulation_penalty regulation_penalty_interval regulation_penalty_median
    regulation_penalty_median_interval regulation_floor
    weighted_cost perfect_weighted_cost heavy_tail heavy_tail_by
    frame_bytes split_frame_bytes command_bytes largest_frame_bytes largest_command_bytes delay
    escapes escapes_persist fresh_starts blind_steps float_overflows
    simulated_s falls_per_hour unbounded largest_pole loop signals worst_run
"""
_LATER_RANKS = "best over_best regulation_over_best beaten presumed_loss_chance"  # of a comparison
# These are known, since 0.1.0 sent a packet at every step, and no release had requirements.
_LATER_FACTS = {"every": 1, "packets_sent": 1.0, "traces": (), "requirements": ()}


def migrated_scenario(tables: Mapping[str, Any]) -> Tables:
    """Return the tables of a scenario.

    >>> migrated_scenario({"controller": {"horizon": 8, "round_inputs": True}})
    {'controller': {'horizon': 8}}
    """
    migrated = dict(tables)
    for title, dropped in _DROPPED_KEYS.items():
        if isinstance(section := tables.get(title), dict):
            migrated[title] = {key: each for key, each in section.items() if key not in dropped}
    if _was_saved(migrated):
        migrated["controller"] = _with_its_meaning(migrated["controller"])
        migrated["channel"] = {"header": "protected", **migrated["channel"]}  # 0.1.0 had no other
    return migrated


def _was_saved(tables: Tables) -> bool:
    """Return whether a release wrote the scenario. It names these keys, as a person would not."""
    named = {"channel": "kind", "controller": "search_budget", "clock": "late"}
    sections = ((tables.get(title), key) for title, key in named.items())
    return "format" in tables and all(isinstance(at, dict) and key in at for at, key in sections)


def _with_its_meaning(controller: Tables) -> Tables:
    """Return a saved `[controller]` with the values that 0.2.0 took without naming them."""
    controller = {"timeout_s": 0, **controller}
    if controller.keys() & {"pid", "system", "class"}:
        controller.setdefault("estimator", None)  # the planner picks a filter
    system = controller.get("system")
    if isinstance(system, dict) and system.get("continuous"):
        controller["system"] = {"sampling": "zoh", **system}
    return controller


def migrated_summary(stored: Mapping[str, Any]) -> Tables:
    """Return the summary of a run, of a sweep's point, or of a comparison's scheme.

    >>> summary = migrated_summary({"cost": 2.5})
    >>> summary["cost"], summary["penalty"], summary["every"]
    (2.5, None, 1)
    """
    unknown = _LATER_FIGURES.split()
    if "scheme" in stored:
        unknown += _LATER_RANKS.split()
    if "settings" in stored:
        unknown.append("rank")
    return {**dict.fromkeys(unknown), **_LATER_FACTS, "outcome": _outcome(stored), **stored}


def _outcome(stored: Mapping[str, Any]) -> str | None:
    """Return the outcome of runs that failed. Those that did not were too short to tell."""
    if 2 * (stored.get("perfect_link_failures") or 0) > stored.get("runs", 1):
        return "fails on a perfect link"
    return "loses the plant" if stored.get("diverged") else None
