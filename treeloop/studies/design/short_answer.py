"""A design in a dozen lines, for a reader who knows no coding theory."""

from collections.abc import Iterator
from typing import NamedTuple

from treeloop.common.errors import counted
from treeloop.common.planning.choice import policy
from treeloop.common.wrapping import wrapped
from treeloop.scoring.summary import Summary
from treeloop.studies.design.advice.bottleneck import Bottleneck, assumed_noises
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.endurance import Outage
from treeloop.studies.design.evaluator import SURVIVED_THE_LOG, WITHDRAWN, survived_its_logs
from treeloop.studies.design.wording import duration
from treeloop.wording.figures import on_the_wire
from treeloop.wording.penalty import (
    explained_cost,
    telling_penalty,
)
from treeloop.wording.verdict import lost_runs, on_a_perfect_link

MOST_LINES = 12
_COLUMNS, _LABEL_COLUMNS = 80, 8
_LONGEST_NAME = 30
_FEW_RUNS = 5  # fewer can easily miss what makes up the mean
_LIMITS = {
    "law": "The law, its limits, or the plant's difference from its model. No code and no better "
    "link helps with that.",
    "plant": "No scheme can describe this plant. Sample it faster, or measure more of it.",
    "scheme": "The scenario's scheme. Another does better on the same link.",
    "delay": "The link's delay.",
    "link": "The link itself.",
    "nothing": "Hardly anything: this link is nearly as good as a perfect one.",
}


class Row(NamedTuple):
    label: str
    text: str
    is_spare: bool = False  # whether it may be left to `--details`

    @property
    def lines(self) -> list[str]:
        indent = " " * _LABEL_COLUMNS if self.label else ""
        text = self.label.ljust(len(indent)) + self.text
        return wrapped(text, _COLUMNS, indent)


def short_answer(design: Design, next_command: str, room: int = MOST_LINES) -> list[list[str]]:
    """Return the lines of each row, the headline's first. There are at most `room` in all.

    If they are too many, the spare rows go, and then the last rows are no longer wrapped.
    """
    name = design.name if len(design.name) <= _LONGEST_NAME else f"{design.name[:_LONGEST_NAME]}…"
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
    own, best = design.summary, design.candidates[0] if design.candidates else None
    runs, limit = best.summary if best else None, design.bottleneck
    if own and not own.fails_on_a_perfect_link:
        yield Row("Cost", explained_cost(own))
    if assumed_noises(design.scenario) and not (limit and limit.cause == "noise"):
        yield Row("Noise", f"Assumed to be 1, which may be far off. Give {_noises(design)}.")
    if limit:
        yield Row("Limit", _remedy(design, limit) if limit.trial else _limit(design, limit, runs))
    if best and runs and not runs.fails_on_a_perfect_link:
        yield Row("Advice", _advice(design, best, runs))
        if best.outage and not runs.diverged:
            yield Row("Outage", _outage(best, best.outage), is_spare=True)
        yield Row("Bytes", f"That scheme sends {on_the_wire(best.sizes)}.", is_spare=True)
    if runs:
        yield Row("Tried", _tried(design, runs))


def _survival(design: Design) -> str:
    """Return whether the scenario's own scheme holds the plant: in the runs, and by the proof."""
    own, proof = design.summary, design.verdict
    if design.refusal:
        return f"cannot run as it is. {design.refusal}."
    if own is None:
        return f"{proof} by calculation. It could not be simulated: {design.untried}"
    runs, lost = own.runs, own.diverged
    length = f"{counted(runs, 'simulated run')} of {counted(own.steps, 'step')}"
    if own.fails_on_a_perfect_link:
        return f"does not survive. {on_a_perfect_link(own)}."
    if lost:
        how = "does not survive" if 2 * lost >= runs else "does not always survive"
        text = f"{how}. The plant was lost in {lost:,} of {length}"
        if failures := own.perfect_link_failures:
            text += f", and {failures:,} fail on a perfect link too"
        bug = f" So {WITHDRAWN}: please report this bug." if design.chosen.is_withdrawn else ""
        return f"{text}.{bug}"
    far = f" But {own.runaways:,} went 100 times as far as on a perfect link."
    far = far if own.runaways else ""
    if proof == "impossible":
        return f"survived {length}, but by theory that is impossible in the long run.{far}"
    if survived_its_logs(own):
        return f"{SURVIVED_THE_LOG}, in {length}. A log is a sample, so it is {proof}.{far}"
    if proof == "guaranteed":
        return f"survives, guaranteed. It held in {length}.{far}"
    return f"survived {length}, but is {proof}.{far}"


def _noises(design: Design) -> str:
    return " and ".join(assumed_noises(design.scenario))


def _remedy(design: Design, limit: Bottleneck) -> str:
    """Return what holds back even the best scheme, and how the loop does without that."""
    assert limit.trial is not None
    helped, blueprint = limit.trial.summary, limit.trial.blueprint
    result = f"it survives, with {telling_penalty(helped)}"
    if helped.diverged:
        result = f"it is lost in only {lost_runs(helped)}"
    if limit.cause == "noise":
        std = next(iter(limit.remedy.values()))
        return f"The noise, which was assumed to be 1. With {std} {result}. Give {_noises(design)}."
    size = f"{_size(blueprint.n)} a packet"
    horizon = f"controller.horizon = {blueprint.scenario.controller.horizon}"
    delay = counted(blueprint.command_delay, "step")
    fault, cure = {
        "bits": ("Too few bits", size),
        "horizon": ("Too few predicted inputs in each command", horizon),
        "bits and horizon": ("Too few bits and predicted inputs", f"{size} and {horizon}"),
        "every": ("Too few packets", "one at every step"),
        "jitter": ("The commands' jitter", f"each acting exactly {delay} late"),
    }[limit.cause]
    return f"{fault}. With {cure} {result}."


def _limit(design: Design, limit: Bottleneck, best: Summary | None) -> str:
    """Return what holds the loop back, where no remedy is needed or none was found."""
    text = _LIMITS[limit.cause]
    if best is None or limit.cause not in ("link", "delay"):
        return text
    if best.diverged:
        return (
            f"{text} No scheme always holds the plant. It takes a better link, with fewer losses, "
            "shorter outages or less delay."
        )
    if (best.regulation_penalty or 0) <= policy.NEAR * (best.regulation_floor or 0):
        return f"{text} More bits would hardly help."
    if design.scenario.code.n and best.quantizer:
        return f"{text} More bits would come nearer to its floor."
    return f"{text} No scheme that was tried comes near its floor."


def _outage(candidate: Candidate, outage: Outage) -> str:
    if outage.survived == 0:
        return "By calculation, no outage is sure to be safe."
    length = "any length" if outage.survived is None else duration(candidate, outage.survived)
    text = f"By calculation, that scheme survives an outage of {length}"
    if outage.calm is not None and outage.calm != outage.survived:
        text += f". Beyond {counted(outage.calm, 'step')} it can swing 100 times as far as usual"
    return f"{text}."


def _size(bits: int) -> str:
    whole = counted(-(-bits // 8), "byte")
    return f"{counted(bits, 'bit')} ({whole})" if bits % 8 else whole


def _contents(candidate: Candidate) -> str:
    code = candidate.scenario.code
    if code.traits.sends_floats:
        return f"the {code.sends} as floats"
    if code.traits.least_parity:
        return (
            f"the measurement in {counted(code.k or 0, 'bit')}, protected by a {code.traits.label}"
        )
    return "the rounded measurement, with no code"


def _advice(design: Design, best: Candidate, summary: Summary) -> str:
    """Return what to send, what that takes and costs, and how the scenario's own scheme differs."""
    code, size = best.scenario.code, _size(best.scenario.code.n or 0)
    if summary.diverged:
        return (
            f"The least bad is {_contents(best)}: {size} a packet{_other_keys(design, best)}. "
            f"It lost the plant in {lost_runs(summary)}{_floats_beside(design, best)}."
        )
    text = f"Send {_contents(best)}"
    if code.traits.sends_floats and _no_code_is_cheaper(design, summary):
        text = f"Just send {_contents(best)}; a code buys nothing here"
    text += f": {size} a packet"
    if best.is_own:
        return f"{text}, as the scenario does."
    text += f"{_other_keys(design, best)}, for {telling_penalty(summary)}."
    return text + (f" The scenario sends {_size(design.n)}." if design.n != code.n else "")


def _other_keys(design: Design, best: Candidate) -> str:
    """Return the estimator and the wait that a scheme needs in the place of the scenario's."""
    needed = best.scenario.controller
    if design.scenario.controller.estimator in (None, needed.estimator):
        return ""
    text = f', with the estimator "{needed.estimator}"'
    if design.blueprint and needed.wait_s != design.blueprint.scenario.controller.wait_s:
        text += f" and controller.wait_s = {needed.wait_s:g}"
    return text


def _floats_beside(design: Design, best: Candidate) -> str:
    """Return how often the best floats lost the plant, since a code may lead by mere luck."""
    floats = (each for each in design.candidates if each.scenario.code.traits.sends_floats)
    if (simplest := next(floats, best)) is best or not simplest.summary:
        return ""
    return f', and floats with "{simplest.summary.estimator}" in {lost_runs(simplest.summary)}'


def _no_code_is_cheaper(design: Design, floats: Summary) -> bool:
    costs = (each.summary.weighted_cost for each in design.candidates if each.summary)
    return (floats.weighted_cost or 0.0) <= policy.TIE * min(filter(None, costs), default=0.0)


def _tried(design: Design, runs: Summary) -> str:
    """Return what the figures rest on, and what the runs leave out."""
    schemes, scenario = counted(len(design.candidates), "scheme"), design.scenario
    text = f"{schemes} on the same noise and losses, {counted(design.steps_tried, 'step')} in all."
    if runs.runs < _FEW_RUNS:
        text += " So few runs can miss a rare event: --runs 50 is firmer."
    last_change = max((change.step for change in scenario.changes), default=-1)
    if runs.steps < design.whole_steps:
        text += f" Runs were cut short: the whole scenario has {design.whole_steps:,} steps."
    elif last_change >= runs.steps:
        text += f" They end before the change at step {last_change:,}."
    if scenario.plant.external:
        text += " The model stood in for the outside device."
    return f"{text} Others failed: {design.untried}" if design.untried else text
