"""The table of a summary's figures: a name and a text in each row."""

from treeloop.common.errors import counted
from treeloop.common.planning.delays import delay_rows
from treeloop.scoring.frame_sizes import FrameSizes
from treeloop.scoring.summary import Summary
from treeloop.wording.numbers import number, with_interval
from treeloop.wording.penalty import at_the_floor, has_heavy_tail, least_penalty, regulation_differs
from treeloop.wording.signals import signal_rows

Rows = list[tuple[str, str]]


def figures(summary: Summary) -> Rows:
    has_meaning = summary.has_penalty and not summary.fails_on_a_perfect_link
    rows = _penalty_rows(summary) if has_meaning else []
    if summary.delay:
        rows += delay_rows(summary.delay)
    if not other_costs(summary):
        rows += _cost_rows(summary)
    if summary.peak_state is not None and not signal_rows(summary):
        rows.append(("Peak |x|", number(summary.peak_state)))
    if summary.packets_sent is not None and summary.packets_sent < 1:
        rows.append(("Packets sent", f"{summary.packets_sent:.1%} of the steps"))
    if not summary.sends_floats:
        rows += _code_rows(summary)
    if summary.frame_bytes:
        rows.append(("On a real link", on_the_wire(summary)))
    rows.append(("Missed deadlines", _if_known(summary.missed_deadlines, ",")))
    rows.append(("Steps per second", number(summary.steps_per_second)))
    return rows


def other_costs(summary: Summary) -> Rows:
    """Return the costs that are shown only on request, since the penalty says more."""
    return _cost_rows(summary) if summary.perfect_weighted_cost else []


def on_the_wire(sizes: FrameSizes | Summary) -> str:
    split = sizes.split_frame_bytes
    in_packets = f", or {number(split)} as separate packets" if split else ""
    frame, command = number(sizes.frame_bytes), number(sizes.command_bytes)
    if sizes.largest_frame_bytes is None:
        return f"{frame} bytes a frame{in_packets} and {command} a command, with headers"
    return (
        f"{frame} bytes a frame{in_packets} (at most {sizes.largest_frame_bytes}) and {command} a "
        f"command ({sizes.largest_command_bytes}), with headers"
    )


def as_keywords(summary: Summary) -> str:
    """Return the main figures, for a `repr`."""
    keys = ["name", "outcome", "simulated_s", "falls_per_hour", "runs", "steps", "diverged"]
    keys += ["runaways"] if summary.runaways else []
    if not summary.fails_on_a_perfect_link:
        keys += ["penalty", "floor"] if summary.has_penalty else ["cost"]
    shown = {key: _as_value(getattr(summary, key)) for key in keys}
    if has_heavy_tail(summary) and "penalty" in shown:
        shown["penalty"] = f"at least {_as_value(least_penalty(summary))}"
    return ", ".join(f"{key}={value}" for key, value in shown.items())


def _as_value(value: object) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_shortened(end, 2) for end in value) + "]"
    return _shortened(value, 4) if isinstance(value, float) else repr(value)


def _shortened(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _penalty_rows(summary: Summary) -> Rows:
    missing = "∞" if summary.diverged else "–"
    penalty = with_interval(summary.penalty, summary.penalty_interval, missing)
    rows = [("Penalty", f"{penalty} times the weighted cost on a perfect link")]
    if summary.runs > 1:
        median = with_interval(summary.penalty_median, summary.penalty_median_interval, missing)
        mean = penalty
        if has_heavy_tail(summary):
            mean = f"at least {number(least_penalty(summary))}: heavy tail"
        rows = [("Penalty (95%)", mean), ("Median penalty (95%)", median)]
    if summary.unbounded not in ("pole", "theory"):  # which holds for the floor too
        rows.append(
            ("Floor", f"{number(summary.floor)} {at_the_floor(summary)}, on the same losses")
        )
    if regulation_differs(summary):
        text = with_interval(
            summary.regulation_penalty, summary.regulation_penalty_interval, missing
        )
        text += f" around the undisturbed path, with a floor of {number(summary.regulation_floor)}"
        rows.append(("Regulation penalty", text))
    return rows


def _code_rows(summary: Summary) -> Rows:
    rows = [("Bits damaged", _if_known(summary.damaged_share, ".1%"))]
    rows.append(("Decoded at once", _decoded_at_once(summary.lag_counts)))
    if summary.escapes:
        rows.append(("Escapes", f"{summary.escapes:,}"))
    memory, unit = summary.max_encoder_memory, "packet" if summary.every > 1 else "step"
    rows.append(("Encoder memory", "–" if memory is None else f"{counted(memory, unit)} at most"))
    return rows


def _cost_rows(summary: Summary) -> Rows:
    missing = "∞" if summary.diverged else "–"
    cost = with_interval(summary.cost, summary.cost_interval, missing)
    rows = [("Cost", cost)]
    if summary.runs > 1:
        median = with_interval(summary.cost_median, summary.cost_median_interval, "∞")
        mean = f"at least {number(summary.cost)}: heavy tail" if has_heavy_tail(summary) else cost
        rows = [("Mean cost (95%)", mean), ("Median cost (95%)", median)]
    if summary.has_penalty:
        rows.insert(0, ("Weighted cost", number(summary.weighted_cost, missing)))
    if summary.sends_floats:
        return rows
    ratio = f" (ratio {number(summary.cost_ratio)})" if summary.cost_ratio else ""
    return [*rows, ("Perfect link, LQG", number(summary.perfect_link_cost) + ratio)]


def _decoded_at_once(lag_counts: list[int]) -> str:
    if not lag_counts:
        return "–"
    return f"{lag_counts[0] / max(1, sum(lag_counts)):.1%} (longest lag {len(lag_counts) - 1})"


def _if_known(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)
