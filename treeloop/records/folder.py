"""A run's folder: claiming one that holds no run, and writing and reading its files."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, RunError, option
from treeloop.common.files.saving import replace_file
from treeloop.common.files.text import read_text
from treeloop.common.migration import migrated_summary
from treeloop.common.scenario.loading import to_toml
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.columns import SINGLES, Columns
from treeloop.scoring.summary import FORMAT, Summary

_RUN_FILES = (
    "scenario.toml",
    "steps.csv",
    "summary.json",
    "runs.csv",
    "paths.json",
    "margins.json",
    "report.html",
)
_SIGNS_OF_A_RECORD = (*_RUN_FILES[1:], "points.csv", "compare.csv", "chunks")
_READ_ROWS = 4096
_MOST_SUMMARY_BYTES = 2**28  # a sweep's has all of its points
Kind = TypeVar("Kind", bound=Summary)


def runs_folder() -> Path:
    return Path(os.environ.get("TREELOOP_RUNS") or "runs")


def as_shown(folder: Path) -> str:
    """Return a folder's name as the user knows it: outside a container, TREELOOP_RUNS_ON_HOST."""
    on_host = os.environ.get("TREELOOP_RUNS_ON_HOST")
    if on_host and folder.is_relative_to(runs_folder()):
        return f"{on_host.rstrip('/')}/{folder.relative_to(runs_folder())}"
    return str(folder)


def slug(name: str) -> str:
    """Return a user's name for something as a safe part of a file name."""
    return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:48] or "run"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. What was written before is kept"
        ) from None


def write_whole(path: Path, content: str | bytes) -> None:
    """Write a file all at once, or raise `RunError` and keep the old one."""
    with writing(path):
        replace_file(path, content.encode() if isinstance(content, str) else content)


def check_free(out: Path | None) -> None:
    """Raise `InputError` if a run could not be saved there, before it starts and not after."""
    if out is not None and any((out / name).exists() for name in _RUN_FILES):
        raise InputError(
            f"{option('out')}: {out} holds a run already, which is kept. Choose another folder"
        )
    wanted = (out or runs_folder()).absolute()
    existing = next(path for path in (wanted, *wanted.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{option('out')}: cannot make a folder in {existing}. Choose another place"
        )


def is_recorded(file: Path) -> bool:
    """Return whether a file is part of a recorded run or study, or would be taken for that.

    Beside a record, only a TOML file under another name than its scenario's is the user's own.
    """
    folder = file.absolute().parent.resolve()
    if folder.name == "chunks" and file.exists():
        return True
    if not any((folder / name).exists() for name in _SIGNS_OF_A_RECORD):
        return False
    return file.name.lower() in _RUN_FILES or (file.exists() and file.suffix.lower() != ".toml")


def claim(out: Path | None, name: str) -> Path:
    """Make and return the folder `out`, or a dated one. If a run has it, a number is added."""
    first = out or runs_folder() / f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = first if attempt == 1 else Path(f"{first.resolve()}-{attempt}")
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not any((folder / file).exists() for file in _RUN_FILES):
                try:
                    (folder / "scenario.toml").touch(exist_ok=False)
                except FileExistsError:
                    continue
                return folder
    raise AssertionError("unreachable")


def read_summaries(
    folder: Path, kind: type[Kind], listed_in: str | None = None
) -> tuple[list[Kind], bool]:
    """Return the summary in summary.json, or those `listed_in` it, and whether any was migrated."""
    path = folder / "summary.json"
    text = read_text(path, _MOST_SUMMARY_BYTES)
    try:
        whole = json.loads(text)
        if (version := whole["format"]) > FORMAT:
            raise InputError(f"{path} has format {version}, which needs a newer treeloop")
        stored = whole[listed_in] if listed_in else [whole]
        migrated = list(map(migrated_summary, stored))
        return list(map(kind.model_validate, migrated)), migrated != stored
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        remedy = ". Remove it, and it is rebuilt from steps.csv"
        is_rebuilt = (folder / "steps.csv").exists()
        raise InputError(f"{path} is damaged{remedy if is_rebuilt else ''}") from None


def read_steps(path: Path, columns: Columns) -> Iterator[Floats]:
    """Yield the rows of steps.csv in blocks. A last line that a crash cut short is left out.

    A column of single numbers that the file lacks is blank.
    """
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline()
            names = header.strip().split(",")
            places = [
                i for i, name in enumerate(columns.names) if name in names or name not in SINGLES
            ]
            if header.endswith("\n") and names != [columns.names[i] for i in places]:
                raise InputError(f"{path}: its columns are not those of the scenario beside it")
            last = -1.0
            while lines := list(islice(file, _READ_ROWS)):
                whole = [line for line in lines if line.endswith("\n") and line.strip()]
                filled = re.sub(r"(?<=,)(?=[,\n])", "nan", "".join(whole)).splitlines()
                if filled:
                    read = np.loadtxt(filled, delimiter=",", ndmin=2)
                    table = columns.blank(len(filled))
                    if read.shape[1] != len(places):
                        raise ValueError("rows of the wrong length")
                    table[:, places] = read
                    if not (np.diff(table[:, 0], prepend=last) > 0).all():
                        raise ValueError("the steps are out of order")
                    last = table[-1, 0]
                    yield table
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_whole(folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_scenario(path: Path, scenario: Scenario) -> None:
    """Write a scenario as TOML, into a folder that is made if need be."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, to_toml(scenario))
