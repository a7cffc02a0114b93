"""What commands show: results on standard output, progress on standard error."""

import json
import math
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.briefing import assumptions, warnings
from treeloop.common.scenario.schema import Scenario
from treeloop.common.wrapping import continued, fitted, terminal_width, wrapped
from treeloop.records.folder import as_shown
from treeloop.records.ledger import Block
from treeloop.scoring.columns import columns_of, to_show
from treeloop.scoring.summary import Summary
from treeloop.simulation.compile_progress import watching_compiling
from treeloop.wording.cautions import cautions
from treeloop.wording.figures import figures, other_costs
from treeloop.wording.requirements import requirement_rows
from treeloop.wording.signals import signal_header, signal_rows
from treeloop.wording.verdict import headline, tone

Update = Callable[[int, int, str], None]
_LINE_EVERY_S = 2.0
_COLUMNS = 80


def _plain(text: str) -> Text:
    """Return a user's text so that it is neither markup nor a terminal command."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text))


def say(text: str = "", style: str = "", error: bool = False) -> None:
    text = fitted(text, sys.stderr if error else sys.stdout)
    Console(stderr=error).print(_plain(text), style=style, soft_wrap=True)


def say_command(line: str) -> None:
    """Print a line that ends in a command, so that this can be copied."""
    Console().print(_plain(continued(line, terminal_width(sys.stdout))), soft_wrap=True)


def say_wrapped(paragraphs: Iterable[str | None], style: str = "") -> None:
    for text in filter(None, paragraphs):
        say("\n".join(wrapped(text, _COLUMNS)), style)


def json_text(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def print_json(data: object) -> None:
    print(json_text(data))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], narrow: bool = False) -> None:
    """Print a table in 80 columns, or in more if a word or a number would have to be split.

    A `narrow` one has less room between its cells.
    """
    rows = list(rows)
    table = Table(
        box=box.SIMPLE_HEAD if any(header) else None,
        show_header=any(header),
        show_edge=False,
        padding=(0, 1, 0, 0) if narrow else (0, 1),
    )
    for cells in zip(header, *rows, strict=True):
        longest_word = max(map(cell_len, " ".join(cells).split()), default=0)
        is_one_word = longest_word == max(map(cell_len, cells))
        table.add_column(_plain(cells[0]), min_width=longest_word, no_wrap=is_one_word)
    for row in rows:
        table.add_row(*map(_plain, row))
    room = min(terminal_width(sys.stdout) or _COLUMNS, _COLUMNS)
    Console(width=room).print(table, crop=False)


def print_briefing(given: Scenario, blueprint: Blueprint, as_json: bool) -> None:
    """Print what was assumed, and any warnings. Beside JSON, they go to standard error."""
    for line in assumptions(given, blueprint):
        say(line, "dim", error=as_json)
    for line in warnings(given, blueprint):
        say(f"warning: {line}", "yellow", error=as_json)


def print_summary(
    summary: Summary, folder: Path | None, as_json: bool, details: bool = False
) -> None:
    """Print a run's verdict, figures and cautions, or else its summary as JSON."""
    if as_json:
        print_json(summary.to_dict() | {"folder": folder and as_shown(folder)})
        return
    style = {"bad": "bold red", "warn": "bold yellow"}.get(tone(summary), "bold")
    say(f"{summary.name}: {headline(summary)}", style)
    more = other_costs(summary) if details else []
    if required := requirement_rows(summary):
        print_table(("", ""), required)
    if rows := signal_rows(summary):
        print_table(signal_header(summary), rows, narrow=True)
        say()
    print_table(("", ""), figures(summary) + more)
    for caution in cautions(summary):
        say(caution, "yellow")
    if folder and summary.runs > 1 and summary.worst_run:
        words = ["treeloop", "simulate", as_shown(folder), f"--seed={summary.worst_run.seed}"]
        say_command(f"The worst run: {shlex.join(words)}")
    if folder:
        say(f"Saved in {as_shown(folder)} (open report.html)")


@contextmanager
def progress(first: str = "starting", in_lines: bool = True) -> Iterator[Update]:
    """Show a bar on a terminal. Elsewhere, if `in_lines`, print a line now and then.

    A total of 0 is no total.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        shown_s = time.monotonic()

        def line(done: int, total: int, text: str) -> None:
            nonlocal shown_s
            if in_lines and time.monotonic() - shown_s >= _LINE_EVERY_S:
                shown_s = time.monotonic()
                say(text, error=True)

        yield line
        return
    columns = (
        BarColumn(bar_width=12),
        TextColumn("{task.description}", markup=False),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False
    ) as bar:
        task = bar.add_task(first, total=None)
        yield lambda done, total, text: bar.update(
            task, completed=done, total=total or None, description=text
        )


@contextmanager
def progress_of_runs(
    if_interrupted: str = "nothing is saved",
    first: str = "starting",
    in_lines: bool = True,
) -> Iterator[Callable[[int, int], None]]:
    """Show how many runs are done, and before that how far the kernel is compiled."""
    try:
        with progress(first, in_lines) as update:

            def compiling(share: float) -> None:
                update(round(100 * share), 100, f"compiling the kernel, once: {share:.0%}")

            def running(done: int, total: int) -> None:
                update(done, total, f"{done:,} of {total:,} runs" if total else f"{done:,} runs")

            with watching_compiling(compiling):
                yield running
    except KeyboardInterrupt:
        say(f"Interrupted: {if_interrupted}.", error=True)
        raise


def show_steps(blueprint: Blueprint, update: Update) -> Callable[[Block], None]:
    """Return a function that shows the newest of a block of steps on the progress line."""
    columns, missed, newest = columns_of(blueprint), 0.0, -1.0
    plant = blueprint.scenario.plant

    def show(block: Block) -> None:
        nonlocal missed, newest
        rows = to_show(plant, columns.view(block.table))
        before = missed if rows["step"][0] > newest else 0.0  # or else a new run has begun
        missed = before + rows["missed"].sum()
        newest, norm = rows["step"][-1], float(np.linalg.norm(rows["x"][-1]))
        size = f"|{'y' if plant.den else 'x'}| {norm:<8.3g}"
        lag, memory = rows["lag"][-1], rows["encoder_memory"][-1]
        code = "" if blueprint.plain_code else _of_the_code(lag, memory)
        text = f"step {newest + 1:,.0f}  {size} {code}missed {missed:,.0f}"
        update(int(newest) + 1, blueprint.steps, text + block.host.brief())

    return show


def _of_the_code(lag: float, memory: float) -> str:
    shown = "–" if math.isnan(lag) else f"{lag:.0f}"
    return f"lag {shown}  memory {memory:<3.0f} "
