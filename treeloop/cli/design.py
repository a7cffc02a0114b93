"""`design`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from treeloop.cli.output_options import Json, Workers
from treeloop.common.errors import InputError
from treeloop.common.process import options


def design(
    given: options.ScenarioOptions,
    details: Annotated[
        bool, typer.Option("--details", help="Add every scheme, the prediction and the proof.")
    ] = False,
    runs: Annotated[
        int | None,
        typer.Option(min=1, help="Runs of each scheme; by default a million steps for the best."),
    ] = None,
    search: Annotated[int, typer.Option(metavar="N", min=0, help="Pick the best of N codes.")] = 0,
    by: Annotated[Literal["distance", "cost"], typer.Option(help="How to rank them.")] = "distance",
    write: Annotated[
        Path | None,
        typer.Option("--write", "--out", metavar="FILE", help="Save the recommendation."),
    ] = None,
    as_json: Json = False,
    workers: Workers = None,
) -> None:
    """Say whether this link can hold this plant, at what cost, and with which scheme."""
    from treeloop.cli import design_output, terminal
    from treeloop.common.planning.briefing import assumptions, warnings
    from treeloop.records.folder import write_scenario
    from treeloop.studies.design import design as judge
    from treeloop.studies.design.short_answer import short_answer

    if write and write.suffix != ".toml":
        write = write / "scenario.toml"
    if write and write.exists():
        raise InputError(f"--write: {write} exists, and is kept. Choose another name")
    scenario = given.load()
    with terminal.progress_of_runs(first="trying each scheme", in_lines=bool(runs)) as progress:
        result = judge(
            scenario, search=search, by=by, workers=workers, runs=runs, progress=progress
        )
    with terminal.progress_of_runs(first="trying outages", in_lines=False):
        next_command = design_output.command_to_follow(given, result, write, runs)
        answer = result.to_dict() if as_json else short_answer(result, next_command)
    cautions = warnings(scenario, result.blueprint) if result.blueprint else []
    for caution in cautions:
        terminal.say(f"warning: {caution}", "yellow", error=True)
    if isinstance(answer, dict):
        for line in assumptions(scenario, result.blueprint) if result.blueprint else ():
            terminal.say(line, "dim", error=True)
        terminal.print_json(answer)
    else:
        design_output.print_answer(result, answer)
    if details and not as_json:
        design_output.print_details(scenario, result)
    if write and result.recommendation is None:
        raise InputError(
            "--write: no scheme can run this plant, so there is nothing to write. Raise code.n"
        )
    if write and result.recommendation:
        write_scenario(write, result.recommendation)
        terminal.say(f"Saved as {write}", error=as_json)
