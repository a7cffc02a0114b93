"""Joins the telemetry of the three nodes into the rows of steps.csv."""

from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from treeloop.common.arrays import Floats, from_bytes
from treeloop.common.errors import Rejected
from treeloop.common.limits import TICKS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.messages import Role, Rows
from treeloop.common.protocol.telemetry import Layout, extra_layout, layout, table_of
from treeloop.records.host import Host
from treeloop.scoring import audit
from treeloop.scoring.columns import columns_of

_SOURCES: tuple[Role, ...] = ("observer", "channel", "controller")
_MOST_PENDING_STEPS = 16_384
_REMEMBERED_SYMBOLS = 4096

_Row = tuple[bytes, bytes]  # the values as doubles, and the blob


@dataclass(frozen=True)
class Block:
    """Finished steps."""

    table: Floats
    damage: list[bytes]  # per step: the mask of erased bits, then of flipped bits
    host: Host  # of the run so far


def _whole_layout(role: Role, blueprint: Blueprint) -> Layout:
    fields = layout(role, blueprint).fields | extra_layout(role, blueprint).fields
    return Layout.of(**{name: columns.stop - columns.start for name, columns in fields.items()})


def _each_row(table: Floats) -> list[bytes]:
    """Return a table's rows as bytes, which are far quicker to take apart and join than arrays."""
    rows: list[bytes] = table.view(f"V{table.shape[1] * table.itemsize}").ravel().tolist()
    return rows


class Ledger:
    """A step is finished when all three have reported it, or one of them no longer will.

    What is missing then stays blank, and the `gap` column counts the steps that are affected.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self.columns = columns_of(blueprint)
        self._widths = {
            role: (layout(role, blueprint).width, extra_layout(role, blueprint).width)
            for role in _SOURCES
        }
        self._layouts = {role: _whole_layout(role, blueprint) for role in _SOURCES}
        self._pending: dict[Role, dict[int, _Row]] = {role: {} for role in _SOURCES}
        self._newest = dict.fromkeys(_SOURCES, -1)
        self._patience = 2048 if blueprint.lockstep else min(4096, 8 + int(3 / blueprint.period_s))
        self._last = np.full((1, blueprint.nominal.states + blueprint.model.inputs), np.nan)
        self._true_symbols: deque[int] = deque(maxlen=_REMEMBERED_SYMBOLS)
        self._wrong: set[int] = set()
        self.host = Host(blueprint)
        self.next_step = 0

    def add(self, rows: Rows) -> None:
        """Keep a node's rows until their steps are finished. Raises `Rejected` for bad ones."""
        if rows.role not in self._pending:
            raise Rejected("telemetry of a monitor")
        table, pending = table_of(rows, *self._widths[rows.role]), self._pending[rows.role]
        self._check(rows, self._layouts[rows.role].split(table))
        last = rows.first + len(table) - 1
        if last < self.next_step and last > self._newest[rows.role]:
            return  # no fault of the message: we had stopped waiting for it
        if last < self.next_step or (rows.first in pending and last in pending):
            raise Rejected(f"the {rows.role}'s telemetry of step {rows.first} again")
        numbered = enumerate(zip(_each_row(table), rows.blobs, strict=True), rows.first)
        pending.update(islice(numbered, max(0, self.next_step - rows.first), None))
        while len(pending) > _MOST_PENDING_STEPS:
            del pending[next(iter(pending))]
        self._newest[rows.role] = max(self._newest[rows.role], last)

    def _check(self, rows: Rows, fields: dict[str, Floats]) -> None:
        blueprint = self._blueprint
        most = {"lag": blueprint.max_lag, "memory": blueprint.max_memory, "erased": blueprint.n}
        for name, values in fields.items():
            lowest = 0 if name in most else -1e150
            if values.size and not lowest <= values.min() <= values.max() <= most.get(name, 1e150):
                raise Rejected(f"telemetry with an impossible {name}")
        size = 2 * ((blueprint.n + 7) // 8)
        sizes = map(len, rows.blobs)
        if any(each != size if rows.role == "channel" else each % 4 for each in sizes):
            raise Rejected("telemetry of the wrong size")

    def take(self, everything: bool = False) -> Block | None:
        """Return the steps that are finished by now, or `everything` at the end of a run."""
        newest, pending = self._newest, self._pending
        limit = max(
            min(newest["channel"], newest["controller"]), newest["observer"] - self._patience
        )
        steps = sorted(step for step in pending["observer"] if everything or step <= limit)
        if not steps:
            return None
        found = {role: [pending[role].pop(step, None) for step in steps] for role in _SOURCES}
        with np.errstate(all="ignore"):
            table = self._table(steps, found)
        if table[:, self.columns.layout.fields["gap"]].any():
            for role in _SOURCES:
                pending[role] = {s: row for s, row in pending[role].items() if s > steps[-1]}
        self.next_step = steps[-1] + 1
        return Block(table, [row[1] if row else b"" for row in found["channel"]], self.host)

    def _table(self, steps: list[int], found: dict[Role, list[_Row | None]]) -> Floats:
        """Return the rows of steps.csv for these steps, from what each node reported of them."""
        blueprint, m = self._blueprint, self._blueprint.nominal.states
        plant, link, belief = (self._stack(role, found[role]) for role in _SOURCES)
        table = self.columns.blank(len(steps))
        out = self.columns.view(table)
        out["step"][:] = steps
        out["x"][:] = np.where(plant["has_state"] > 0, plant["x"], np.nan)
        out["u"][:], out["y"][:], out["xhat"][:] = plant["u"], plant["y"], belief["mean"][:, :m]
        out["encoder_memory"][:] = plant["memory"][:, 0]
        out["command_age"][:] = plant["age"][:, 0]
        out["missed"][:] = plant["missed"][:, 0] if blueprint.commands else out["command_age"] != 0
        out["news_age"][:] = np.maximum(link["news_age"][:, 0], 0)
        if blueprint.tracker:
            out["zoom"][:], out["escape"][:] = plant["zoom"][:, 0], plant["escape"][:, 0]
        if blueprint.plain_code:
            out["silent"][:], out["overflow"][:] = plant["silent"][:, 0], plant["overflow"][:, 0]
        if blueprint.acts_on_arrival:
            arrives = np.where(plant["arrives"] < 0, np.nan, plant["arrives"] / TICKS)
            out["arrives"][:] = arrives[:, 0]
            out["command"][:] = np.where(np.isnan(arrives), np.nan, plant["command"])
        since = out["step"] % blueprint.every
        if blueprint.every > 1:
            out["silent"][:] = (since > 0) | (out["silent"] > 0)
        out["latency_s"][:] = np.where(plant["latency_s"] < 0, np.nan, plant["latency_s"])[:, 0]
        out["erased"][:], out["flipped"][:] = link["erased"][:, 0], link["flipped"][:, 0]
        for name in ("lag", "decode_s", "paths_lost", "paths_regained", "blind"):
            out[name][:] = belief[name][:, 0]
        skipped = np.diff(out["step"], prepend=self.next_step - 1) - 1
        out["gap"][:] = skipped + np.isnan(out["lag"] + out["erased"])
        self.host.add(out, plant)
        out["bound"][:] = audit.state_bounds(blueprint, belief, since)[:, :m]
        # A set promises nothing while it rests on inputs that no header has confirmed.
        both = ~np.isnan(out["x"][:, 0]) & (belief["unheard"][:, 0] == 0) & (since == 0)
        if blueprint.has_set and both.any():
            known = {name: values[both] for name, values in belief.items()}
            x = blueprint.model.padded(out["x"][both])
            out["outside_set"][both] = audit.outside_set(blueprint, x, known)
        moving = np.vstack([self._last, np.hstack([out["x"], plant["acting"]])])
        before, self._last = moving[:-1], moving[-1:]
        before = np.hstack([before, plant["acting"]]) if blueprint.model.handover else before
        before[(skipped > 0) | (plant["pushed"][:, 0] > 0)] = np.nan
        if blueprint.acts_on_arrival:
            before[:] = np.nan  # the model lacks the inputs' times, so it cannot tell the noise
        y = out["y"] - plant["acting"] @ blueprint.model.D.T
        out["outside_noise"][:] = audit.outside_noise(blueprint, out | {"y": y}, before)
        if blueprint.flips and blueprint.code_traits.has_memory:
            self._count_wrong_steps(out, belief["changed"][:, 0], found, skipped)
        if blueprint.is_modulo and (blueprint.code_traits.has_memory or not blueprint.flips):
            fresh = (out["lag"] == 0) & (since == 0)
            out["overrun"][:] = audit.overrun(blueprint, y, belief["centre"]) & fresh
        return table

    def _stack(self, role: Role, rows: list[_Row | None]) -> dict[str, Floats]:
        whole = self._layouts[role]
        missing = np.full(whole.width, np.nan).tobytes()
        joined = bytearray().join([row[0] if row else missing for row in rows])
        return whole.split(np.frombuffer(joined).reshape(len(rows), whole.width))

    def _count_wrong_steps(
        self,
        out: dict[str, Floats],
        changed: Floats,
        found: dict[Role, list[_Row | None]],
        skipped: Floats,
    ) -> None:
        """Raise the lag of a decoder of flips to reach its oldest mistake, which it cannot know."""
        truth = self._true_symbols
        for i, (row, sent) in enumerate(zip(found["controller"], found["observer"], strict=True)):
            step, since = divmod(int(out["step"][i]), self._blueprint.every)
            if skipped[i]:
                truth.clear()
            if not since:
                truth.append(from_bytes(sent[1] if sent else b""))
            if row is None or skipped[i] or out["blind"][i]:
                self._wrong.clear()
            if row is None:
                continue
            self._wrong = {s for s in self._wrong if step - len(truth) < s < changed[i]}
            for when, symbol in enumerate(np.frombuffer(row[1], "<u4").tolist(), int(changed[i])):
                if 0 <= step - when < len(truth) and truth[when - step - 1] != symbol:
                    self._wrong.add(when)
            out["lag"][i] = max(out["lag"][i], step + 1 - min(self._wrong, default=step + 1))
