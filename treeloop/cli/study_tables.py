"""The tables that `compare` and `sweep` print."""

from treeloop.cli import terminal
from treeloop.scoring.summary import PointSummary, SchemeSummary
from treeloop.wording import studies as wording


def print_schemes(summaries: list[SchemeSummary]) -> None:
    rows = (
        (each.scheme, str(each.k), each.quantizer or "none", *wording.figure_cells(each))
        for each in summaries
    )
    terminal.print_table(("scheme", "k", "bins", *wording.FIGURES_HEADER), rows, narrow=True)
    terminal.say_wrapped(wording.footnotes(summaries), "dim")
    terminal.say_wrapped(wording.conclusion(summaries), "bold")


def print_points(points: list[PointSummary]) -> None:
    """Print a row for each point, with its n and k if those are derived and not all the same."""
    keys = list(points[0].settings)
    derived = [
        s for s in ("n", "k") if any(p.settings.get(f"code.{s}") != getattr(p, s) for p in points)
    ]
    differ = any(len({getattr(point, size) for point in points}) > 1 for size in derived)
    sizes = derived if differ else []
    rows = (
        [
            *("auto" if value is None else str(value) for value in point.settings.values()),
            *(str(getattr(point, size)) for size in sizes),
            *wording.figure_cells(point),
        ]
        for point in points
    )
    names = [key.rpartition(".")[2] for key in keys]
    names = names if len(set(names + sizes)) == len(names + sizes) else keys
    terminal.print_table((*names, *sizes, *wording.FIGURES_HEADER), rows, narrow=True)
    terminal.say_wrapped(wording.footnotes(points), "dim")
