"""A trace as a table: where its data begin, which column matters, and what that column means."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from common.arrays import Integers
from common.errors import InputError
from common.files.tables import NO_VALUE, parse_number, rows_of
from common.files.text import excerpt
from common.files.traces.pattern import Trace, check_length
from common.files.traces.sequences import from_sequence

_SAMPLE_ROWS = 2000
_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}
_LOST = re.compile(r"los[st]|drop|eras|miss|err|fail|time.?out|bad", re.I)
_RECEIVED = re.compile(r"rec[ev]|rcv|rx|deliver|succ|arriv|valid|good|(?<![a-z])(ok|ack)", re.I)
_NEGATED = re.compile(r"(?<![a-z])(no[tn]?[_ -]|not|un|in(?=valid))", re.I)
_SEQUENCE = re.compile(r"seq|(?<![a-z])(sn|psn|fcnt|counter)(?![a-z])", re.I)
_SENDER = re.compile(r"(?<![a-z])(node|sender|src|source|from|dev|mote|mac|addr)", re.I)
_TIME_TAKEN = re.compile(r"rtt|latency|delay", re.I)

Row = tuple[int, list[str]]


def whole_number(cell: str) -> int | None:
    if cell.isascii() and cell.isdigit() and len(cell) < 19:
        return int(cell)
    if cell.lower() in _FLAGS:
        return _FLAGS[cell.lower()]
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,15}", cell):
        return int(cell, 16)
    if re.fullmatch(r"\d{1,3}([,' \u00a0\u202f]\d{3}){1,4}", cell):
        return int(re.sub(r"\D", "", cell))
    number = parse_number(cell)
    if number is None or not (0 <= number < 2**62 and number.is_integer()):
        return None
    return int(number)


def _means_lost(words: str) -> bool | None:
    """What a header or a status says, if anything."""
    words = words[:100]
    if not _LOST.search(words) and not _RECEIVED.search(words):
        return None
    return bool(_LOST.search(words)) != bool(_NEGATED.search(words))


def _is_blank(cell: str) -> bool:
    return cell in ("", "-", "*") or bool(NO_VALUE.match(cell) or _means_lost(cell))


def _is_total(cells: list[str]) -> bool:
    return cells[0].lower().startswith(("total", "sum"))


def _is_data(cells: list[str]) -> bool:
    return not _is_total(cells) and any(whole_number(cell) is not None for cell in cells)


def _starts_data(head: list[Row], i: int) -> bool:
    """A title can hold a number too, but not where the rows below have theirs."""
    cells, below = head[i][1], head[min(i + 3, len(head) - 1)][1]
    if not _is_data(cells) or not _is_data(below):
        return _is_data(cells)
    place = next(j for j, cell in enumerate(below) if whole_number(cell) is not None)
    first = _cell(cells, place)
    return whole_number(first) is not None or parse_number(first) is not None


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _counts_up(values: list[int]) -> bool:
    return len(values) > 1 and bool(np.mean(np.diff(values) == 1) >= 0.2)


class Table:
    def __init__(self, text: str) -> None:
        self._text = text
        head = list(islice(self._rows(), _SAMPLE_ROWS))
        start = next((i for i in range(len(head)) if _starts_data(head, i)), None)
        if start is None:
            raise InputError(
                "holds no column of whole numbers. Expected 0 and 1, sequence numbers or ping"
            )
        self._sample = [cells for _, cells in head[start:] if _is_data(cells)]
        while start and any(NO_VALUE.match(cell) for cell in head[start - 1][1]):
            start -= 1
        self._start, self._header = start, head[start - 1][1] if start else []
        if len(self._header) != len(self._sample[0]) == 1 and not _SEQUENCE.search(
            _cell(self._header, 0)
        ):
            self._header = []  # a title, whose words say nothing of the values
        self._width = min(256, max(len(cells) for cells in (self._header, *self._sample)))
        columns = [
            [whole_number(_cell(row, i)) for row in self._sample] for i in range(self._width)
        ]
        self._numbers = {
            i: [value for value in values if value is not None]
            for i, values in enumerate(columns)
            if 2 * values.count(None) < len(values)
        }

    def _rows(self) -> Iterator[Row]:
        first = list(islice(rows_of(self._text), 2))
        if len(first) == 1:  # one long line is a column lying down
            return ((first[0][0], [cell]) for cell in first[0][1])
        return rows_of(self._text)

    def trace(self, form: str, column: str | int | None, one: str) -> Trace:
        wanted = None if column is None else self._find(column)
        for index in range(self._width) if wanted is None else [wanted]:
            if form != "sequence" and (trace := self._from_outcomes(index, wanted is not None)):
                return self._with_gaps(trace, wanted)
        index = self._choose(form) if wanted is None else wanted
        if index not in self._numbers:
            raise InputError(f"{self._where(index)} holds neither whole numbers nor ok and lost")
        if form == "sequence" or (form == "auto" and max(self._numbers[index]) > 1):
            self._refuse_several_senders(index)
            return from_sequence(self._read(index, whole_number), self._where(index))
        return self._with_gaps(self._from_flags(index, one), wanted)

    def _refuse_several_senders(self, counter: int) -> None:
        """Each one's numbers would fill the others' gaps."""
        steps = np.diff(self._numbers[counter])
        if 10 * np.count_nonzero(steps <= 0) <= len(steps):
            return
        for index in self._named(set(range(self._width)) - {counter}, _SENDER):
            senders = len({_cell(row, index) for row in self._sample})
            if 1 < senders <= len(self._sample) // 3:
                raise InputError(
                    f"{self._where(index)} names {senders} senders, and {self._where(counter)} "
                    "mixes their counts. Keep one sender's rows"
                )

    def _where(self, index: int) -> str:
        name = _cell(self._header, index)
        return f"column {excerpt(name) if name else index + 1}"

    def _find(self, column: str | int) -> int:
        names, wanted = [name.casefold() for name in self._header], str(column).casefold()
        index = names.index(wanted) if wanted in names else (whole_number(wanted) or 0) - 1
        if not 0 <= index < self._width:
            raise InputError(
                f"has no column {excerpt(column)}. Set channel.column to a name from its header "
                f"or to a position from 1 to {self._width}"
            )
        return index

    def _named(self, indices: Iterable[int], *patterns: re.Pattern[str]) -> list[int]:
        return [i for i in indices if any(p.search(_cell(self._header, i)) for p in patterns)]

    def _choose(self, form: str) -> int:
        numbers = self._numbers
        binary = [i for i, values in numbers.items() if max(values) <= 1]
        flags = [] if form == "sequence" else binary
        counters = [] if form == "flags" else [i for i in numbers if i not in binary]
        varying = [i for i in flags if len(set(numbers[i])) == 2]
        counting = [i for i in counters if _counts_up(numbers[i])]
        with_gaps = [i for i in counting if (np.diff(numbers[i]) != 1).any()]
        for candidates in (
            self._named(varying, _LOST, _RECEIVED),
            self._named(with_gaps, _SEQUENCE),
            self._named(flags, _LOST, _RECEIVED),
            self._named(counters, _SEQUENCE),
            varying + with_gaps,
            counting if len(numbers) > 1 and not flags else flags + counters,
        ):
            if len(candidates) == 1:
                return candidates[0]
            if candidates:
                break
        raise InputError(
            "it is not clear which column holds the 0/1 flags or the sequence numbers. "
            "Set channel.column to its name or position"
        )

    def _read(self, index: int, value_of: Callable[[str], int | None]) -> Integers:
        values: list[int] = []
        footer: tuple[int, str] | None = None
        for line, cells in islice(self._rows(), self._start, None):
            cell = _cell(cells, index)
            is_row = not _is_total(cells) and (value_of is whole_number or _is_data(cells))
            value = value_of(cell) if is_row else None
            if value is None and not NO_VALUE.match(cell):
                if cells != self._header:  # logs that were joined repeat their header
                    footer = footer or (line, cell)
                continue
            if footer or value is None:
                line, cell = footer or (line, cell)
                raise InputError(f"line {line}: {excerpt(cell)} does not fit {self._where(index)}")
            values.append(value)
            check_length(len(values))
        if not values:
            raise InputError(f"{self._where(index)} is empty")
        return np.array(values, dtype=np.int64)

    def _from_outcomes(self, index: int, asked_for: bool) -> Trace | None:
        """A row for each packet sent: with a word for its fate, or a time that is blank if lost."""
        cells, where = {_cell(row, index) for row in self._sample}, self._where(index)
        fates = {_means_lost(cell) if cell.isalpha() else None for cell in cells}
        if None not in fates and (asked_for or len(fates) == 2):
            return Trace(
                self._read(index, _means_lost) == 1, f"{where} read as words for each fate"
            )
        timed = self._named([index], _TIME_TAKEN) and any(map(_is_blank, cells))
        if timed and not all(map(_is_blank, cells)):
            return Trace(self._read(index, _is_blank) == 1, f"{where} read as blank = lost")
        return None

    def _from_flags(self, index: int, one: str) -> Trace:
        values, where = self._read(index, whole_number), self._where(index)
        if values.max() > 1:
            raise InputError(f'{where} holds more than 0 and 1. Set channel.format = "sequence"')
        reason = "as channel.one says"
        if one == "auto":
            by_name = _means_lost(_cell(self._header, index))
            one = "received" if by_name is False else "lost"
            default = 'by default; channel.one = "received" turns it round'
            reason = default if by_name is None else "by its name"
        zero = "received" if one == "lost" else "lost"
        reading = f"{where} read as 1 = {one}, 0 = {zero} ({reason})"
        return Trace(values == int(one == "lost"), reading)

    def _with_gaps(self, trace: Trace, wanted: int | None) -> Trace:
        """A log can flag bad packets, and also lack the numbers of those that never came."""
        counters = [
            i for i in self._named(self._numbers, _SEQUENCE) if _counts_up(self._numbers[i])
        ]
        if wanted is not None or len(counters) != 1:
            return trace
        numbers = self._read(counters[0], whole_number)
        if len(numbers) != len(trace.lost) or (np.diff(numbers) == 1).all():
            return trace
        both = from_sequence(numbers, self._where(counters[0]), trace.lost)
        return Trace(both.lost, f"{trace.reading}, and {both.reading}")
