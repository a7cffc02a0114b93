"""CSV files of studies."""

import csv
import importlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import code_seed
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import run_seed
from treeloop.records.folder import writing
from treeloop.scoring.requirements import misses
from treeloop.scoring.scores import FIGURES, Scores

# Timings are left out, so that the same study gives the same file.
_SHOWN = tuple(name for name in FIGURES if not name.endswith("_s"))
_REAL = ("peak", *(name for name in FIGURES if name.endswith("cost")))
_COUNTS = ("run", "code", "seed", "code_seed", *(name for name in _SHOWN if name not in _REAL))
_WHOLE = re.compile("|".join([*_COUNTS, r"missed_\d+"]))
_ROWS_AT_ONCE = 4096
Column = Floats | Integers


def cell(value: object) -> object:
    """Return a value for a CSV cell, such that a spreadsheet cannot take text for a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return json.dumps(value) if isinstance(value, list | dict | bool) else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Cells that come from a user must have been through `cell`."""
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([cell(name) for name in header])
        writer.writerows(rows)


def run_columns(scenario: Scenario, scores: Scores, runs_per_code: int) -> dict[str, Column]:
    """Return runs.csv by column. With its `seed` and `code.seed`, `simulate` repeats a run."""
    runs = np.arange(len(scores))
    codes = [code_seed(scenario, run, runs_per_code) for run in range(0, len(runs), runs_per_code)]
    columns: dict[str, Column] = {
        "run": runs,
        "code": runs // runs_per_code,
        "seed": np.array([run_seed(scenario.seed, run) for run in range(len(runs))]),
        "code_seed": np.array(codes)[runs // runs_per_code],
        **{name: scores[name] if name in _REAL else scores[name].astype(int) for name in _SHOWN},
    }
    for number, missed in enumerate(misses(scenario, scores), 1):
        columns[f"missed_{number}"] = missed.astype(int)
    for place, name in enumerate(scenario.plant.signals):
        measures = scores.measures(place)
        for figure in ("rms", "peak", "overshoot", "settling_s"):
            if not np.isnan(values := getattr(measures, figure)).all():
                columns[f"{name}_{figure}"] = values
    return columns


def rows_of(columns: Mapping[str, Column], header: Sequence[str]) -> Iterator[tuple[object, ...]]:
    """Yield the cells of each run. Those of a column that it lacks are NaN."""
    count = len(columns["run"])
    whole = [columns[name] if name in columns else np.full(count, np.nan) for name in header]
    for first in range(0, count, _ROWS_AT_ONCE):
        yield from zip(*(each[first:][:_ROWS_AT_ONCE].tolist() for each in whole), strict=True)


def stored_columns(folder: Path) -> dict[str, Column]:
    """Return a folder's runs.csv by column."""
    with _reading(folder / "runs.csv") as file:
        header = next(csv.reader(file), [])
        kinds = [np.int64 if _WHOLE.fullmatch(name) else np.float64 for name in header]
        columns = np.loadtxt(
            file, [("", kind) for kind in kinds], delimiter=",", unpack=True, ndmin=1
        )
    names = (re.sub(r"^'(?=[=+\-@])", "", name) for name in header)
    return dict(zip(names, columns, strict=True))


def read_runs(folder: Path, column: str) -> Floats:
    """Return a column of a folder's runs.csv, which is blank if the file lacks it."""
    with _reading(folder / "runs.csv") as file:
        return np.array([row.get(column, "nan") for row in csv.DictReader(file)], np.float64)


@contextmanager
def _reading(path: Path) -> Iterator[TextIO]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def pandas() -> Any:
    """Return the pandas module, or raise `InputError` if that extra is not installed."""
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise InputError("to_frame: needs pandas. Install treeloop[pandas]") from None
