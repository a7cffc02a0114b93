"""`design`."""

import os
import shlex
from itertools import chain, count, filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from common.errors import InputError
from common.planning.briefing import assumptions, warnings
from common.process import options
from common.scenario.schema import Scenario
from treeloop.cli import terminal
from treeloop.records.folder import write_scenario
from treeloop.records.wording import number
from treeloop.scoring.summary import Summary

if TYPE_CHECKING:
    from treeloop.studies.design import Design


def design(
    given: options.ScenarioOptions,
    details: Annotated[
        bool, typer.Option("--details", help="Add every scheme, the prediction and the proof.")
    ] = False,
    runs: Annotated[
        int | None,
        typer.Option(min=1, help="Runs of each scheme; by default a few seconds' worth."),
    ] = None,
    search: Annotated[int, typer.Option(metavar="N", min=0, help="Pick the best of N codes.")] = 0,
    by: Annotated[Literal["distance", "cost"], typer.Option(help="How to rank them.")] = "distance",
    write: Annotated[
        Path | None,
        typer.Option("--write", "--out", metavar="FILE", help="Save the recommendation."),
    ] = None,
    as_json: terminal.Json = False,
    workers: terminal.Workers = None,
) -> None:
    """Say whether this link can hold this plant, at what cost, and with which scheme."""
    from treeloop.studies.design import design as judge

    if write and write.suffix != ".toml":
        write = write / "scenario.toml"
    if write and write.exists():
        raise InputError(f"--write: {write} exists, and is kept. Choose another name")
    scenario = given.load()
    with terminal.progress_of_runs(first="trying each scheme", in_lines=bool(runs)) as progress:
        result = judge(
            scenario, search=search, by=by, workers=workers, runs=runs, progress=progress
        )
    cautions = warnings(scenario, result.blueprint) if result.blueprint else []
    for caution in cautions:
        terminal.say(f"warning: {caution}", "yellow", error=True)
    if as_json:
        for line in assumptions(scenario, result.blueprint) if result.blueprint else ():
            terminal.say(line, "dim", error=True)
        terminal.print_json(result.to_dict())
    else:
        # Reading a log has printed a line too.
        logs = sum(bool(link and link.losses) for link in (scenario.channel, scenario.command))
        others = len(cautions) + logs + bool(write) + bool(search)
        _print_answer(result, _next_command(given, result, write), others)
    if details and not as_json:
        _print_details(scenario, result)
    if write and result.recommendation is None:
        raise InputError(
            "--write: no scheme can run this plant, so there is nothing to write. Raise code.n"
        )
    if write and result.recommendation:
        write_scenario(write, result.recommendation)
        terminal.say(f"Saved as {write}", error=as_json)


def _next_command(given: options.ScenarioOptions, result: "Design", written: Path | None) -> str:
    """Return the command that follows from the answer: to try a remedy, to save, or to study."""
    remedy = result.bottleneck.remedy if result.bottleneck else {}
    kept = (each for each in given.assignments or () if each.partition("=")[0] not in remedy)
    scenario = [given.source, *(f"--set={each}" for each in kept)]
    scenario += [] if given.seed is None else [f"--seed={given.seed}"]
    best = result.candidates[0] if result.candidates else None
    if remedy:
        keys = (f"--set={key}={'auto' if each is None else each}" for key, each in remedy.items())
        words = ["design", *scenario, *keys]
    elif best is None or best.simulated is None:
        words = ["design", *scenario, "--details"]
    elif written or best.is_own or _failures(best.simulated):
        words = _study([str(written)] if written else scenario, result.given, best.simulated)
    else:
        found = result.search
        search = [f"--search={found['codes']}", f"--by={found['by']}"] if found else []
        names = chain(["best.toml"], (f"best-{i}.toml" for i in count(2)))
        words = ["design", *scenario, *search, "--write", next(filterfalse(os.path.exists, names))]
    return shlex.join(["treeloop", *words])


def _failures(tried: Summary) -> int:
    return int(max(tried["diverged"], tried["perfect_link_failures"]))


def _study(source: list[str], scenario: Scenario, tried: Summary) -> list[str]:
    """Return the words for runs like those tried: one to look at if they fail, or else many."""
    if scenario.plant.external:
        return ["run", *source]
    length = [] if tried["steps"] == scenario.steps else ["--steps", str(tried["steps"])]
    if 2 * _failures(tried) > tried["runs"]:
        return ["simulate", *source, *length]
    return ["simulate", *source, *length, "--runs", "20" if tried["traces"] else "200"]


def _print_answer(result: "Design", next_command: str, other_lines: int) -> None:
    from treeloop.studies.design.short_answer import MOST_LINES, short_answer

    headline, *rows = short_answer(result, next_command, MOST_LINES - other_lines)
    terminal.say("\n".join(headline), "bold")
    terminal.say("\n".join(line for row in rows for line in row))
    if found := result.search:
        terminal.say(
            f"Best of {found['codes']} codes by {found['by']}: code.seed = {found['code_seed']}"
        )


def _print_details(scenario: Scenario, result: "Design") -> None:
    from treeloop.studies.design import wording as words

    if result.candidates:
        terminal.say()
        terminal.print_table(words.SCHEMES_HEADER, words.scheme_rows(result), narrow=True)
        terminal.say_wrapped(words.on_schemes(result), "dim")
    if found := result.search:
        scores = f"{number(found['score'], '∞')} (median {number(found['median_score'], '∞')})"
        terminal.say_wrapped(
            [f"That code has score {scores} and w_min by delay {found['min_distance']}."]
        )
    terminal.say()
    terminal.say_wrapped([words.headline(result)], "bold")
    terminal.print_table(("", ""), words.predictions(result), narrow=True)
    if result.blueprint:
        terminal.say()
        for line in assumptions(scenario, result.blueprint):
            terminal.say(line, "dim")
    terminal.say()
    if result.blueprint and result.blueprint.plain_code:  # it has neither bins nor an exponent
        terminal.say_wrapped(result.notes)
        return
    terminal.say_wrapped([words.on_exponents(result)])
    terminal.print_table(words.TABLE_HEADER, words.table_rows(result), narrow=True)
    terminal.say_wrapped(words.table_notes(result))
