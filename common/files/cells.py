"""Numbers, times and dates, as people and programs write them into a table."""

import re
from datetime import UTC, datetime
from math import isnan, nan
from typing import Any

import numpy as np
from dateutil import parser

from treeloop.common.arrays import Floats

Cells = np.ndarray[Any, Any]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# What stands where a value should be. It is neither a comment, a header nor a footer.
NO_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|(?i:[+-]?(nan|n/?a|null|none|inf|infinity)$)")
_SECONDS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millis millisecond milliseconds",
    1e-6: "us µs μs usec usecs micros microsecond microseconds",
    1e-9: "ns nsec nanos nanosecond nanoseconds",
}
UNITS_S = {unit: seconds for seconds, units in _SECONDS.items() for unit in units.split()}
TRUTHS = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0, "n": 0.0, "y": 1.0}
WITH_UNIT = re.compile(rf"(?i)<?([-\d.,]{{1,20}}) ?({'|'.join(UNITS_S)})")
_CLOCK = r"(?<![\d:])(?:(\d{1,4}):|(?=\d+:\d\d[.,]\d))(\d\d?):(\d\d?(?:[.,]\d+)?)"
_HALF = re.compile(r"\s?(?i:[AP]\.? ?M\.?)")
_ZONE = r"(?: ?(?:[A-Z]{1,4}+|[-+]\d\d:?\d*+|\d{4}|\([\w ]+\))){0,3}\]?"
_STAMP = re.compile(rf"([^:=]{{0,30}}?){_CLOCK}((?:{_HALF.pattern})?{_ZONE})")
# After a date, a time may have other marks or none, and no seconds.
_DATE = r"\d{4}-?\d\d-?\d\d|\d\d?[./]\w{1,3}[./]\d{4}"
_ODD_TIME = re.compile(rf"({_DATE})[T_ :](\d\d)[-.:]?(\d\d)(?:[-.:]?(\d\d)(?:[.,:](\d+))?)?")
_GROUPING = re.compile(r"(?<=\d)(?:[' \u202f]|,(?=.*\.)|\.(?=.*,))(?=\d{3}\b)")
_DAY_S, _NO_DATE = 86_400, datetime(1970, 1, 1, tzinfo=UTC)


def parse_number(cell: str) -> float | None:
    """Return a cell's value, or None. A comma that is left inside a cell is a decimal comma."""
    plain = cell.replace("\u2212", "-").replace(",", ".")
    return float(plain) if len(plain) < 400 and _NUMBER.fullmatch(plain) else None


def is_blank(cell: str) -> bool:
    return cell in ("", "-", "--", "*") or bool(NO_VALUE.match(cell))


def stamp_in(cell: str) -> re.Match[str] | None:
    """Return the date, hours, minutes, seconds and zone of a cell that is a time of day."""
    if odd := _ODD_TIME.match(cell):
        cell = "{} {}:{}:{}.{}".format(*odd.groups("0")) + cell[odd.end() :]
    return _STAMP.fullmatch(cell)


def is_value(cell: str) -> bool:
    """Return whether it holds a number or a time, or a mark such as NaN in the place of one."""
    is_number = cell.lower() not in TRUTHS and not isnan(number_in(cell))
    return is_number or bool(stamp_in(cell) or NO_VALUE.match(cell))


def number_in(cell: str, unit_s: float = 1.0) -> float:
    """Return a cell's value, or NaN. A time that has a unit is given in `unit_s`."""
    cell, scale = cell.lower(), 1.0
    if re.fullmatch(r"0x[0-9a-f]{1,13}", cell):
        return int(cell, 16)
    if timed := WITH_UNIT.fullmatch(cell):
        cell, scale = timed[1], UNITS_S[timed[2]] / unit_s
    number = parse_number(_GROUPING.sub("", cell[:60]))
    return TRUTHS.get(cell, nan) if number is None else number * scale


def numbers_in(cells: Cells, unit_s: float) -> Floats:
    try:
        is_empty = cells == ""
        return (np.where(is_empty, "nan", cells) if is_empty.any() else cells).astype(np.float64)
    except ValueError:
        known = {cell: number_in(cell, unit_s) for cell in set(cells.tolist())}
        return np.fromiter(map(known.__getitem__, cells.tolist()), float, len(cells))


def seconds_in(stamps: Cells) -> Floats:
    """Return each date or time of day in seconds, and NaN for anything else."""
    days: dict[str, int] = {}
    day_of, seconds = np.zeros(len(stamps), np.int64), np.full(len(stamps), nan)
    for row, cell in enumerate(stamps.tolist()):
        if found := _STAMP.fullmatch(cell) or stamp_in(cell):
            date, hours, minutes, second, zone = found.groups("0")
            hour = int(hours) % 12 if zone and _HALF.match(zone) else int(hours)
            day_of[row] = days.setdefault(f"{date}00:00{zone}", len(days))
            seconds[row] = 3600 * hour + 60 * int(minutes) + float(second.replace(",", "."))
    # Whether the day or the month comes first shows in which makes the shorter log.
    ways = ([_midnight(day, day_first) for day in days] or [nan] for day_first in (False, True))
    midnights = np.array(min(ways, key=lambda each: np.nansum(np.abs(np.diff(each)))))
    if len(days) == 1:  # its language does not matter then
        midnights = np.nan_to_num(midnights)
    seconds += midnights[day_of]
    known = ~np.isnan(seconds)
    if (seconds[known] < _DAY_S).all():  # times of day, which may pass midnight
        seconds[known] = np.unwrap(seconds[known], period=_DAY_S)
    return seconds


def _midnight(day: str, day_first: bool) -> float:
    options = {"default": _NO_DATE, "dayfirst": day_first, "tzinfos": lambda _, east: east or 0}
    plain = re.sub(r"[][_@年月日]|(?<=\d{4}) UTC", " ", day)  # without what the parser trips on
    try:
        return float(parser.parse(plain, **options).timestamp())
    except (ValueError, OverflowError):
        return nan
