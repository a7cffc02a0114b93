"""Dates and times of day, as logs write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime
from math import nan

import numpy as np

from treeloop.common.arrays import Floats

_CLOCK = re.compile(
    r"(?:(\d{4})[-./](\d\d?)[-./](\d\d?)\D{1,2})?"
    r"(?<![\d:])(?:(\d{1,4}):(?=\d\d:))?(\d{1,3}):([0-5]\d(?:[.,]\d+)?)(?![\d:]) ?([AP]M)?"
)
_DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def clock_readings(cells: Iterable[str]) -> Floats:
    """Return each cell's date or time of day in seconds, and NaN for anything else."""
    seconds = np.fromiter(map(_clock_reading, cells), float)
    known = np.flatnonzero(~np.isnan(seconds))
    if len(known) and seconds[known].max() < _DAY_S:
        seconds[known[1:]] += _DAY_S * np.cumsum(np.diff(seconds[known]) < -_DAY_S / 2)
    return seconds


def _clock_reading(cell: str) -> float:
    if cell[4:5] == "-" and cell[13:14] == ":":
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(cell)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()
    if not (found := _CLOCK.search(cell, 0, 80)):
        return nan
    year, month, day, hours, minutes, seconds, half = found.groups()
    try:
        days = (date(int(year), int(month), int(day)) - _EPOCH.date()).days if year else 0
    except ValueError:
        return nan
    hour = int(hours or 0) % 12 + {"AM": 0, "PM": 12}[half] if half else int(hours or 0)
    return days * _DAY_S + hour * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))
