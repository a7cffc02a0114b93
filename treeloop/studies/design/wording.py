"""A design in words: the answer first, then the exponents behind it."""

import math
from itertools import groupby

from common.errors import counted
from common.planning.choice import policy
from treeloop.records.wording import rounded
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.evaluator import FAILS_WITHOUT_A_LINK
from treeloop.studies.design.scope import law_without_formula, without_formula
from treeloop.studies.design.verdicts import Option

SCHEMES_HEADER = ("code", "n", "k", "estimator", "quantizer", "mean", "typical", "verdict")
TABLE_HEADER = ("k", "mean", "typical", "bin width", "nβ needed", "achievable", "verdict")
_BEYOND = {
    "floating point": "its state can outgrow floating point",
    "state limit": "its state can pass plant.state_limit",
    "input limit": "the limited input may not bring it back",
    "decoder": "the decoder may not make up for the gap",
    "quantizer": "a bin can be misplaced for good",
}
_NOTABLY_LESS = 0.87  # a typical penalty is shown too if the gap exceeds the prediction's 15% error


def headline(design: Design) -> str:
    chosen = design.chosen
    if chosen.reason == FAILS_WITHOUT_A_LINK:
        return f"{design.name}: {chosen.reason}"
    return f"{design.name}, n = {design.n}, k = {chosen.k}: {chosen.verdict} ({chosen.reason})"


def answer(design: Design) -> list[tuple[str, str]]:
    return [
        ("Predicted penalty", _penalty(design)),
        ("Floor", _floor(design)),
        ("Recommended", _recommended(design)),
        ("Longest outage", _outage(design)),
    ]


def _without_formula(design: Design) -> str | None:
    return without_formula(design.blueprint.scenario) if design.blueprint else None


def _penalty(design: Design) -> str:
    chosen, run = design.chosen, f"run of {design.steps:,} steps"
    if design.blueprint is None:
        return "none: this scheme cannot run"
    if chosen.reason == FAILS_WITHOUT_A_LINK:
        return "none"
    if key := _without_formula(design):
        return f"unknown for {key}; simulate it"
    if chosen.predicted_penalty is None:
        return f"none: a typical {run} loses the plant"
    times = "times the cost on a perfect link"
    if not chosen.mean_is_finite:
        return (
            f"the mean is not finite; a typical {run} has {rounded(chosen.typical_penalty)} {times}"
        )
    text = f"{rounded(chosen.predicted_penalty)} {times}"
    if (chosen.typical_penalty or math.inf) < _NOTABLY_LESS * chosen.predicted_penalty:
        text += f", in the mean; {rounded(chosen.typical_penalty)} in a typical {run}"
    return text


def _floor(design: Design) -> str:
    if _without_formula(design) or design.chosen.reason == FAILS_WITHOUT_A_LINK:
        return "unknown"
    typical = design.typical_floor and f"; {rounded(design.typical_floor)} in a typical run"
    if design.predicted_floor is None:
        return f"the mean is not finite even with unlimited bits{typical or ''}"
    text = f"{rounded(design.predicted_floor)}, with unlimited bits on the same losses"
    rare = (design.typical_floor or math.inf) < 0.98 * design.predicted_floor
    return f"{text}{typical}" if rare else text


def _recommended(design: Design) -> str:
    if not design.candidates:
        return "no scheme can run this plant. Raise code.n, or sample faster"
    best = design.candidates[0]
    option = best.option
    if option.reason == FAILS_WITHOUT_A_LINK:
        return "another law, or a better model. No code helps with that"
    if law_without_formula(best.scenario):
        return "run `treeloop compare`, which tries each scheme with this law"
    if option.predicted_penalty is None and not _without_formula(design):
        return f"a better link, as no scheme holds the plant. The least bad: {best.label}"
    penalty = f"penalty {rounded(option.predicted_penalty)}"
    if not option.mean_is_finite:
        penalty = f"typical penalty {rounded(option.typical_penalty)}"
    if option.verdict == "impossible":
        return f"a better link, as no scheme is safe on it. The least bad: {best.label} ({penalty})"
    return f"{best.label} ({penalty}, {option.verdict})"


def _outage(design: Design) -> str:
    """Return a sentence on the longest outage that the plant survives, and what ends it."""
    outage, blueprint = design.outage, design.blueprint
    if outage is None or blueprint is None:
        return "unknown" if blueprint and law_without_formula(blueprint.scenario) else "none"

    def length(steps: int) -> str:
        seconds = rounded(steps * blueprint.scenario.plant.dt, zeros=False)
        return f"{counted(steps, 'step')} ({seconds} s)"

    if outage.survived is None or outage.limited_by is None:
        text = "the plant survives any"
    elif outage.survived:
        text = f"the plant survives {length(outage.survived)}; in a longer one "
        text += _BEYOND[outage.limited_by]
    else:
        return f"none is safe: {_BEYOND[outage.limited_by]}"
    if outage.calm is not None and outage.calm != outage.survived:
        text += f". Beyond {length(outage.calm)} it can run away, to 100 times its usual peak"
    return text


def _penalty_cells(option: Option) -> tuple[str, str]:
    if option.typical_penalty is None:
        return "–", "–"
    mean = rounded(option.predicted_penalty) if option.mean_is_finite else "∞"
    return mean, rounded(option.typical_penalty)


def scheme_rows(design: Design) -> list[tuple[str, ...]]:
    def row(each: Candidate) -> tuple[str, ...]:
        code, estimator = each.scenario.code, each.scenario.controller.estimator
        cells = code.kind, code.n, code.k, estimator, each.quantizer
        return *map(str, cells), *_penalty_cells(each.option), each.option.verdict

    return list(map(row, design.candidates))


def on_coding(design: Design) -> str | None:
    """Return a sentence on sending uncoded if that is as good as the tree code, or else None."""
    by_code = {each.scenario.code.kind: each for each in reversed(design.candidates)}
    tree, uncoded = by_code.get("tree"), by_code.get("uncoded")
    if uncoded is None or uncoded.option.typical_penalty is None:
        return None
    if tree is None:
        return "Send uncoded: no tree code fits into these bits."
    if uncoded is not design.candidates[0]:
        bar = policy.PREFERRED_MAY_COST * (tree.option.predicted_penalty or 0)
        if (uncoded.option.predicted_penalty or 0) > bar or not uncoded.option.mean_is_finite:
            return None
        return f"Sending uncoded costs about the same here.{_price_of_no_code(uncoded)}"
    return (
        "Sending uncoded is the better choice here: all its bits go to finer bins and a wider span."
        + _price_of_no_code(uncoded)
    )


def _price_of_no_code(uncoded: Candidate) -> str:
    if uncoded.outage is None or uncoded.outage.limited_by != "quantizer":
        return ""
    return (
        f" But it never makes up for a lost step, and more than {uncoded.outage.survived} in a row "
        "can misplace a bin for good. A tree code mends every loss, at the price of a lag."
    )


def on_exponents(design: Design) -> str:
    chosen, every = design.chosen, design.every
    unit = "step" if every == 1 else "packet"
    text = (
        f"The link carries {design.capacity:.4g} of its {design.n} bits a "
        f"{unit}, and the {design.estimator} estimator needs k > "
        f"{chosen.min_bits:.4f}. "
    )
    if every > 1:
        text += (
            f"A packet is sent once in {every} steps, and k, nβ and d count by packets. Per step, "
            f"the rate must exceed {chosen.min_bits / every:.4f} bits, and the exponent "
            f"{chosen.required_exponent / every:.4f}. "
        )
    return text + (
        "A larger k gives finer bins and less protection: the chance that the decoder is d "
        f"{unit}s behind falls as 2^(−nβ·d), and must fall faster than the squared error grows. "
        f"Mean and typical are penalties; a typical run of {design.steps:,} steps misses the "
        "rarest bursts."
    )


def _shown(design: Design) -> list[Option]:
    """Return the table's rows without those at its ends, where nothing changes any more."""
    table, k = design.table, design.chosen.k
    first = min([k, *(row.k - 2 for row in table if row.bits)])
    useful = (r for r in table if r.achievable_exponent or (r.typical_penalty or math.inf) < 100)
    last = max([k, *(row.k + 1 for row in useful)])
    return [row for row in table if first <= row.k <= last]


def table_rows(design: Design) -> list[tuple[str, ...]]:
    """Return the cells of the table over k, under `TABLE_HEADER`."""

    def widths(row: Option) -> str:
        sent = sorted(filter(None, row.bin_width or ()))
        ends = dict.fromkeys(f"{width:.3g}" for width in sent[:1] + sent[-1:])
        return "…".join(ends) or "–"

    return [
        (
            *(str(row.k), *_penalty_cells(row), widths(row), f"{row.required_exponent:.4f}"),
            *(f"{row.achievable_exponent:.4f}".replace("inf", "∞"), row.verdict),
        )
        for row in _shown(design)
    ]


def table_notes(design: Design) -> list[str]:
    """Return the lines under the table: why a k is not guaranteed, and up to which loss one is."""
    lines, shown = [], _shown(design)
    for (verdict, reason), group in groupby(shown, lambda row: (row.verdict, row.reason)):
        ks = [row.k for row in group]
        if verdict != "guaranteed":
            span = f"{ks[0]} to {ks[-1]}" if len(ks) > 1 else ks[0]
            lines.append(f"k = {span}: {reason}.")
    if design.worst_p_any_k:
        here = f"{design.worst_p:.4f} at k = {design.chosen.k}, and " if design.worst_p else ""
        lines.append(
            f"Guaranteed up to channel.p = {here}{design.worst_p_any_k:.4f} at the safest k."
        )
    return lines + design.notes
