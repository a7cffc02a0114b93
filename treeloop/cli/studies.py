"""`design`, `compare`, `sweep` and `reproduce`."""

import re
from dataclasses import asdict, astuple
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from common.errors import InputError
from common.process import options
from common.scenario.loading import (
    parse_value,
    split_assignment,
    to_toml,
)
from treeloop.cli import terminal
from treeloop.records.folder import runs_folder, slug, write_whole
from treeloop.records.summary import FORMAT, Summary, finite
from treeloop.records.wording import number, with_interval

if TYPE_CHECKING:
    from treeloop.studies.design import Design

_COST_HEADER = ("mean cost (95%)", "× perfect", "median", "99th pct.", "diverged")


def _cost_cells(summary: Summary) -> list[str]:
    return [
        with_interval(summary["cost"], summary["cost_interval"]),
        number(summary["cost_ratio"]),
        number(summary["cost_median"], "∞"),
        number(summary["cost_p99"], "∞"),
        f"{summary['diverged'] / summary['runs']:.1%}" if summary["diverged"] else "0",
    ]


def _dated(stem: str) -> Path:
    return runs_folder() / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}"


def design(
    given: options.ScenarioOptions,
    search: Annotated[int, typer.Option(metavar="N", min=0, help="Pick the best of N codes.")] = 0,
    by: Annotated[Literal["distance", "cost"], typer.Option(help="How to rank them.")] = "distance",
    write: Annotated[
        Path | None,
        typer.Option("--write", "--out", metavar="FILE", help="Save the recommendation."),
    ] = None,
    as_json: terminal.Json = False,
    workers: terminal.Workers = None,
) -> None:
    """Say whether this link can stabilize this plant, and with which k."""
    from treeloop.studies.design import design as judge

    if write and write.suffix != ".toml":
        write = write / "scenario.toml"
    if write and write.exists():
        raise InputError(f"--write: {write} exists, and is kept. Choose another name")
    scenario = given.load()
    result = judge(scenario, search=search, by=by, workers=workers)
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        _print_design(result)
    if write and result.recommendation is None:
        raise InputError(
            "--write: no k can run this plant, so there is nothing to write. Raise code.n"
        )
    if write and result.recommendation:
        write.parent.mkdir(parents=True, exist_ok=True)
        write_whole(write, to_toml(result.recommendation))
        terminal.say(f"Saved as {write}", error=as_json)


def _print_design(result: "Design") -> None:
    chosen = result.chosen
    terminal.say(f"{result.name}, k = {chosen.k}: {chosen.verdict} ({chosen.reason})", "bold")
    terminal.say(
        f"The {result.estimator} estimator needs k > {chosen.min_bits:.4f}. "
        f"The link carries {result.capacity:.4g} of its {result.n} bits a step.\n"
    )
    last = max([chosen.k, *(row.k + 2 for row in result.table if row.achievable_exponent)])
    terminal.print_table(
        ("k", "bin width", "nβ needed", "nβ achievable", "verdict"),
        (
            (
                str(row.k)
                + (
                    f" = {'+'.join(map(str, row.bits))}"
                    if len(row.bits or ()) > 1 and row.bits
                    else ""
                ),
                ", ".join(map(number, row.bin_width)) if row.bin_width else "–",
                f"{row.required_exponent:.4f}",
                f"{row.achievable_exponent:.4f}"
                if finite(row.achievable_exponent) is not None
                else "∞",
                row.verdict + f": {row.reason}" * (row.verdict != "guaranteed"),
            )
            for row in result.table
            if row.k <= last
        ),
    )
    terminal.say()
    if result.worst_p_any_k:
        here = f"{result.worst_p:.4f} at k = {chosen.k}, and " if result.worst_p else ""
        terminal.say(
            f"Guaranteed up to channel.p = {here}{result.worst_p_any_k:.4f} at the safest k."
        )
    for note in result.notes:
        terminal.say(note)
    if result.recommendation is None:
        terminal.say("No k can run this plant. Raise code.n, or sample faster.", "bold")
        return
    code = result.recommendation.code
    verdict = next(row.verdict for row in result.table if row.k == code.k)
    terminal.say(f"Recommended: k = {code.k} ({verdict}). --write FILE saves it.", "bold")
    if found := result.search:
        terminal.say(
            f"Best of {found['codes']} codes by {found['by']}: code.seed = {code.seed}, with score "
            f"{number(found['score'], '∞')} (median {number(found['median_score'], '∞')}) and "
            f"w_min by delay {found['min_distance']}."
        )


def compare(
    given: options.ScenarioOptions,
    output: terminal.OutputOptions,
    steps: Annotated[int, typer.Option(help="Steps in each run.")] = 100,
    runs: Annotated[int, typer.Option(min=1, help="Runs of each scheme.")] = 200,
    workers: terminal.Workers = None,
) -> None:
    """Compare the estimators and the baseline codes on the same draws."""
    from treeloop.studies.compare import compare as contest

    scenario = given.load()
    folder = output.out or _dated(f"compare-{slug(scenario.name)}")
    with terminal.progress_of_runs() as progress:
        summaries = contest(
            scenario, runs=runs, steps=steps, out=folder, workers=workers, progress=progress
        )
    if output.as_json:
        terminal.print_json({"format": FORMAT, "schemes": summaries})
        return
    terminal.print_table(
        ("scheme", *_COST_HEADER, "µs/step", "bin width"),
        (
            (
                each["scheme"],
                *_cost_cells(each),
                f"{1e6 * (each['decode_s_per_step'] or 0):.0f}",
                ", ".join(f"{width:.3g}" for width in each["bin_width"]),
            )
            for each in summaries
        ),
    )
    terminal.say(
        f"Perfect link: {number(summaries[0]['perfect_link_cost'])}. "
        f"Saved in {folder} (see compare.png)"
    )


def parse_values(text: str) -> list[Any]:
    """Split at the commas that are outside brackets and quotes."""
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
    output: terminal.OutputOptions,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2", help="Repeat it for a grid of several keys."),
    ] = None,
    codes: Annotated[int, typer.Option(help="Codes at each point.")] = 20,
    runs: Annotated[int, typer.Option(help="Runs for each code.")] = 10,
    steps: options.Steps = None,
    workers: terminal.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")
    ] = None,
) -> None:
    """A Monte Carlo study over any scenario keys. The same command resumes it."""
    from treeloop.studies.sweep import sweep as study

    grid: dict[str, list[Any]] = {}
    for key, text in (split_assignment(each, "--vary") for each in vary or ()):
        grid.setdefault(key, []).extend(parse_values(text))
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
        )
    if output.as_json:
        terminal.print_json(result.to_dict())
        return
    rows = ([*map(str, point["settings"].values()), *_cost_cells(point)] for point in result.points)
    terminal.print_table((*grid, *_COST_HEADER), rows)
    terminal.say(f"Saved in {result.folder}")


def reproduce(
    output: terminal.OutputOptions,
    quick: Annotated[
        bool, typer.Option("--quick", help="100 codes × 20 runs, not 1000 × 100.")
    ] = False,
    seed: options.Seed = None,
    workers: terminal.Workers = None,
) -> None:
    """Make the paper's figures, and set its numbers beside ours."""
    from treeloop.studies.reproduce import reproduce as remake

    folder = output.out or _dated("reproduce")
    with terminal.progress_of_runs() as progress:
        findings = remake(folder, quick, seed or 0, workers, progress)
    if output.as_json:
        terminal.print_json({"format": FORMAT, "findings": list(map(asdict, findings))})
        return
    terminal.print_table(("quantity", "paper", "ours", "why they differ"), map(astuple, findings))
    terminal.say(f"Saved in {folder}")
