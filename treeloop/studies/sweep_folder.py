"""The folder in which a sweep keeps each finished chunk, so that it can resume."""

import hashlib
import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from treeloop import __version__
from treeloop.common.errors import InputError, option
from treeloop.common.planning.blueprint import resolve
from treeloop.common.scenario.loading import load, to_toml
from treeloop.common.scenario.schema import Scenario
from treeloop.records.folder import (
    check_free,
    read_summaries,
    runs_folder,
    slug,
    write_whole,
    writing,
)
from treeloop.scoring.scores import FIGURES, Scores, columns_for
from treeloop.scoring.summary import PointSummary
from treeloop.simulation.chunk import Chunk


@dataclass(frozen=True)
class Study:
    """What a sweep was asked for."""

    grid: list[dict[str, Any]]
    codes: int | None  # None for as many as the requirements take
    runs: int
    planned: list[Scenario]  # the scenario of each point, with every derived value

    def identity(self) -> str:
        """Return a hash of all that its results depend on."""
        study = hashlib.sha256(repr((__version__, self.grid, self.codes, self.runs)).encode())
        for scenario in self.planned:
            study.update(to_toml(scenario).encode())
            for part in scenario.parts:
                if (file := Path((part.class_name or "").rpartition(":")[0])).is_file():
                    study.update(file.read_bytes())
        return study.hexdigest()


def point_file(folder: Path, index: int) -> Path:
    return folder / "scenarios" / f"point-{index}.toml"


def open_folder(out: str | Path | bool, study: Study) -> tuple[Path, bool]:
    """Make or resume a sweep's folder. Return it, and whether another version finished it."""
    identity = study.identity()
    named_for_it = runs_folder() / f"sweep-{slug(study.planned[0].name)}-{identity[:10]}"
    folder = named_for_it if isinstance(out, bool) else Path(out)
    marker, mark = folder / "chunks" / "study", f"{__version__} {identity}"
    if not marker.exists():
        check_free(folder)
        with writing(folder):
            marker.parent.mkdir(parents=True, exist_ok=True)
        write_whole(marker, mark)
    stored = marker.read_text(errors="replace")
    if stored == mark:
        return folder, False
    if stored.startswith(f"{__version__} "):
        raise InputError(
            f"{option('out')}: {folder} holds another sweep, which is kept. Choose another folder"
        )
    if not _holds_finished(folder, study):
        raise InputError(
            f"{option('out')}: {folder} holds another sweep, or one by another version of "
            "treeloop, which is kept. Choose another folder. If it is finished, read_study opens it"
        )
    return folder, True


def _holds_finished(folder: Path, study: Study) -> bool:
    """Return whether the folder has all of this very study."""
    if any(scenario.has_classes for scenario in study.planned):
        return False  # nothing tells whether they have been edited since
    if not point_file(folder, len(study.grid) - 1).exists():
        return False
    points, _ = read_summaries(folder, PointSummary, "points")
    codes = study.codes or points[0].codes
    asked = [(settings, codes, codes * study.runs) for settings in study.grid]
    if [(point.settings, point.codes, point.runs) for point in points] != asked:
        return False
    stored = (load(point_file(folder, index)) for index in range(len(points)))
    return all(map(_is_planned_alike, stored, study.planned))


def _is_planned_alike(stored: Scenario, planned: Scenario) -> bool:
    """A study without a timeout also stands for the default one, which no command need name."""
    if stored == planned or stored.controller.timeout_s:
        return stored == planned
    return resolve(load(stored, {"controller.timeout_s": None})).scenario == planned


def _label(chunk: Chunk, point: int) -> str:
    return repr((point, chunk.runs, FIGURES))


def save_chunk(folder: Path, index: int, point: int, chunk: Chunk, scores: Scores) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, table=scores.table, lag_counts=scores.lag_counts, label=_label(chunk, point))
    write_whole(folder / "chunks" / f"{index}.npz", buffer.getvalue())


def saved_chunk(folder: Path, index: int, point: int, chunk: Chunk) -> Scores | None:
    """Return a chunk's saved scores, or None if they are missing, damaged or of other runs."""
    try:
        with np.load(folder / "chunks" / f"{index}.npz") as saved:
            fits = saved["table"].shape == (len(chunk.runs), columns_for(chunk.scenario))
            if fits and str(saved["label"]) == _label(chunk, point):
                return Scores(saved["table"], saved["lag_counts"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        pass
    return None
