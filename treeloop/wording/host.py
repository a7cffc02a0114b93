"""What to say of a host that was too slow for a live run."""

from treeloop.scoring.summary import TOLERATED_SHARE, Lateness, Summary


def remark(summary: Summary) -> str:
    """Return what a verdict must add about a slow host, or an empty text."""
    lateness = summary.host
    if not (lateness and lateness.matters):
        return ""
    if lateness.lost_plant:
        text = f"The host is to blame, not the link: {facts(lateness)}, "
        text += "and with every command on time the same run keeps the plant"
    elif lateness.lost_plant is None:
        text = f"The host may be to blame: {facts(lateness)}"
    elif summary.diverged:
        return ""  # the host did not lose the plant, so a slower clock is no remedy
    else:
        text = f"The host was too slow: {facts(lateness)}"
    return f". {text}. {remedy(lateness)}"


def facts(lateness: Lateness) -> str:
    found, steps = [], lateness.most_steps_late
    if steps:
        by = "1 step" if steps == 1 else f"up to {steps:,} steps"
        found.append(f"made {_percent(lateness.late_share)} of the commands late, by {by}")
    if lateness.clock_share <= 1 - TOLERATED_SHARE:
        found.append(f"ran the clock at {_percent(lateness.clock_share)} of its speed")
    return "it " + ", and ".join(found)


def remedy(lateness: Lateness) -> str:
    if lateness.speed is None:
        return "That was one stall, which a slower clock would not prevent"
    return f"clock.speed = {lateness.speed:g} would do"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
