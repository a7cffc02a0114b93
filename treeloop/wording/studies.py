"""A comparison or a sweep in words, and as a table that fits into 80 columns."""

from collections.abc import Sequence

from treeloop.common.planning.choice import policy
from treeloop.common.scenario.kinds import CODES
from treeloop.scoring.summary import SchemeSummary, Summary
from treeloop.wording.cautions import ESCAPES_PERSIST, heavy_tail_caution, trace_caution
from treeloop.wording.numbers import rounded
from treeloop.wording.penalty import (
    at_the_floor,
    least_penalty,
    regulation_differs,
    why_below_floor,
)
from treeloop.wording.verdict import answer, on_a_perfect_link, outcome

_WIDEST_INTERVAL = 100  # beyond it the digits say nothing, and take much room
_MOST_LISTED = 20  # in a footnote. The CSV file has them all


def figure_table(summaries: Sequence[Summary]) -> list[list[str]]:
    """Return the header, and then each summary's cells."""
    header = ["penalty (95%)", "median", "floor", "ran away", "diverged"]
    if not any(each.requirements for each in summaries):
        return [header, *map(_figure_cells, summaries)]
    return [[*header, "missed"], *([*_figure_cells(each), _missed(each)] for each in summaries)]


def _missed(summary: Summary) -> str:
    """Return the share of the requirement that is furthest from being met."""
    if not summary.requirements:
        return "–"
    worst = max(summary.requirements, key=lambda each: each.interval[1] / each.chance)
    found = {each.met for each in summary.requirements}
    mark = "!" if False in found else "?" if None in found else ""
    return _percent(worst.missed / max(worst.runs, 1)) + mark


def _figure_cells(summary: Summary) -> list[str]:
    missing = "∞" if summary.diverged else "–"
    penalty, interval = rounded(least_penalty(summary), missing), summary.penalty_interval
    ends = [end for end in interval or () if end is not None and end < _WIDEST_INTERVAL]
    if len(ends) == 2:
        low, high = (f"{end:.2f}" if end < 1 else rounded(end) for end in ends)
        penalty += f" ({low}–{high})"
    if summary.perfect_link_failures:
        penalty += " †"
    return [
        f"≥ {penalty}*" if heavy_tail_caution(summary) else penalty,
        rounded(summary.penalty_median, missing),
        rounded(summary.floor),
        "–" if summary.runaways is None else _percent(summary.runaways / summary.runs),
        _percent(summary.diverged / summary.runs) if summary.diverged else _without_falls(summary),
    ]


def _without_falls(summary: Summary) -> str:
    return "0 ‡" if summary.unbounded else "0"


def _percent(share: float) -> str:
    return f"{rounded(100 * share, zeros=False)}%" if share else "0"


def footnotes(summaries: Sequence[Summary]) -> list[str]:
    floor = at_the_floor(min(summaries, key=lambda each: each.sends_floats))
    lines = [f"Penalty: cost over a perfect link's. Floor: the penalty {floor}."]
    if any(each.requirements for each in summaries):
        lines.append(
            "Missed: the share of the runs that miss a requirement. ! It is more than may, and "
            "? the runs cannot tell."
        )
    if failing := [each for each in summaries if each.perfect_link_failures]:
        lines.insert(0, f"† {on_a_perfect_link(failing[0])}. Such a penalty says nothing.")
    if any(each.unbounded == "theory" and not each.diverged for each in summaries):
        lines.append("‡ No run fell, but by theory no scheme bounds the mean square on that link.")
    if any(map(heavy_tail_caution, summaries)):
        lines.append(
            "* At least: theory or the sample says that the mean or its variance is not finite. "
            "Report the median beside it."
        )
    if any(each.escapes_persist for each in summaries):
        lines.append(f"{ESCAPES_PERSIST}.")
    if overflows := sum(each.float_overflows or 0 for each in summaries):
        lines.append(f"In {overflows:,} steps a number was too large for code.float_bits.")
    if any(map(regulation_differs, summaries)):
        lines.append(
            "A far start or a set point dilutes these penalties. Without what those cost, the "
            f"regulation penalties are, row by row: {_regulation_penalties(summaries)}."
        )
    lines += dict.fromkeys(filter(None, (why_below_floor(each.below_floor) for each in summaries)))
    logs = (use for each in summaries for use in each.traces)
    unused = (trace_caution(use, f"`--steps {use.whole_steps}`") for use in logs)
    return lines + list(filter(None, unused))[:1]


def _regulation_penalties(summaries: Sequence[Summary]) -> str:
    shown = [rounded(each.regulation_penalty, "∞") for each in summaries[:_MOST_LISTED]]
    return ", ".join([*shown, "…"] if summaries[_MOST_LISTED:] else shown)


def _name(summary: SchemeSummary) -> str:
    code = CODES[summary.code]
    if code.has_memory:
        return f"the {code.label} with the {summary.estimator} estimator"
    if code.sends_floats:
        return f"{code.label} with the {summary.estimator} estimator"
    return f"the {code.label}" if code.least_parity else code.label


def _merit(summary: SchemeSummary) -> tuple[float, ...]:
    costs = summary.regulation_over_best, summary.penalty_median
    return (
        summary.diverged,
        not summary.holds,
        *(float("inf") if cost is None else cost for cost in costs),
    )


def conclusion(summaries: Sequence[SchemeSummary]) -> list[str]:
    """Return the sentences that say which scheme is best, and what the tree code buys."""
    best = next(each for each in summaries if each.best)
    if best.fails_on_a_perfect_link:
        return [f"{on_a_perfect_link(best)}. No code helps with that."]
    if best.diverged:
        return [
            f"Every scheme loses the plant. Least often: {_name(best)}, in {best.diverged:,} of "
            f"{best.runs:,} runs."
        ]
    if best.unbounded:
        return [f"{outcome(best)}."]
    if best.outcome == "misses a requirement":
        return [f"No scheme holds. The nearest is {_name(best)}. {outcome(best)}."]
    size = f"in {best.k} bits" if CODES[best.code].sends_floats else f"at k = {best.k}"
    text = f"Best: {_name(best)}, {size}"
    if best.penalty and best.floor:
        text += f". Its penalty of {rounded(best.penalty)} is "
        text += f"{rounded(best.penalty / best.floor)} times the floor"
    ranked = [best, *sorted(summaries, key=_merit)]
    tree = next((each for each in ranked if CODES[each.code].has_memory), None)
    plain = next((each for each in ranked if not CODES[each.code].has_memory), None)
    lines = [f"{text}. {answer(best)}.", *([_gain(tree, plain)] if tree and plain else [])]
    perfect = [cost for each in summaries if (cost := each.perfect_weighted_cost)]
    if perfect and max(perfect) > policy.TIE * min(perfect):
        lines.append(
            "These schemes differ on a perfect link too, so they are ranked by their costs, and "
            "their penalties cannot be compared."
        )
    return lines


def _gain(tree: SchemeSummary, plain: SchemeSummary) -> str:
    """Return what the best tree code gains over the best baseline, or loses."""
    mends = "It does make up for every lost step, where a long burst can make a baseline misplace "
    mends += "a bin for good: `treeloop design` says how long."
    if CODES[plain.code].sends_floats:
        mends = "Send floats in plain packets; a code buys nothing here."
    if plain.diverged:
        return (
            f"The tree code keeps the plant: the best baseline, {_name(plain)}, lost it in "
            f"{plain.diverged:,} of {plain.runs:,} runs. Their median penalties are "
            f"{rounded(tree.penalty_median, '∞')} and {rounded(plain.penalty_median, '∞')}."
        )
    if tree.diverged:
        return f"The tree code is worse here: it lost the plant in {tree.diverged:,} runs."
    if tree.holds != plain.holds:
        good, bad = (tree, plain) if tree.holds else (plain, tree)
        return f"The requirements decide: {_name(good)} holds, and {_name(bad)} does not."
    if tree.best and (chance := plain.presumed_loss_chance):
        return (
            f"The tree code is safer: the best baseline, {_name(plain)}, is expected to lose the "
            f"plant in {_percent(chance)} of such runs, which {plain.runs:,} can miss. Use more "
            "runs to tell."
        )
    other = plain if tree.best else tree
    if (ratio := other.regulation_over_best) is None:
        return f"These runs have no cost to compare the tree code by. {mends}"
    times = f"{rounded(ratio)} times as much"
    if not other.beaten or ratio < policy.TIE:
        costs = f"{_name(plain)} costs {times}" if other is plain else f"it costs {times}"
        unsure = "" if ratio < policy.TIE else ", which may be luck"
        return f"The tree code shows no clear gain in cost here: {costs}{unsure}. {mends}"
    if other is plain:
        return f"The tree code pays: the best baseline, {_name(plain)}, costs {times}."
    return f"The tree code does not pay here: at its best it costs {times}. {mends}"
