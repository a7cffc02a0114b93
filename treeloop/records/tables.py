"""CSV files of studies."""

import csv
import importlib
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import code_seed
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import run_seed
from treeloop.records.folder import writing
from treeloop.scoring.scores import FIGURES, Scores

# Timings are left out, so that the same study gives the same file.
_SHOWN = tuple(name for name in FIGURES if not name.endswith("_s"))
_REAL = ("peak", *(name for name in FIGURES if name.endswith("cost")))
RUN_HEADER = ("run", "code", "seed", "code_seed", *_SHOWN)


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


def run_rows(scenario: Scenario, scores: Scores, runs_per_code: int) -> Iterator[list[object]]:
    """Yield a row for each run. With its `seed` and `code.seed`, `simulate` repeats the run."""
    shown = [(FIGURES.index(name), name in _REAL) for name in _SHOWN]
    seed_of_code = 0
    for run, row in enumerate(scores.table):
        if run % runs_per_code == 0:
            seed_of_code = code_seed(scenario, run, runs_per_code)
        values = row.tolist()
        yield [
            *(run, run // runs_per_code, run_seed(scenario.seed, run), seed_of_code),
            *(values[i] if real else int(values[i]) for i, real in shown),
        ]


def read_runs(folder: Path, column: str) -> Floats:
    """Return a column of a folder's runs.csv, which is blank if the file lacks it."""
    path = folder / "runs.csv"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return np.array([row.get(column, "nan") for row in csv.DictReader(file)], np.float64)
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
