"""Runs of requests to one target, and the trace that they make together."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from math import nan

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.errors import InputError
from treeloop.common.files.traces import streams
from treeloop.common.files.traces.advice import Keys, advised
from treeloop.common.files.traces.columns import Column, Table, cells_of
from treeloop.common.files.traces.counters import unwrap
from treeloop.common.files.traces.pattern import Trace, check_length
from treeloop.common.files.traces.timing import Timing, assemble

_MODULUS = 2**16
_MOST_RUNS = 10_000


@dataclass
class Run:
    """A row for each line of the log. A request may have several, or none."""

    target: str
    first: int | None = None  # the number of the first request, if the log is whole
    sent: int = 0  # by the summary, if there is one
    duration_s: float = nan
    lines: int = 0  # of the log, beyond one for each row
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


def read_runs(found: Iterable[Run], tool: str, keys: Keys, name: str = "target") -> Trace:
    """Return the trace of the runs in one file, one after the other. Each run counts anew.

    `name` is what a stream calls their targets.
    """
    runs = list(islice((run for run in found if run.numbers or run.sent), _MOST_RUNS + 1))
    if len(runs) > _MOST_RUNS:
        raise InputError(f"holds more than the limit of {_MOST_RUNS} runs of ping")
    if not runs:
        raise InputError("holds no ping replies or time-outs")
    return advised(lambda each: _joined(_chosen(runs, each.stream, name), tool), keys, len(runs))


def _chosen(runs: list[Run], stream: str | None, name: str) -> list[Run]:
    """Return the runs to the one target that is wanted, or all of them for `target=*`."""
    targets = cells_of([run.target for run in runs if run.target])
    table, settled = streams.pick(
        Table([Column(name, 1, targets)], np.arange(len(targets))), stream
    )
    kept, codes = np.unique(table.columns[0].cells, return_inverse=True)
    if not settled and len(kept) > 1:
        raise streams.several(table.columns, codes)
    wanted = {"", *kept.tolist()}
    return [run for run in runs if run.target in wanted]


def _joined(runs: list[Run], tool: str) -> Trace:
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
        timing.sent_s = seconds_of(stamps) - (0.0 if np.isnan(delay_s).all() else delay_s)
    elif len(runs) == 1 and runs[0].duration_s > 0 and length > 1:
        period_s = runs[0].duration_s / (length - 1)
        timing.sent_s = packets.astype(np.float64) * period_s
        timing.notes.append(f"assumed to be sent evenly, {period_s:.3g} s apart by its summary")
    joined = f", {len(runs)} runs joined" if len(runs) > 1 else ""
    trace = assemble(packets, failed, f"read as {tool}{joined}", timing, length)
    return replace(trace, rows=trace.rows + sum(run.lines for run in runs))


def seconds_of(stamps: list[str]) -> Floats:
    column = Column("time", 1, np.strings.strip(cells_of(stamps), "[]: -|\t"))
    return column.numbers if column.filled.any() else column.clock
