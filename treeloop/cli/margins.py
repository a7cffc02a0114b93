"""`margins`."""

from typing import Annotated

import typer

from treeloop.cli.output_options import OutputOptions, Workers
from treeloop.common.process import options


def margins(
    given: options.ScenarioOptions,
    output: OutputOptions,
    runs: Annotated[
        int | None, typer.Option(min=1, help="Runs for each margin; by default a million steps.")
    ] = None,
    workers: Workers = None,
) -> None:
    """Say how much more delay, loss, burst, outage and sampling period the loop holds through."""
    from treeloop.cli import terminal
    from treeloop.records.folder import as_shown, check_free, claim, write_scenario, write_whole
    from treeloop.studies import margins as study
    from treeloop.studies.margins import plot, wording
    from treeloop.wording.verdict import answer

    scenario = given.load()
    check_free(output.out)
    with terminal.progress_of_runs(first="trying today's link") as progress:
        found = study.margins(scenario, runs=runs, workers=workers, progress=progress)
        data, summary = found.to_dict(), found.summary
    folder = claim(output.out, f"margins-{scenario.name}")
    write_scenario(folder / "scenario.toml", scenario)
    write_whole(folder / "margins.json", terminal.json_text(data) + "\n")
    if found.region:
        plot.Region(scenario, summary, found.evidence, found.region).save(folder / "margins.png")
    if output.as_json:
        terminal.print_json(data | {"folder": as_shown(folder)})
        return
    terminal.say_wrapped([f"{summary.name}: {answer(summary)}."], "bold")
    terminal.say_wrapped([summary.loop], "dim")
    if not summary.holds:
        terminal.say_wrapped(["So it has no margins. `treeloop design` looks for what would help."])
        return
    terminal.print_table(wording.HEADER, wording.rows(found), narrow=True)
    terminal.say_wrapped(wording.notes(found), "dim")
    terminal.say(f"Saved in {as_shown(folder)}{' (see margins.png)' if found.region else ''}")
