"""A design's details: each scheme that was tried, the prediction, and the proof's exponents."""

import math
from itertools import groupby

from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.evaluator import FAILS_WITHOUT_A_LINK
from treeloop.studies.design.scope import (
    without_formula,
    without_scheme_formula,
)
from treeloop.studies.design.verdicts import Option
from treeloop.wording.figures import on_the_wire
from treeloop.wording.numbers import rounded

SCHEMES_HEADER = ("code", "n", "k", "estimator", "sends", "lost", "penalty", "predicted", "proof")
ON_SCHEMES = (
    "* The scenario's own. Lost and penalty are simulated. Proof: whether it is guaranteed."
)
TABLE_HEADER = ("k", "mean", "typical", "bin width", "nβ needed", "achievable", "verdict")
_NOTABLY_LESS = 0.87  # a typical penalty is shown too if the gap exceeds the prediction's 15% error


def headline(design: Design) -> str:
    chosen = design.chosen
    if chosen.reason == FAILS_WITHOUT_A_LINK:
        return f"{design.name}: {chosen.reason}"
    return f"{design.name}, n = {design.n}, k = {chosen.k}: {chosen.verdict} ({chosen.reason})"


def predictions(design: Design) -> list[tuple[str, str]]:
    """Return what the model says of the scenario's own scheme."""
    own = design.own
    return [
        ("Predicted penalty", _penalty(design)),
        ("Floor", _floor(design)),
        ("Recommended", design.candidates[0].label if design.candidates else "none"),
        *([("On a real link", on_the_wire(own.sizes))] if own else []),
    ]


def _without_formula(design: Design) -> str | None:
    return without_formula(design.blueprint.scenario) if design.blueprint else None


def _penalty(design: Design) -> str:
    chosen, run = design.chosen, f"run of {design.steps:,} steps"
    if design.blueprint is None:
        return "none: this scheme cannot run"
    if chosen.reason == FAILS_WITHOUT_A_LINK:
        return "none"
    if key := without_scheme_formula(design.blueprint.scenario):
        return f"unknown for {key}"
    if chosen.is_refuted:
        return "none: the runs show that the formula does not hold here"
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


def _penalty_cells(option: Option) -> tuple[str, str]:
    if option.typical_penalty is None:
        return "–", "–"
    mean = rounded(option.predicted_penalty) if option.mean_is_finite else "∞"
    return mean, rounded(option.typical_penalty)


def scheme_rows(design: Design) -> list[tuple[str, ...]]:
    """Return the cells under `SCHEMES_HEADER`, with the recommended scheme first."""

    def row(each: Candidate) -> tuple[str, ...]:
        code, option, runs = each.scenario.code, each.option, each.summary
        kind = f"{code.kind}*" if each.is_own else code.kind
        scheme = (
            kind,
            code.n,
            code.k,
            each.scenario.controller.estimator,
            code.sends or each.quantizer,
        )
        simulated = ("–", "–")
        if runs:
            simulated = f"{runs.diverged}/{runs.runs}", rounded(runs.penalty, "∞")
        proof = {"guaranteed": "yes", "not guaranteed": "no"}.get(option.verdict, "never")
        return *map(str, scheme), *simulated, _penalty_cells(option)[0], proof

    return list(map(row, design.candidates))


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
