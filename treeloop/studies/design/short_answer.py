"""A design in a dozen lines, for a reader who knows no coding theory."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from common.errors import counted
from common.files.text import excerpt
from common.planning.choice import policy
from treeloop.records import wording
from treeloop.records.wording import rounded
from treeloop.scoring.summary import Summary
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.bottleneck import fails_on_a_perfect_link
from treeloop.studies.design.evaluator import SURVIVED_THE_LOG, WITHDRAWN, survived_its_logs
from treeloop.studies.design.wording import on_outages

MOST_LINES = 12
_COLUMNS, _LABEL_COLUMNS = 80, 8
_LONGEST_NAME = 30
_NOTABLE = 1.1  # a smaller factor on the cost is not worth a user's while


class Row(NamedTuple):
    label: str
    text: str
    is_spare: bool = False  # whether it may be left to `--details`

    @property
    def lines(self) -> list[str]:
        indent = " " * _LABEL_COLUMNS if self.label else ""
        text = self.label.ljust(len(indent)) + self.text
        return textwrap.wrap(text, _COLUMNS, subsequent_indent=indent, break_on_hyphens=False)


def short_answer(design: Design, next_command: str, room: int = MOST_LINES) -> list[list[str]]:
    """Return the lines of each row, the headline's first. There are at most `room` in all.

    If they are too many, the spare rows go, and then the last rows are no longer wrapped.
    """
    name = design.name if len(design.name) <= _LONGEST_NAME else excerpt(design.name, _LONGEST_NAME)
    rows = [Row("", f"{name}: {_survival(design)}"), *_rows(design)]
    command = [f"{'Next':{_LABEL_COLUMNS}}{next_command}"]  # in one piece, so that it can be copied
    for row in [each for each in reversed(rows) if each.is_spare]:
        if sum(len(each.lines) for each in rows) >= room:
            rows.remove(row)
    blocks = [row.lines for row in rows]
    for place in reversed(range(len(blocks))):
        if sum(map(len, blocks)) >= room:
            first, *later = blocks[place]
            blocks[place] = [" ".join([first, *map(str.strip, later)])]
    return [*blocks, command]


def _rows(design: Design) -> Iterator[Row]:
    own, best = design.simulated, design.candidates[0] if design.candidates else None
    if own and own["perfect_link_failures"] < own["runs"]:
        yield Row("Cost", _cost(own))
    if design.assumed and design.bottleneck and design.bottleneck.cause != "noise":
        yield Row("Noise", f"Assumed to be 1, which may be far off. Give {_noises(design)}.")
    if design.bottleneck:
        yield Row("Limit", _limit(design, best.simulated if best else None))
    if best and best.simulated and not fails_on_a_perfect_link(best.simulated):
        yield Row("Send", _advice(design, best, best.simulated))
        if best.outage and not best.simulated["diverged"]:
            yield Row("Outage", f"By calculation, {on_outages(best, brief=True)}.", is_spare=True)
    if tried := [each.simulated for each in design.candidates if each.simulated]:
        steps = sum(each["runs"] * each["steps"] for each in tried)
        text = (
            f"{counted(len(tried), 'scheme')} on the same noise and losses, {steps:,} steps in all."
        )
        if tried[0]["steps"] < design.whole_steps:
            text += f" Runs were cut short: the whole scenario has {design.whole_steps:,} steps."
        yield Row("Tried", text)


def _survival(design: Design) -> str:
    """Return whether the scenario's own scheme holds the plant: in the runs, and by the proof."""
    own, proof = design.simulated, design.verdict
    if design.blueprint is None:
        return f"cannot run, as its {counted(design.n, 'bit')} a packet are too few for its scheme."
    if own is None:
        return f"{proof} by calculation. It could not be simulated: {design.untried}"
    runs, lost = own["runs"], own["diverged"]
    length = f"{counted(runs, 'simulated run')} of {own['steps']:,} steps"
    if fails_on_a_perfect_link(own):
        return f"does not survive. {wording.on_a_perfect_link(own)}."
    if lost:
        how = "does not survive" if 2 * lost >= runs else "does not always survive"
        is_withdrawn = design.chosen.reason.startswith(WITHDRAWN)
        bug = f" So {WITHDRAWN}: please report this bug." if is_withdrawn else ""
        return f"{how}. The plant was lost in {lost:,} of {length}.{bug}"
    far = f" But {own['runaways']:,} went 100 times as far as on a perfect link."
    far = far if own["runaways"] else ""
    if proof == "impossible":
        return (
            f"survived {length}, but for good that is impossible with these bits on this link.{far}"
        )
    if survived_its_logs(own):
        return f"{SURVIVED_THE_LOG}, in {length}. A log is a sample, so it is {proof}.{far}"
    if proof == "guaranteed":
        return f"survives, guaranteed. The plant held in {length}.{far}"
    return f"survived {length}, though it is {proof}.{far}"


def _penalty(summary: Summary) -> str:
    """Return the penalty in a few words, with the usual run's if the mean says little of that."""
    key = "regulation_penalty" if wording.regulation_differs(summary) else "penalty"
    mean, median, name = summary[key], summary[f"{key}_median"], key.replace("_", " ")
    if mean is None:
        return f"{name} {rounded(median, 'infinite')} in a usual run"
    if mean > _NOTABLE * (median or mean):
        return f"{name} {rounded(median)} in a usual run and {rounded(mean)} in the mean"
    return f"{name} {rounded(mean)}"


def _cost(own: Summary) -> str:
    plain = own | {"regulation_penalty": None}
    text = f"Simulated {_penalty(plain)}: the cost over that on a perfect link."
    if own["penalty"] is None and own["penalty_median"] is None:
        return "Infinite in a usual run." if own["diverged"] else "Zero, even on a perfect link."
    if reason := wording.far_below_floor(own):
        text += f" That is {reason}."
    if wording.regulation_differs(own):
        text += f" Without what the start and the set point cost: {_penalty(own)}."
    return text


def _noises(design: Design) -> str:
    return " and ".join(design.assumed)


def _limit(design: Design, best: Summary | None) -> str:
    """Return what holds back the best scheme, and what was found to help."""
    assert design.bottleneck is not None
    cause, helped = design.bottleneck.cause, design.bottleneck.trial
    if helped:
        result = f"it survives, with {_penalty(helped.summary)}"
        if cause == "noise":
            std = next(iter(design.bottleneck.remedy.values()))
            assumed = "The noise, which was assumed to be 1"
            return f"{assumed}. With {std} {result}. Give {_noises(design)}."
        size = f"{_size(helped.blueprint.n)} a packet"
        horizon = f"controller.horizon = {helped.blueprint.scenario.controller.horizon}"
        too_few, enough = {
            "bits": ("bits", size),
            "horizon": ("predicted inputs in each command", horizon),
            "bits and horizon": ("bits and predicted inputs", f"{size} and {horizon}"),
        }[cause]
        return f"Too few {too_few}. With {enough} {result}."
    if cause == "law":
        return "The law, the plant or its limits. No code and no better link helps with that."
    if best is None:
        return "No scheme can describe this plant. Sample it faster, or measure more of it."
    if best["diverged"]:
        return (
            "The link: a perfect one holds the plant, and no scheme on this one always does. It "
            "takes a better link, with fewer losses, shorter outages or less delay."
        )
    return _of_the_link(best)


def _of_the_link(best: Summary) -> str:
    """Return what the link alone costs a scheme that holds the plant, and what the scheme adds."""
    prefix = "regulation_" if wording.regulation_differs(best) else ""
    penalty, floor = best[f"{prefix}penalty"], best[f"{prefix}floor"]
    if penalty is None or floor is None:
        return "Nothing that these runs show."
    with_any_bits = f"{rounded(floor)} (the floor)"
    if penalty > _NOTABLE * floor:
        return f"The link and its few bits: unlimited ones would leave {with_any_bits}."
    if below := wording.why_below_floor(best["below_floor"]):
        return f"Unlimited bits give {with_any_bits}. {below}"
    if floor < _NOTABLE:
        return f"Hardly anything: even unlimited bits would leave {with_any_bits}."
    of_delays = (best["delay"] or {}).get("penalty") or 1.0
    what = "delay" if of_delays**2 > floor else "losses" if best["damaged_share"] else "timing"
    return f"The link's {what}: even unlimited bits would leave {with_any_bits}."


def _size(bits: int) -> str:
    whole = counted(-(-bits // 8), "byte")
    return f"{counted(bits, 'bit')} ({whole})" if bits % 8 else whole


def _contents(candidate: Candidate) -> str:
    code = candidate.scenario.code
    if code.traits.sends_floats:
        return f"the {code.sends} as floats"
    if code.traits.least_parity:
        return f"a {code.traits.label} around {counted(code.k or 0, 'bit')} of measurement"
    return "the rounded measurement, with no code"


def _advice(design: Design, best: Candidate, summary: Summary) -> str:
    """Return what to send, what that takes and costs, and how the scenario's own scheme differs."""
    code, size = best.scenario.code, _size(best.scenario.code.n or 0)
    if summary["diverged"]:
        lost = f"{summary['diverged']:,} of {counted(summary['runs'], 'run')}"
        return (
            f"The least bad is {_contents(best)}, in {size} a packet. It lost the plant in {lost}."
        )
    text = f"Send {_contents(best)}"
    if code.traits.sends_floats and _no_code_is_cheaper(design, summary):
        text += "; a code buys nothing here"
    text += f": {size} a packet"
    if best.is_own:
        return f"{text}, as the scenario does."
    text += f", {_penalty(summary)}."
    return text + (f" The scenario sends {_size(design.n)}." if design.n != code.n else "")


def _no_code_is_cheaper(design: Design, floats: Summary) -> bool:
    costs = (each.simulated["weighted_cost"] for each in design.candidates if each.simulated)
    return bool(floats["weighted_cost"] <= policy.TIE * min(filter(None, costs), default=0.0))
