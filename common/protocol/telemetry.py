"""What each node reports per step, sent in batches to stay off the critical path."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import Rejected
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Message, Role, Rows
from treeloop.common.scenario.kinds import Spread
from treeloop.common.scenario.schema import Change

_BATCH_ROWS = 256  # the most that a message may have
_BATCH_VALUES = 16_384


@dataclass(frozen=True)
class Layout:
    """Names for the columns of a row of numbers."""

    fields: dict[str, slice]
    width: int

    @classmethod
    def of(cls, **widths: int) -> "Layout":
        ends = list(accumulate(widths.values()))
        pairs = zip(widths.items(), ends, strict=True)
        return cls({name: slice(end - width, end) for (name, width), end in pairs}, ends[-1])

    def split(self, table: Floats) -> dict[str, Floats]:
        return {name: table[:, columns] for name, columns in self.fields.items()}


def layout(role: Role, blueprint: Blueprint) -> Layout:
    """Return the columns of the row that this role reports at each step."""
    model, canonical = blueprint.model, blueprint.quantizer.canonical
    m, chained = model.states, canonical.form.chained if canonical else 1
    if role == "observer":
        return Layout.of(
            x=model.plant_states,
            u=model.inputs,
            y=model.outputs,
            has_state=1,
            memory=1,
            age=1,
            latency_s=1,
        )
    if role == "controller":
        sides = {Spread.COVARIANCE: m, Spread.BOX: 0, Spread.ELLIPSOID: chained}
        matrix = sides[blueprint.estimator_traits.spread] ** 2
        return Layout.of(
            **{"lag": 1, "decode_s": 1, "paths_lost": 1, "paths_regained": 1, "changed": 1},
            **{"mean": m, "centre": m, "size": chained + 1, "matrix": matrix},
        )
    return Layout.of(erased=1, flipped=1)


def extra_layout(role: Role, blueprint: Blueprint) -> Layout:
    """Return the columns of a row's field `extra`, which a reader may ignore."""
    if role == "observer":
        pace = {"unanswered": 1, "waited_s": 1, "given_up_s": 1}
        floats = {"silent": 1, "overflow": 1} if blueprint.plain_code else {}
        inputs = blueprint.model.inputs
        timed = {"arrives": 1, "command": inputs} if blueprint.acts_on_arrival else {}
        return Layout.of(
            acting=inputs, zoom=1, escape=1, missed=1, pushed=1, **pace, **floats, **timed
        )
    return Layout.of(blind=1, unheard=1) if role == "controller" else Layout.of(news_age=1)


class Telemetry:
    """Collects one node's rows."""

    def __init__(self, role: Role, run: str) -> None:
        self._role, self._run = role, run
        self._first = 0
        self._values: list[float] = []
        self._extra: list[float] = []
        self._blobs: list[bytes] = []
        self.changes: list[Change] = []

    def add(
        self, step: int, values: list[float], extra: list[float], blob: bytes = b""
    ) -> list[Message]:
        """Add a row. Return a batch if one is full, or if `step` does not follow the last."""
        out = self.flush() if step != self._first + len(self._blobs) else []
        if not self._blobs:
            self._first = step
        self._values += values
        self._extra += extra
        self._blobs.append(blob)
        if len(self._blobs) >= _BATCH_ROWS or len(self._values) >= _BATCH_VALUES:
            out += self.flush()
        return out

    def flush(self) -> list[Message]:
        """Return the rows collected so far as one message, or nothing if there are none."""
        if not self._blobs:
            return []
        rows = Rows(
            run=self._run,
            role=self._role,
            first=self._first,
            values=np.array(self._values, "<f8").tobytes(),
            extra=np.array(self._extra, "<f8").tobytes(),
            blobs=tuple(self._blobs),
            changes=tuple(map(vars, self.changes[:1024])),
        )
        self._first += len(self._blobs)
        self._values, self._extra, self._blobs, self.changes = [], [], [], self.changes[1024:]
        return [rows]


def table_of(rows: Rows, width: int, extra_width: int = 0) -> Floats:
    """Return a message's rows with their extra values, which are zero if the sender has none."""
    count = len(rows.blobs)
    extra = rows.extra if rows.extra and extra_width else bytes(8 * extra_width * count)
    if len(rows.values) != 8 * width * count or len(extra) != 8 * extra_width * count:
        raise Rejected("telemetry of the wrong size")
    table = np.hstack(
        [np.frombuffer(part, "<f8").reshape(count, -1) for part in (rows.values, extra) if part]
    )
    if not np.isfinite(table).all():
        raise Rejected("telemetry that is not finite")
    return table
