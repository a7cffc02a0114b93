"""The tables that `compare` and `sweep` print."""

from treeloop.cli import terminal
from treeloop.scoring.summary import PointSummary, SchemeSummary
from treeloop.studies.sweep import label
from treeloop.wording import studies as wording
from treeloop.wording.verdict import answer


def print_schemes(summaries: list[SchemeSummary]) -> None:
    header, *figures = wording.figure_table(summaries)
    rows = (
        (each.scheme, str(each.k), each.quantizer or "none", *cells)
        for each, cells in zip(summaries, figures, strict=True)
    )
    terminal.print_table(("scheme", "k", "bins", *header), rows, narrow=True)
    terminal.say_wrapped(wording.footnotes(summaries), "dim")
    terminal.say_wrapped(wording.conclusion(summaries), "bold")


def print_points(points: list[PointSummary]) -> None:
    """Print a row for each point, with its n and k if those are derived and not all the same."""
    keys = list(points[0].settings)
    derived = [
        s for s in ("n", "k") if any(p.settings.get(f"code.{s}") != getattr(p, s) for p in points)
    ]
    has_a_code = not all(point.sends_floats for point in points)
    differ = has_a_code and any(
        len({getattr(point, size) for point in points}) > 1 for size in derived
    )
    sizes = derived if differ else []
    header, *figures = wording.figure_table(points)
    rows = (
        [
            *("auto" if value is None else str(value) for value in point.settings.values()),
            *(str(getattr(point, size)) for size in sizes),
            *cells,
        ]
        for point, cells in zip(points, figures, strict=True)
    )
    names = [key.rpartition(".")[2] for key in keys]
    names = names if len(set(names + sizes)) == len(names + sizes) else keys
    terminal.print_table((*names, *sizes, *header), rows, narrow=True)
    terminal.say_wrapped(wording.footnotes(points), "dim")
    if best := next((point for point in points if point.rank == 1 and points[1:]), None):
        lead = "Best by falls, requirements and weighted cost"
        terminal.say_wrapped([f"{lead}: {label(best.settings)}. {answer(best)}."], "bold")
