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
from treeloop.studies.design.bottleneck import assumed_noises, fails_on_a_perfect_link
from treeloop.studies.design.endurance import Outage
from treeloop.studies.design.evaluator import SURVIVED_THE_LOG, WITHDRAWN, survived_its_logs
from treeloop.studies.design.wording import duration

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
    if assumed_noises(design.given) and design.bottleneck and design.bottleneck.cause != "noise":
        yield Row("Noise", f"Assumed to be 1, which may be far off. Give {_noises(design)}.")
    if design.bottleneck:
        yield Row("Limit", _limit(design, best.simulated if best else None))
    if best and best.simulated and not fails_on_a_perfect_link(best.simulated):
        yield Row("Advice", _advice(design, best, best.simulated))
        if best.outage and not best.simulated["diverged"]:
            yield Row("Outage", _outage(best, best.outage), is_spare=True)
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
        return f"survives, guaranteed. It held in {length}.{far}"
    return f"survived {length}, but is {proof}.{far}"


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
    if own["penalty"] is None and own["penalty_median"] is None:
        return "Infinite in a usual run." if own["diverged"] else "Zero, even on a perfect link."
    penalty = _penalty(own | {"regulation_penalty": None})
    text = f"Simulated {penalty}, floor {rounded(own['floor'])}"
    if reason := wording.far_below_floor(own):
        return f"{text} ({reason})."
    text += ": the cost as a multiple of a perfect link's, and the same with unlimited bits."
    if wording.regulation_differs(own):
        text += f" Leaving out the start and the set point: {_penalty(own)}."
    elif own["below_floor"]:
        text += f" {wording.why_below_floor(own['below_floor'])}"
    return text


def _noises(design: Design) -> str:
    return " and ".join(assumed_noises(design.given))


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
        if cause == "jitter":
            delay = counted(design.bottleneck.remedy["command.delay"], "step")
            return f"The commands' jitter. If each acts exactly {delay} late, {result}."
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
    own = design.simulated
    if not own or own["diverged"] or _link_cost(own) > _NOTABLE * _link_cost(best):
        return "The scenario's scheme. Another does better on the same link."
    return _of_the_link(best, is_sized=bool(design.given.code.n))


def _link_cost(summary: Summary) -> float:
    return summary["regulation_penalty"] or 1.0


def _of_the_link(best: Summary, is_sized: bool) -> str:
    """Return what holds back a scheme that keeps the plant, where no remedy does far better."""
    penalty, floor = best["regulation_penalty"], best["regulation_floor"]
    if penalty is None or floor is None:
        return "Nothing that these runs show."
    if penalty > _NOTABLE * floor:
        if is_sized and best["quantizer"]:
            return "The link and its few bits. More of them would come nearer to the floor."
        return "The link. No scheme that was tried comes near its floor."
    if floor < _NOTABLE:
        return "Hardly anything: this link is nearly as good as a perfect one."
    of_delays = (best["delay"] or {}).get("penalty") or 1.0
    is_delay = of_delays**2 > floor or (of_delays > _NOTABLE and not best["damaged_share"])
    what = "The link's delay" if is_delay else "The link itself"
    return f"{what}. More bits would hardly help."


def _outage(candidate: Candidate, outage: Outage) -> str:
    if outage.survived == 0:
        return "By calculation, no outage is sure to be safe."
    length = "any length" if outage.survived is None else duration(candidate, outage.survived)
    text = f"By calculation it then survives one of {length}"
    if outage.calm is not None and outage.calm != outage.survived:
        text += (
            f", though beyond {counted(outage.calm, 'step')} it swings 100 times as far as usual"
        )
    return f"{text}."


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
        text = f"Just send {_contents(best)}; a code buys nothing here"
    text += f": {size} a packet"
    if best.is_own:
        return f"{text}, as the scenario does."
    if (
        design.given.controller.estimator
        and (estimator := summary["estimator"]) != design.estimator
    ):
        text += f', with the estimator "{estimator}"'
    text += f", for {_penalty(summary)}."
    return text + (f" The scenario sends {_size(design.n)}." if design.n != code.n else "")


def _no_code_is_cheaper(design: Design, floats: Summary) -> bool:
    costs = (each.simulated["weighted_cost"] for each in design.candidates if each.simulated)
    return bool(floats["weighted_cost"] <= policy.TIE * min(filter(None, costs), default=0.0))
