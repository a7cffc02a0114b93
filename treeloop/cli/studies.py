"""`compare`, `sweep` and `reproduce`."""

import re
from dataclasses import asdict, astuple
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from treeloop.cli.output_options import OutputOptions, Workers
from treeloop.common.errors import InputError
from treeloop.common.process import options

if TYPE_CHECKING:
    from treeloop.common.planning.blueprint import Blueprint
    from treeloop.common.scenario.schema import Scenario


def _dated(stem: str) -> Path:
    from treeloop.records.folder import runs_folder

    return runs_folder() / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}"


def compare(
    given: options.ScenarioOptions,
    output: OutputOptions,
    steps: options.Steps = None,
    runs: Annotated[
        int | None, typer.Option(min=1, help="Runs of each scheme: 200, or fewer long ones.")
    ] = None,
    workers: Workers = None,
) -> None:
    """Compare the estimators and the baseline codes, each at its best, on the same draws."""
    from treeloop.cli import study_tables, terminal
    from treeloop.records.folder import slug
    from treeloop.studies import compare as contest

    scenario = given.load(steps)
    folder = output.out or _dated(f"compare-{slug(scenario.name)}")
    base = contest.own_scheme(scenario)
    terminal.print_briefing(scenario, base, output.as_json)
    shared = f"Below, each scheme has its own k and bins, with the same law and n = {base.n}."
    terminal.say(shared, "dim", error=output.as_json)
    with terminal.progress_of_runs() as progress:
        summaries = contest.compared(scenario, runs, folder, workers, progress)
    if output.as_json:
        terminal.print_json(contest.to_dict(summaries))
        return
    study_tables.print_schemes(summaries)
    terminal.say(f"Saved in {folder} (see compare.png)")


def parse_values(text: str) -> list[Any]:
    """Split at the commas that are outside brackets and quotes."""
    from treeloop.common.scenario.loading import parse_value

    values, depth, start = [], 0, 0
    for token in re.finditer(r"""\"[^"]*"|'[^']*'|[][{},]""", text + ","):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "," and depth == 0:
            values.append(text[start : token.start()].strip())
            start = token.end()
    if depth:
        raise InputError("--vary: a bracket is not closed")
    return [parse_value(value) for value in values if value]


def sweep(
    given: options.ScenarioOptions,
    output: OutputOptions,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2", help="Repeat it for a grid of several keys."),
    ] = None,
    codes: Annotated[
        int | None, typer.Option(help="Codes at each point: 20, or what requirements need.")
    ] = None,
    runs: Annotated[int | None, typer.Option(help="Runs for each code: 10.")] = None,
    steps: options.Steps = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")
    ] = None,
) -> None:
    """A Monte Carlo study over any scenario keys. The same command resumes it."""
    from treeloop.cli import study_tables, terminal
    from treeloop.common.scenario.loading import split_assignment
    from treeloop.studies.sweep import sweep as study

    grid: dict[str, list[Any]] = {}
    for key, text in (split_assignment(each, "--vary") for each in vary or ()):
        grid.setdefault(key, []).extend(parse_values(text))

    def brief(first: "Scenario", blueprint: "Blueprint") -> None:
        if grid:
            terminal.say("At the first point:", "dim", error=output.as_json)
        terminal.print_briefing(first, blueprint, output.as_json)

    with terminal.progress_of_runs("the same command goes on from here") as progress:
        result = study(
            given.source,
            grid,
            given.overrides(steps),
            codes=codes,
            runs=runs,
            out=output.out or True,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            on_start=brief,
        )
    if output.as_json:
        terminal.print_json(result.to_dict())
        return
    study_tables.print_points(result.summaries)
    terminal.say(f"Saved in {result.folder}")


def reproduce(
    output: OutputOptions,
    quick: Annotated[
        bool, typer.Option("--quick", help="100 codes × 20 runs, not 1000 × 100.")
    ] = False,
    seed: options.Seed = None,
    workers: Workers = None,
) -> None:
    """Make the paper's figures, and set its numbers beside ours."""
    from treeloop.cli import terminal
    from treeloop.scoring.summary import FORMAT
    from treeloop.studies.reproduce import reproduce as remake

    folder = output.out or _dated("reproduce")
    with terminal.progress_of_runs() as progress:
        findings = remake(folder, quick, seed or 0, workers, progress)
    if output.as_json:
        terminal.print_json({"format": FORMAT, "findings": list(map(asdict, findings))})
        return
    header = ("quantity", "paper", "ours", "why they differ")
    terminal.print_table(header, map(astuple, findings), narrow=True)
    terminal.say(f"Saved in {folder}")
