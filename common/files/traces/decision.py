"""From a table to a trace: which columns tell the losses, or why none can be trusted to."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.files.traces import ends, fates, names, streams, timing, totals
from common.files.traces.columns import Column, Table, is_blank, listing
from common.files.traces.counters import (
    Count,
    Credit,
    count,
    has_holes,
    keeps_a_beat,
    rises,
    steps_of,
)
from common.files.traces.fates import Fates
from common.files.traces.pattern import Trace

_MEASURES = (names.SIGNAL, names.QUANTITY, names.TIME, names.DELAY, names.TOTAL, names.RETRY)


class Naming(IntEnum):
    """What a column is named for, from the least like a packet counter to the most."""

    SOMETHING_ELSE, NEUTRAL, SOME_COUNT, SEQUENCE = range(4)


@dataclass(frozen=True)
class Counter:
    column: Column
    count: Count


Evidence = tuple[Counter | None, Fates | None]


def decide(
    table: Table, form: str, column: str | int | None, one: str, stream: str | None
) -> Trace:
    """Return the trace that a table holds, or raise `InputError` if that is not clear.

    `form`, `column`, `one` and `stream` are the user's keys, which settle what the table leaves
    open.
    """
    # What numbers all rows has gaps once some are left out, and these are no losses.
    row_numbers = {c.position for c in table.columns if stream and _numbers_the_rows(c)}
    picked, settled = streams.pick(table, stream)
    ignored = settled | (row_numbers if len(picked) < len(table) else set())
    picked = _oldest_first(picked, column)
    sending = ends.sendings(picked)
    if sending.any() and not sending.all():
        ignored |= {c.position for c in picked.columns if _numbers_the_rows(c)}
    arrivals = picked if sending.all() else picked.keep(~sending)
    decision = _Decision(arrivals, form, one, settled, ignored)
    counter, told = decision.evidence(column)
    if counter and not told and sending.any():
        if (
            sending.all()
            and counter.count.gapless
            and column is None
            and not timing.delays_of(picked)
        ):
            raise ends.only_sendings()
        if not sending.all() and (both := ends.matched(picked, sending, picked.at(counter.column))):
            return both
    return decision.combine(counter, told)


def _oldest_first(table: Table, key: str | int | None) -> Table:
    """Return the table in the order of time. Consoles and databases export the newest row first."""
    counters = [
        c for c in table.columns if _naming(c) is Naming.SEQUENCE or len(table.columns) == 1
    ]
    counters = counters if key is None else [table.find(key)]
    counters = [c for c in counters if _naming(c) >= Naming.NEUTRAL]
    falls = any(c.whole is not None and c.whole.max() > 1 and rises(-c.whole) for c in counters)
    return (
        table.turned_round() if falls or any(map(timing.runs_backwards, table.columns)) else table
    )


def _numbers_the_rows(column: Column) -> bool:
    return column.whole is not None and bool((np.diff(column.whole) == 1).all())


def _naming(column: Column) -> Naming:
    """Return what a column's name says of it."""
    leaf = names.words(column.name.rpartition(".")[2])
    if names.CAPTURE_ROW.match(column.name):
        return Naming.SOMETHING_ELSE
    if names.SEQUENCE.search(leaf) and not names.TIME.search(leaf):
        return Naming.SEQUENCE
    if column.named(*_MEASURES) or names.names_a_fate(column.name) or timing.epoch_unit_s(column):
        return Naming.SOMETHING_ELSE
    return Naming.SOME_COUNT if column.named(names.NUMBERING, names.SEQUENCE) else Naming.NEUTRAL


def _unclear(candidates: list[Column], what: str) -> InputError:
    return InputError(
        f"it is not clear which column holds {what}. "
        f"Set channel.column to one of {listing(column.key for column in candidates)}"
    )


class _Decision:
    """Looks for two kinds of evidence: a counter, whose gaps are losses, and each row's fate.

    `settled` are the positions of the columns that the user's stream names, and `ignored` those
    that cannot be evidence.
    """

    def __init__(
        self, table: Table, form: str, one: str, settled: set[int], ignored: set[int]
    ) -> None:
        self._table, self._form, self._one, self._settled = table, form, one, settled
        self._columns = [column for column in table.columns if column.position not in ignored]
        self._delay = next(iter(timing.delays_of(table)), None)
        self._objections: dict[Column, str] = {}

    def evidence(self, key: str | int | None) -> Evidence:
        """Return the counter and the fates, from the user's column `key` or else from all."""
        if key is not None:
            return self._from_column(self._table.find(key))
        if len(self._table.columns) == 1:
            return self._from_column(self._table.columns[0], asked_for=False)
        counter = self._find_counter()
        told = None if self._form == "sequence" else self._find_fates(counter)
        if told is None and counter and self._form != "flags":
            self._refuse_rivals(counter)
            self._refuse_marked_rows(counter)
        elif told is None:
            told = self._last_resort()
        if not counter and told and told.column is self._delay:
            totals.refuse_rates(self._columns)
        return counter, told

    def _from_column(self, column: Column, asked_for: bool = True) -> Evidence:
        told = None if self._form == "sequence" else self._fates_in(column, asked_for)
        if told is not None:
            named = [c for c in self._columns if _naming(c) is Naming.SEQUENCE and c is not column]
            return self._best(named, Credit.NAMED, strict=False), told
        if column.whole is None:
            text = f"{column} holds neither whole numbers nor ok and lost"
            hint = "If it holds delays, head it rtt_ms, or set channel.column = 1"
            raise InputError(text if asked_for else f"{text}. {hint}")
        credit = Credit.NAMED if asked_for or _naming(column) > Naming.NEUTRAL else Credit.ALONE
        if not asked_for and _naming(column) < Naming.NEUTRAL and self._form != "sequence":
            raise self._no_evidence()
        return self._best([column], credit, strict=True), None

    def _fates_in(self, column: Column, asked_for: bool) -> Fates | None:
        if told := fates.from_words(column, asked_for=True):
            return told
        fractional = column.whole is None and column.filled.any()
        measured = asked_for and fractional and _naming(column) is Naming.NEUTRAL
        if column in timing.delays_of(self._table) or (
            measured and not rises(column.numbers[column.filled])
        ):
            self._delay = column
            self._refuse_empty_lines()
            return fates.from_times(self._table, column)
        if asked_for and column.named(names.SIGNAL):
            return fates.from_missing(column)
        if (fates.is_binary(column) and _naming(column) < Naming.SEQUENCE) or self._form == "flags":
            return fates.from_flags(self._table, column, self._one)
        return None

    def _refuse_empty_lines(self) -> None:
        steps = np.diff(self._table.lines)
        if len(self._table.columns) == 1 and len(steps) and steps.min() < steps.max():
            raise InputError(
                f"line {self._table.lines[np.argmax(steps > steps.min())] + 1} holds no delay. "
                "Write NaN there if it stands for a lost packet, or else remove it"
            )

    def _find_counter(self) -> Counter | None:
        """Return the best-named column that counts. A faulty sequence column is an error."""
        numeric = [c for c in self._columns if c.whole is not None and not fates.is_binary(c)]
        for naming in (Naming.SEQUENCE, Naming.SOME_COUNT, Naming.NEUTRAL):
            columns = [column for column in numeric if _naming(column) is naming]
            credit = Credit.NONE if naming is Naming.NEUTRAL else Credit.NAMED
            strict = naming is Naming.SEQUENCE and self._form != "flags"
            if counter := self._best(columns, credit, strict):
                return counter
        for column in self._columns:
            if _naming(column) is Naming.SEQUENCE and column.whole is None and column.filled.any():
                odd = column.filled & ((column.numbers < 0) | (column.numbers % 1 != 0))
                raise self._table.misfit(column, odd)
        return None

    def _best(self, columns: list[Column], credit: Credit, strict: bool) -> Counter | None:
        """Return the counter among these columns, or None. Raises if several disagree.

        If `strict`, it is also an error that none of them counts.
        """
        if self._form == "sequence" and len(columns) == 1 and (strict or credit > Credit.NONE):
            credit = Credit.INSISTED
        shared = streams.has_gateways(self._table)
        found = []
        for column in columns:
            streams.refuse_mixed_counts(self._table, column, self._settled)
            try:
                if column.whole is not None:
                    found.append(Counter(column, count(column.whole, credit, shared)))
            except InputError as error:
                self._objections[column] = str(error)
        if not found and strict and columns:
            self._check_cells(columns[0])
            raise InputError(
                f"{columns[0]} is not read as a counter: {self._objections[columns[0]]}"
            )
        if not found:
            return None
        found.sort(key=lambda counter: -len(counter.count.packets))
        gapped = [counter for counter in found if not counter.count.gapless]
        best = (gapped or found)[0]
        for other in found:
            agrees = np.array_equal(other.count.packets, best.count.packets)
            if not agrees and not self._is_row_number(other, best, credit):
                raise _unclear([counter.column for counter in found], "the sequence numbers")
        return best

    def _is_row_number(self, other: Counter, best: Counter, credit: Credit) -> bool:
        """Return whether `other` merely numbers the rows, so that `best` is the counter.

        If not, `other` may be the count of a link without losses, and `best` a clock.
        """
        if not _numbers_the_rows(other.column):
            return False
        packets = best.count.packets
        steady = np.mean(np.diff(packets) == 1) >= 0.5 and 50 * best.count.repeats <= len(packets)
        steady = steady and not keeps_a_beat(packets)
        return credit > Credit.NONE or bool(other.column.numbers[0] <= 1 and steady)

    def _refuse_rivals(self, counter: Counter) -> None:
        """Refuse a counter without a telling name if another column could be the true one."""
        if _naming(counter.column) is Naming.SEQUENCE or self._form == "sequence":
            return
        packets = counter.count.packets
        rivals = [
            c
            for c in self._columns
            if c is not counter.column and c.whole is not None and _naming(c) >= Naming.NEUTRAL
            if len(c.whole) > 1 and np.mean(steps_of(c.whole) > 0) > 0.5
        ]
        if counter.count.gapless:
            from_one = counter.column.numbers[0] <= 1
            rivals = [c for c in rivals if self._skips(c) and (from_one or len(packets) < 8)]
            holes = [
                c for c, values, _ in timing.clocks_of(self._table) if _has_beat_with_holes(values)
            ]
            if holes and from_one and _naming(counter.column) is Naming.NEUTRAL:
                raise InputError(
                    f"{counter.column} may only number the rows: it has no gaps, but the times in "
                    f"{holes[0]} do. If it counts the packets sent, set channel.column to it"
                )
        elif len(packets) >= 8:
            return
        else:
            rivals = [c for c in rivals if c in self._objections or not _numbers_the_rows(c)]
        if rivals:
            raise _unclear([counter.column, *rivals], "the sequence numbers")

    def _refuse_marked_rows(self, counter: Counter) -> None:
        """Refuse a count without gaps if another column may mark rows as lost."""
        if not counter.count.gapless or self._form == "sequence":
            return
        others = self._table.keep(counter.column.filled)
        for column in map(others.at, self._columns):
            if fates.may_tell(column) and not counter.column.named(names.UPLINKS):
                raise InputError(
                    f"{counter.column} has no gaps, but {column} may mark lost packets. If it "
                    f"does, set channel.column to {listing([column.key])}. Or set it to "
                    f"{listing([counter.column.key])}, with channel.stream = "
                    f"{listing([column.key + '=VALUE'])} if only some rows arrived"
                )

    def _skips(self, column: Column) -> bool:
        """Return whether a column could be a counter with losses, though it did not pass."""
        steps = steps_of(column.whole) if column.whole is not None else np.zeros(0)
        unwrapped = np.cumsum(np.append(0, steps), dtype=np.int64)
        counts = rises(unwrapped) and has_holes(unwrapped)
        return counts or (np.mean(steps == 1) > 0.4 and not _numbers_the_rows(column))

    def _find_fates(self, counter: Counter | None) -> Fates | None:
        """Return the column that marks lost packets, if any: the first kind of evidence found."""
        if counter and counter.column.named(names.UPLINKS):
            return None  # a LoRaWAN server logs what arrived, and its flags speak of other things
        return self._named_fates(counter) or self._missing_times() or self._unnamed_flag(counter)

    @cached_property
    def _flags(self) -> list[Column]:
        """The columns of 0 and 1."""
        return [c for c in self._columns if fates.is_binary(c) and c is not self._delay]

    @property
    def _named_flags(self) -> list[Column]:
        return [c for c in self._flags if names.names_a_fate(c.name.rpartition(".")[2])]

    def _named_fates(self, counter: Counter | None) -> Fates | None:
        """Read words such as ok and lost, and flags that are named so. They must all agree."""
        found = [told for column in self._columns if (told := fates.from_words(column))]
        flags = filter(fates.varies, self._named_flags)
        found += [fates.from_flags(self._table, flag, self._one) for flag in flags]
        found = [told for told in found if not (counter and _echoes_gaps(told, counter))]
        if any(not np.array_equal(told.lost, found[0].lost) for told in found):
            raise _unclear([told.column for told in found], "the losses")
        return found[0] if found else None

    def _missing_times(self) -> Fates | None:
        """Read a delay, or else a time of arrival, that some packets do not have."""
        arrivals = [c for c, _, _ in timing.clocks_of(self._table) if c.named(names.ARRIVING)]
        columns = [self._delay] if self._delay else [c for c in arrivals if c.filled.any()]
        readings = (fates.from_times(self._table, column) for column in columns)
        return next((told for told in readings if told.lost.any()), None)

    def _unnamed_flag(self, counter: Counter | None) -> Fates | None:
        """Read a flag without a telling name. It counts only where nothing else shows losses."""
        flags, asked_for = self._possible_flags(counter), self._form == "flags"
        counting = [counter.column] if counter else []
        if counter and not counter.count.gapless and not asked_for:
            if flags and _naming(counter.column) < Naming.SOME_COUNT:
                raise _unclear([*counting, *flags], "the losses")
            return None
        if len(flags) > 1 or (flags and not asked_for and self._has_others(flags[0])):
            raise _unclear([*flags, *counting], "the losses")
        if not flags and (asked_for or not counter):
            flags = self._named_flags  # one that never varies says that nothing was lost, or all
        return fates.from_flags(self._table, flags[0], self._one) if flags else None

    def _possible_flags(self, counter: Counter | None) -> list[Column]:
        """Return the flags with no name or a status's. Without better evidence, any will do."""
        varying = list(filter(fates.varies, self._flags))
        flags = [c for c in varying if not c.name or c.named(names.STATUS)]
        sure = counter and (not counter.count.gapless or _naming(counter.column) is Naming.SEQUENCE)
        if flags or sure or self._delay:
            return flags
        return [c for c in varying if _naming(c) is Naming.NEUTRAL]

    def _has_others(self, flag: Column) -> bool:
        """Return whether an unnamed 0 or 1 stands among measurements, and may be one more.

        It does not if a clock ticks evenly, and so shows that every packet has its row.
        """
        for column in self._columns:
            steps = np.diff(column.numbers)
            if len(steps) > 3 and 0 < steps.max() < 1.5 * steps.min():
                return False
        return not flag.named(names.STATUS) and any(
            column is not flag
            and column.filled.any()
            and np.ptp(values := column.numbers[column.filled]) > 0
            and (not rises(values) or column in self._objections)
            for column in self._columns
        )

    def _last_resort(self) -> Fates:
        """Read a lone flag, or delays without a counter if nothing hints at missing rows."""
        binary = [column for column in self._columns if fates.is_binary(column)]
        clocks = timing.clocks_of(self._table)
        totals.refuse_counts(self._columns)
        if self._form != "sequence" and not self._delay and len(binary) == 1:
            rest = len(self._columns) - len(clocks) - 1
            if self._form == "flags" or (rest == 0 and _naming(binary[0]) is Naming.NEUTRAL):
                return fates.from_flags(self._table, binary[0], self._one)
        counting = [c for c in self._objections if c.whole is not None and rises(c.whole)]
        if not self._delay or self._form == "sequence" or counting:
            raise self._no_evidence()
        for column, values, _ in clocks[:1]:
            if has_holes(values[~np.isnan(values)]) and self._form != "flags":
                raise InputError(
                    f"has no sequence numbers, and the times in {column} are uneven, so rows may "
                    "be missing for lost packets. Log a sequence number, or if every packet has "
                    f"its row, set channel.column to {listing([self._delay.key])}"
                )
        return fates.from_times(self._table, self._delay)

    def _no_evidence(self) -> InputError:
        reasons = [f"{c}: {why.split('. ')[0]}" for c, why in list(self._objections.items())[:4]]
        why = f" ({'; '.join(reasons)})" if reasons else ""
        return InputError(
            f"holds no column that behaves as sequence numbers or as 0/1 flags{why}. If one of "
            f"{listing(c.key for c in self._columns)} is, set channel.column to it, and "
            "channel.format"
        )

    def _check_cells(self, counter: Column) -> None:
        """Refuse text in the counter's column. Rows of other kinds may leave it empty."""
        for cell in dict.fromkeys(counter.cells[~counter.filled].tolist()):
            if cell and (len(self._table.columns) == 1 or not is_blank(cell)):
                raise self._table.misfit(counter, counter.cells == cell)

    def combine(self, counter: Counter | None, told: Fates | None) -> Trace:
        """Return the trace in which a packet is lost if it has no row, or a row that says so."""
        table, readings = self._table, [told.reading] if told else []
        failed = told.lost if told else np.zeros(len(table), dtype=bool)
        if counter and not counter.column.filled.all():
            numbered = np.flatnonzero(counter.column.filled)
            # Each lost packet may have a row, though no number.
            if np.array_equal(numbered - numbered[0], counter.count.packets):
                if told and (told.lost & ~counter.column.filled).any():
                    counter = None
                elif not counter.count.gapless:
                    self._check_cells(counter.column)
                    readings.append(f"{counter.column} read as blank = lost")
                    failed, counter = failed | ~counter.column.filled, None
        packets = np.arange(len(table))
        if counter:
            self._check_cells(counter.column)
            filled = counter.column.filled
            table, failed, packets = table.keep(filled), failed[filled], counter.count.packets
            if not told or not counter.count.gapless or counter.count.repeats:
                readings.append(f"{counter.column} read as received {counter.count.describe()}")
            if not filled.all():
                readings[-1] += f", leaving out {np.count_nonzero(~filled)} rows without one"
        elif told:
            totals.refuse_counts(self._columns)
            streams.refuse_mixed_rows(table, told.column, self._settled)
        delay = self._delay and table.at(self._delay)
        times = timing.timing_of(table, failed, packets, delay)
        return timing.assemble(packets, failed, ", and ".join(readings), times)


def _has_beat_with_holes(times: Floats) -> bool:
    """Return whether the steps in time are whole multiples of the usual one, and not all alike."""
    steps = np.diff(times[~np.isnan(times)])
    if len(steps) < 4 or (beat := np.quantile(steps, 0.25)) <= 0:
        return False
    beats = steps / beat
    return bool(beats.max() > 1.7 and np.mean(np.abs(beats - beats.round()) < 0.2) > 0.8)


def _echoes_gaps(told: Fates, counter: Counter) -> bool:
    """Return whether a flag only repeats the counter's gaps, and so is not the row's own fate.

    A receiver may note beside a packet that the one before it was lost, or that any was so far.
    """
    marked = told.lost[counter.column.filled]
    after_gap = np.diff(counter.count.packets, prepend=-1) > 1
    so_far = np.logical_or.accumulate(after_gap)
    return bool(after_gap.any()) and any(np.array_equal(marked, m) for m in (after_gap, so_far))
