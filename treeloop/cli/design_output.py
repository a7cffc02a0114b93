"""What `design` prints: its answer, the command to try next, and its details."""

import os
import shlex
from itertools import chain, count, filterfalse
from pathlib import Path

from treeloop.cli import terminal
from treeloop.common.planning.briefing import assumptions
from treeloop.common.process import options
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.summary import Summary
from treeloop.studies.design import Design, wording
from treeloop.wording.numbers import number


def command_to_follow(
    given: options.ScenarioOptions, result: Design, written: Path | None, runs: int | None
) -> str:
    """Return the command that follows from the answer: to try a remedy, to save, or to study."""
    remedy = result.bottleneck.remedy if result.bottleneck else {}
    kept = (each for each in given.assignments or () if each.partition("=")[0] not in remedy)
    scenario = [given.source, *(f"--set={each}" for each in kept)]
    scenario += [] if given.seed is None else [f"--seed={given.seed}"]
    best = result.candidates[0] if result.candidates else None
    if remedy:
        keys = (f"--set={key}={'auto' if each is None else each}" for key, each in remedy.items())
        words = ["design", *scenario, *keys]
    elif best is None or best.summary is None:
        words = ["design", *scenario, "--details"]
    elif written or best.is_own or _failures(best.summary):
        words = _study([str(written)] if written else scenario, result.scenario, best.summary)
    else:
        found = result.search
        search = [f"--search={found['codes']}", f"--by={found['by']}"] if found else []
        names = chain(["best.toml"], (f"best-{i}.toml" for i in count(2)))
        words = ["design", *scenario, *search, "--write", next(filterfalse(os.path.exists, names))]
    as_many = [f"--runs={runs}"] if runs and words[0] == "design" else []
    return shlex.join(["treeloop", *words, *as_many])


def _failures(tried: Summary) -> int:
    return max(tried.diverged, tried.perfect_link_failures or 0)


def _study(source: list[str], scenario: Scenario, tried: Summary) -> list[str]:
    """Return the words for runs like those tried: one to look at if they fail, or else many."""
    if scenario.plant.external:
        return ["run", *source]
    length = [] if scenario.steps in (None, tried.steps) else ["--steps", str(tried.steps)]
    if 2 * _failures(tried) > tried.runs:
        return ["simulate", *source, *length]
    if scenario.require:
        return ["margins", *source] if tried.holds else ["simulate", *source, "--runs", "auto"]
    return ["simulate", *source, *length, "--runs", "20" if tried.traces else "200"]


def print_answer(result: Design, short_answer: list[list[str]]) -> None:
    headline, *rows, (command,) = short_answer
    terminal.say("\n".join(headline), "bold")
    terminal.say("\n".join(line for row in rows for line in row))
    terminal.say_command(command)
    if found := result.search:
        terminal.say(
            f"Best of {found['codes']} codes by {found['by']}: code.seed = {found['code_seed']}"
        )


def print_details(scenario: Scenario, result: Design) -> None:
    if result.candidates:
        terminal.say()
        terminal.print_table(wording.SCHEMES_HEADER, wording.scheme_rows(result), narrow=True)
        terminal.say_wrapped([wording.ON_SCHEMES], "dim")
    if found := result.search:
        scores = f"{number(found['score'], '∞')} (median {number(found['median_score'], '∞')})"
        terminal.say_wrapped(
            [f"That code has score {scores} and w_min by delay {found['min_distance']}."]
        )
    terminal.say()
    terminal.say_wrapped([wording.headline(result)], "bold")
    terminal.print_table(("", ""), wording.predictions(result), narrow=True)
    if result.blueprint:
        terminal.say()
        for line in assumptions(scenario, result.blueprint):
            terminal.say(line, "dim")
    terminal.say()
    if result.blueprint and result.blueprint.plain_code:  # it has neither bins nor an exponent
        terminal.say_wrapped(result.notes)
        return
    terminal.say_wrapped([wording.on_exponents(result)])
    terminal.print_table(wording.TABLE_HEADER, wording.table_rows(result), narrow=True)
    terminal.say_wrapped(wording.table_notes(result))
