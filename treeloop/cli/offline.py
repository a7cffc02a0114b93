"""`simulate`, `scenarios`, `constants`, `export`, `key` and `report`."""

import signal
import threading
import tomllib
from pathlib import Path
from typing import Annotated, Literal

import typer

from treeloop.cli.output_options import Json, OutputOptions, Workers
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_RUNS
from treeloop.common.process import options


def simulate(
    scenario: options.ScenarioOptions,
    output: OutputOptions,
    steps: options.Steps = None,
    runs: Annotated[
        str,
        typer.Option(
            metavar="N",
            help="Each has a new code and new noise. auto: enough to decide the requirements.",
        ),
    ] = "1",
    workers: Workers = None,
    whole_trace: Annotated[
        bool, typer.Option("--whole-trace", help="Run as many steps as the measured log lasts.")
    ] = False,
    details: Annotated[bool, typer.Option("--details", help="Print the other costs too.")] = False,
) -> None:
    """Run the same loop in memory, as fast as it goes."""
    from treeloop.cli import terminal
    from treeloop.pages.report import write_report
    from treeloop.records.folder import check_free, claim
    from treeloop.records.recording import Recording
    from treeloop.simulation.engine import play, playable
    from treeloop.simulation.simulate import record_many, simulate_many, warn_of_narrow_bins

    count = _count(runs)
    given, out, as_json = scenario.load(steps), output.out, output.as_json
    blueprint = playable(given, whole_trace)
    check_free(out)
    terminal.print_briefing(given, blueprint, as_json)
    warn_of_narrow_bins(blueprint)
    if count != 1:
        with terminal.progress_of_runs("nothing is saved; `treeloop sweep` can resume") as progress:
            scores = simulate_many(blueprint, count, workers, progress, is_recorded=True)
        folder = claim(out, blueprint.scenario.name)
        summary = record_many(blueprint, scores, folder)
        terminal.print_summary(summary, folder, as_json, details)
        return
    folder, interrupted = claim(out, blueprint.scenario.name), threading.Event()
    with terminal.progress() as update:
        recording = Recording(blueprint, folder, terminal.show_steps(blueprint, update))
        before = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
        try:
            outcome = play(blueprint, recording.add, interrupted.is_set)
        finally:
            signal.signal(signal.SIGINT, before)
        summary, _ = recording.close(outcome)
        write_report([folder])
    terminal.print_summary(summary, folder, as_json, details)
    if summary.verdict == "stopped":
        raise typer.Exit(options.EXIT_INTERRUPTED)
    if summary.has_failed:
        raise typer.Exit(options.EXIT_FAILED)


def _count(runs: str) -> int | Literal["auto"]:
    if runs == "auto":
        return "auto"
    if not (runs.isdecimal() and len(runs) < 20 and 0 < int(runs) <= MAX_RUNS):
        raise InputError(f"--runs: must be a whole number from 1 to {MAX_RUNS:,}, or auto")
    return int(runs)


def scenarios(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The built-in to print.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the built-in scenarios, or print one as TOML to start from."""
    from treeloop.cli import terminal
    from treeloop.common.scenario.loading import built_ins

    texts = {key: path.read_text(encoding="utf-8") for key, path in built_ins().items()}
    if name is None:
        descriptions = {key: tomllib.loads(text)["description"] for key, text in texts.items()}
        if as_json:
            terminal.print_json(descriptions)
        else:
            terminal.print_table(("", ""), descriptions.items())
    elif name not in texts:
        raise InputError(f"{excerpt(name)} is not a built-in. They are: {', '.join(texts)}")
    elif as_json:
        terminal.print_json(tomllib.loads(texts[name]))
    else:
        print(texts[name], end="")


def constants(scenario: options.ScenarioOptions) -> None:
    """Print the sampled plant, its noise bounds, the gains and the scheme, as JSON."""
    from treeloop.cli import terminal
    from treeloop.common.scenario.validation import plain
    from treeloop.sides.constants import constants as constants_of

    terminal.print_json(plain(constants_of(scenario.load())))


def export(
    scenario: options.ScenarioOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write the plant's side as C99 for a microcontroller, with two examples.

    It covers plain measurements and the binary tree code. The secret key is not written.
    """
    from treeloop.cli import terminal
    from treeloop.firmware.export import export as export_to

    given = scenario.load()
    folder = export_to(given, out=out)
    terminal.say(f"{given.name}: the plant's side is saved in {folder}. Begin with its README.md")


def key() -> None:
    """Print a new secret key for the two sides of a real link. Give each rig its own.

    Set TREELOOP_KEY to it on both machines.
    """
    from treeloop.sides.keys import new_key

    print(new_key())


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The folders of runs.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write; a folder will do too.")
    ] = None,
) -> None:
    """Rebuild a run's HTML report, or compare several runs in one."""
    from treeloop.cli import terminal
    from treeloop.simulation.repeats import write_report

    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        if out.is_file():
            raise InputError(f"--out: {out} is not an HTML file, and is kept. Choose another name")
        out = out / ("report.html" if len(folders) == 1 else "comparison.html")
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
    terminal.say(str(write_report(folders, out)))
