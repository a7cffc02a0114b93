"""A design in some fifteen lines, for a reader who knows no coding theory."""

from collections.abc import Iterator
from typing import NamedTuple

from treeloop.common.errors import counted
from treeloop.common.links.directions import Links
from treeloop.common.planning.choice import policy
from treeloop.common.planning.loop_in_words import duration, loop_in_words
from treeloop.common.wrapping import wrapped
from treeloop.scoring.summary import Summary
from treeloop.studies.design.advice.bottleneck import Bottleneck, assumed_noises
from treeloop.studies.design.answer import Candidate, Design
from treeloop.studies.design.evaluator import SURVIVED_THE_LOG, WITHDRAWN, survived_its_logs
from treeloop.studies.margins.search import Margin
from treeloop.studies.margins.wording import gives_way
from treeloop.wording.figures import on_the_wire
from treeloop.wording.penalty import (
    explained_cost,
    telling_penalty,
)
from treeloop.wording.requirements import requirement_rows
from treeloop.wording.signals import step_response
from treeloop.wording.verdict import answer, lost_runs, outcome

_COLUMNS, _LABEL_COLUMNS = 80, 8
_LONGEST_NAME = 30
_LIMITS = {
    "law": "The law, its limits, or the plant's difference from its model. No code and no better "
    "link helps with that.",
    "requirement": "The law. It misses a requirement on a perfect link too.",
    "plant": "No scheme can describe this plant. Sample it faster, or measure more of it.",
    "scheme": "The scenario's scheme. Another does better on the same link.",
    "delay": "The link's delay.",
    "link": "The link itself.",
    "nothing": "Hardly anything: this link is nearly as good as a perfect one.",
}
_REMEDIES = {
    "fallback": "the other fallbacks",
    "input limit": "twice the input limit",
    "timeout": "the default timeout",
    "max_bytes": "longer datagrams",
    "bits": "more bits",
    "horizon": "a longer horizon",
    "bits and horizon": "both",
    "every": "a packet at every step",
    "jitter": "commands without jitter",
}


class Row(NamedTuple):
    label: str
    text: str

    @property
    def lines(self) -> list[str]:
        indent = " " * _LABEL_COLUMNS if self.label else ""
        text = self.label.ljust(len(indent)) + self.text
        return wrapped(text, _COLUMNS, indent)


def short_answer(design: Design, next_command: str) -> list[list[str]]:
    """Return the lines of each row, the headline's first."""
    name = design.name if len(design.name) <= _LONGEST_NAME else f"{design.name[:_LONGEST_NAME]}…"
    rows = [Row("", f"{name}: {_survival(design)}"), *_rows(design)]
    command = [f"{'Next':{_LABEL_COLUMNS}}{next_command}"]  # in one piece, so that it can be copied
    return [*(row.lines for row in rows), command]


def _rows(design: Design) -> Iterator[Row]:
    own, best = design.summary, design.candidates[0] if design.candidates else None
    runs, limit = best.summary if best else None, design.bottleneck
    yield Row("Loop", _loop(design))
    for standing, text in requirement_rows(own) if own else ():
        yield Row("Require", f"{standing}: {text}")
    if own and (response := step_response(own)):
        yield Row("Step", f"{response}.")
    if own and not own.fails_on_a_perfect_link and own.unbounded != "pole":
        yield Row("Cost", explained_cost(own))
    if limit:
        yield Row("Limit", _remedy(design, limit) if limit.trial else _limit(design, limit, runs))
    if best and runs and not runs.fails_on_a_perfect_link:
        yield Row("Advice", _advice(design, best, runs))
        if best.outage:
            yield Row("Outage", _outage(best.outage, design.scenario.plant.dt, runs))
        yield Row("Bytes", f"{on_the_wire(best.sizes)}.")
    if runs:
        yield Row("Tried", _tried(design, runs))


def _survival(design: Design) -> str:
    """Return the outcome of the scenario's own scheme, and what a proof adds to it."""
    own = design.summary
    if design.refusal:
        return f"cannot run as it is. {design.refusal}."
    if own is None:
        return f"{design.verdict} by calculation. It could not be simulated: {design.untried}"
    text = f"{outcome(own)}."
    if design.chosen.is_withdrawn:
        return f"{text} So {WITHDRAWN}: please report this bug."
    if own.outcome == "loses the plant" and own.diverged and own.unbounded != "pole":
        text += f" That is {lost_runs(own)}."
    if own.outcome == "loses the plant" and own.perfect_link_failures:
        text += f" {own.perfect_link_failures:,} fail on a perfect link too."
    if not own.holds:
        return text
    if design.verdict == "guaranteed":
        text += " It is guaranteed."
    if survived_its_logs(own):
        text += f" It {SURVIVED_THE_LOG}, which is only a sample."
    if own.runaways:
        text += f" But {own.runaways:,} of the runs went 100 times as far as on a perfect link."
    return text


def _loop(design: Design) -> str:
    scenario = design.blueprint.scenario if design.blueprint else design.scenario
    text = loop_in_words(scenario, Links.of(scenario, design.n))
    if noises := assumed_noises(design.scenario):
        text += f" Assumed to be 1: {' and '.join(noises)}."
    return text


def _remedy(design: Design, limit: Bottleneck) -> str:
    """Return what holds back even the best scheme, and how the loop does without that."""
    assert limit.trial is not None
    helped, blueprint = limit.trial.summary, limit.trial.blueprint
    result = f"it holds, with {telling_penalty(helped)}"
    if not helped.holds:
        result = "it keeps the plant, but misses a requirement"
    if helped.diverged:
        result = f"it is lost in only {lost_runs(helped)}"
    size = f"{_size(blueprint.n)} a packet"
    settings, sizes = blueprint.scenario.controller, blueprint.datagrams
    horizon, fallback = f"controller.horizon = {settings.horizon}", settings.fallback
    needed_bytes = max(sizes.least_frame(blueprint.n), sizes.least_command(settings.horizon))
    delay = counted(blueprint.command_delay, "step")
    fault, cure = {
        "fallback": ("What acts when a command is missing", f'controller.fallback = "{fallback}"'),
        "input limit": ("The input's limit", "twice the range"),
        "timeout": ("The timeout", f"the default, {duration(float(settings.timeout_s))},"),
        "max_bytes": ("Too short datagrams", f"channel.max_bytes = {needed_bytes}"),
        "bits": ("Too few bits", size),
        "horizon": ("Too few predicted inputs in each command", horizon),
        "bits and horizon": ("Too few bits and predicted inputs", f"{size} and {horizon}"),
        "every": ("Too few packets", "one at every step"),
        "jitter": ("The commands' jitter", f"each acting exactly {delay} late"),
    }[limit.cause]
    if design.summary and helped.estimator != design.summary.estimator and limit.cause != "bits":
        cure += f' and the estimator "{helped.estimator}"'
    return f"{fault}. With {cure} {result}."


def _limit(design: Design, limit: Bottleneck, best: Summary | None) -> str:
    """Return what holds the loop back, where no remedy is needed or none was found."""
    text = _LIMITS[limit.cause]
    if best is None or limit.cause not in ("link", "delay"):
        return text
    if not best.holds:
        tried = ["other schemes", *(_REMEDIES[each] for each in limit.tried)]
        return f"{text} None of these clearly helped: {', '.join(tried)}."
    if (best.regulation_penalty or 0) <= policy.NEAR * (best.regulation_floor or 0):
        return f"{text} {'Other packets' if best.sends_floats else 'More bits'} would hardly help."
    if design.scenario.code.n and best.quantizer:
        return f"{text} More bits would come nearer to its floor."
    return f"{text} No scheme that was tried comes near its floor."


def _outage(outage: Margin, dt: float, runs: Summary) -> str:
    steps = int(outage.largest)
    evidence = "with wild swings" if outage.runaways else f"in {counted(outage.runs, 'run')}"
    text = f"Up to {counted(steps, 'step')} ({duration(steps * dt)}), {evidence}."
    if outage.gives_way is None:
        return f"{text} None longer was tried."
    beyond = gives_way(outage.gives_way, runs)
    return f"{text} Beyond it {beyond}." if steps else f"Even in one of a step, {beyond}."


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
    if not summary.holds:
        text = f"The least bad is {_contents(best)}: {size} a packet{_other_keys(design, best)}."
        if summary.diverged:
            text += f" It lost the plant in {lost_runs(summary)}{_floats_beside(design)}."
        elif summary.keeps_the_plant and not best.is_own:
            text += f" {outcome(summary)}."
        return text
    text = f"Send {_contents(best)}"
    if code.traits.sends_floats and _no_code_is_cheaper(design, summary):
        text = f"Just send {_contents(best)}; a code buys nothing here"
    text += f": {size} a packet"
    if best.is_own:
        return f"{text}, as the scenario does."
    text += f"{_other_keys(design, best)}, for {telling_penalty(summary)}."
    if summary.requirements and design.outcome != "holds":
        text += f" {answer(summary)}."
    floats = _best_floats(design)
    if floats and 0 < floats.diverged <= min(policy.LOSSES_SURE_TO_SHOW, floats.runs / 10):
        text += f' Floats with "{floats.estimator}" fell in only {lost_runs(floats)}: perhaps luck.'
    return text + (f" The scenario sends {_size(design.n)}." if design.n != code.n else "")


def _other_keys(design: Design, best: Candidate) -> str:
    """Return the estimator and the wait that a scheme needs in the place of the scenario's."""
    needed = best.scenario.controller
    own = design.blueprint.scenario if design.blueprint else design.scenario
    named = "hold" if own.controller.traits.holds else design.scenario.controller.estimator
    if named in (None, needed.estimator):
        return ""
    text = f', with the estimator "{needed.estimator}"'
    if design.blueprint and needed.wait_s != design.blueprint.scenario.controller.wait_s:
        text += f" and controller.wait_s = {needed.wait_s or 0:g}"
    return text


def _best_floats(design: Design) -> Summary | None:
    """Return the runs of the best floats, if a code is ahead of them."""
    floats = (each for each in design.candidates if each.scenario.code.traits.sends_floats)
    simplest = next(floats, design.candidates[0])
    return None if simplest is design.candidates[0] else simplest.summary


def _floats_beside(design: Design) -> str:
    """Return how often those lost the plant, since a code may lead by mere luck."""
    floats = _best_floats(design)
    return f', and floats with "{floats.estimator}" in {lost_runs(floats)}' if floats else ""


def _no_code_is_cheaper(design: Design, floats: Summary) -> bool:
    costs = (each.summary.weighted_cost for each in design.candidates if each.summary)
    return (floats.weighted_cost or 0.0) <= policy.TIE * min(filter(None, costs), default=0.0)


def _tried(design: Design, runs: Summary) -> str:
    """Return what the figures rest on, and what the runs leave out."""
    schemes, scenario = counted(len(design.candidates), "scheme"), design.scenario
    length = f"{counted(runs.runs, 'run')} of {runs.steps:,} steps"
    text = f"{schemes} on the same draws; the best for {length}."
    if runs.steps < design.whole_steps:
        text += f" Runs were cut short: the long run takes {design.whole_steps:,} steps."
    if scenario.plant.external:
        text += " The model stood in for the outside device."
    return f"{text} Others failed: {design.untried}" if design.untried else text
