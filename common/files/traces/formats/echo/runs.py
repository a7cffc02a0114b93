"""Runs of requests to one target, and the trace that they make together."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import nan

import numpy as np

from common.arrays import Floats, Integers
from common.errors import InputError
from common.files.traces import streams
from common.files.traces.columns import Column, Table, cells_of
from common.files.traces.counters import unwrap
from common.files.traces.pattern import Trace, check_length
from common.files.traces.timing import Timing, assemble

_MODULUS = 2**16
_MOST_RUNS = 10_000


@dataclass
class Run:
    """A row for each line of the log. A request may have several, or none."""

    target: str
    first: int | None = None  # the number of the first request, if the log is whole
    sent: int = 0  # by the summary, if there is one
    duration_s: float = nan
    numbers: list[int] = field(default_factory=list)
    replied: list[bool] = field(default_factory=list)
    rtt_ms: list[float] = field(default_factory=list)
    stamps: list[str] = field(default_factory=list)  # when the reply came, if the log says

    def add(self, number: int, replied: bool, rtt_ms: float = nan, stamp: str = "") -> None:
        self.numbers.append(number)
        self.replied.append(replied)
        self.rtt_ms.append(rtt_ms)
        self.stamps.append(stamp)

    def packets(self) -> Integers:
        """Return the request that each row belongs to, counted from 0."""
        if not self.numbers:
            return np.zeros(0, dtype=np.int64)
        if len(self.numbers) > 4 * len(set(self.numbers)) + 4 and len(self.numbers) < _MODULUS:
            raise InputError(
                "holds the same few icmp_seq over and over, as from many short runs. Keep each "
                "run's first line and summary, without which its losses do not show"
            )
        numbers, _ = unwrap(np.array(self.numbers), _MODULUS)
        lowest = int(numbers.min())
        return numbers - (lowest if self.first is None else min(lowest, self.first))


def chosen(targets: list[str], stream: str | None, name: str = "target") -> set[str]:
    """Return the one target that is wanted, or all of them for `target=*`."""
    table = Table([Column(name, 1, cells_of(targets))], np.arange(len(targets)))
    table, settled = streams.pick(table, stream)
    kept = table.columns[0].cells.tolist()
    if not settled and len(set(kept)) > 1:
        raise streams.several(table.columns, np.unique(kept, return_inverse=True)[1])
    return set(kept)


def join(found: Iterable[Run], tool: str, stream: str | None) -> Trace:
    """Return the trace of the runs in one file, one after the other. Each run counts anew."""
    runs = []
    for run in found:
        if run.numbers or run.sent:
            runs.append(run)
        if len(runs) > _MOST_RUNS:
            raise InputError(f"holds more than the limit of {_MOST_RUNS} runs of ping")
    if not runs:
        raise InputError("holds no ping replies or time-outs")
    targets = chosen([run.target for run in runs if run.target], stream)
    runs = [run for run in runs if not run.target or run.target in targets]
    parts, length = [], 0
    for run in runs:
        own = run.packets()
        parts.append(own + length)
        length += max(run.sent, int(own.max(initial=-1)) + 1)
        check_length(length)
    packets = np.concatenate(parts)
    failed = ~np.concatenate([np.array(run.replied, dtype=bool) for run in runs])
    delay_s: Floats = np.concatenate([run.rtt_ms for run in runs]) / 1000
    timing = Timing(delay_s, round_trip=True)
    stamps = [stamp for run in runs for stamp in run.stamps]
    if any(stamps):
        timing.sent_s = _seconds(stamps) - delay_s
    elif len(runs) == 1 and runs[0].duration_s > 0 and length > 1:
        period_s = runs[0].duration_s / (length - 1)
        timing.sent_s = packets.astype(np.float64) * period_s
        timing.notes.append(f"assumed to be sent evenly, {period_s:.3g} s apart by its summary")
    joined = f", {len(runs)} runs joined" if len(runs) > 1 else ""
    return assemble(packets, failed, f"read as {tool}{joined}", timing, length)


def _seconds(stamps: list[str]) -> Floats:
    column = Column("time", 1, np.strings.strip(cells_of(stamps), "[]: -|\t"))
    return column.numbers if column.filled.any() else column.clock
