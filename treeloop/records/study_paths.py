"""paths.json: a study's signals over time, in few enough points to draw."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from treeloop.common.errors import InputError
from treeloop.common.files.text import read_text
from treeloop.records.folder import write_whole

_FILE = "paths.json"
Values = list[float | None]  # None after a fall


class SignalPaths(BaseModel, frozen=True):
    """The 5th, 50th and 95th percentile over the runs; the worst; and that on a perfect link."""

    low: Values
    median: Values
    high: Values
    worst: Values
    perfect: Values


class StudyPaths(BaseModel, frozen=True):
    runs: int  # that the percentiles are over
    step: list[int]
    signals: dict[str, SignalPaths]


def write_paths(folder: Path, paths: StudyPaths) -> None:
    write_whole(folder / _FILE, paths.model_dump_json() + "\n")


def read_paths(folder: Path) -> StudyPaths | None:
    path = folder / _FILE
    if not path.exists():
        return None
    try:
        return StudyPaths.model_validate_json(read_text(path, 2**26))
    except ValidationError:
        raise InputError(f"{path} is damaged. Remove it to do without its plots") from None
