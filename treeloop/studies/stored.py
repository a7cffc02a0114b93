"""Opening a sweep or a comparison that was saved."""

from pathlib import Path
from typing import Any

from treeloop.common.errors import InputError
from treeloop.records.folder import read_summaries
from treeloop.scoring.summary import SchemeSummary
from treeloop.studies.sweep import Sweep, read_sweep


def read_study(folder: str | Path) -> Sweep | list[dict[str, Any]]:
    """Return what `sweep` or `compare` gave when it saved a folder. Nothing is simulated.

    Args:
        folder: where the study was saved.

    >>> import treeloop
    >>> saved = treeloop.sweep("scalar", codes=2, runs=1, steps=20, workers=1, out="swept")
    >>> read_study("swept").points == saved.points
    True
    """
    folder = Path(folder)
    if (folder / "points.csv").exists():
        return read_sweep(folder)
    if (folder / "compare.csv").exists():
        return [each.to_dict() for each in read_summaries(folder, SchemeSummary, "schemes")[0]]
    raise InputError(f"{folder} holds no finished sweep or comparison")
