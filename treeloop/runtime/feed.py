"""What the dashboard shows: the newest steps, and each node's health."""

from typing import Any

import numpy as np

from common.arrays import Floats
from common.planning.checks import adjustable
from common.protocol.messages import LinkState
from treeloop.pages import describe, series
from treeloop.records import wording
from treeloop.records.ledger import Block, columns_of
from treeloop.runtime.monitor import MonitorNode

WINDOW_STEPS = 200
_RASTER_ROWS = 64
_SHOWN = 8  # states or inputs


class Feed:
    """Takes each block in constant time. All else is done only when a browser asks."""

    def __init__(self, monitor: MonitorNode) -> None:
        self._monitor, self._blueprint = monitor, monitor.blueprint
        self._columns = columns_of(monitor.blueprint)
        self._reset()
        monitor.on_begin.append(self._reset)
        monitor.on_block.append(self._add)

    def _reset(self) -> None:
        self._table = self._columns.blank(0)
        self._damage: list[bytes] = []
        self._travelled = 0.0
        self._steps: dict[str, Any] | None = None

    def _add(self, block: Block) -> None:
        self._table = np.vstack([self._table, block.table])[-WINDOW_STEPS:]
        self._damage = (self._damage + block.damage)[-WINDOW_STEPS:]
        self._travelled += float(self._moves(block.table).sum())
        self._steps = None

    def _moves(self, table: Floats) -> Floats:
        plant = self._blueprint.scenario.plant
        if plant.cart_velocity is None:
            return np.zeros(len(table))
        velocity: Floats = self._columns.view(table)["x"][:, plant.cart_velocity - 1]
        return np.nan_to_num(velocity) * plant.dt

    def setup(self) -> dict[str, Any]:
        blueprint, scenario = self._blueprint, self._blueprint.scenario
        return {
            "name": scenario.name,
            "scheme": describe(blueprint),
            "states": min(_SHOWN, blueprint.model.states),
            "inputs": min(_SHOWN, blueprint.model.inputs),
            "stickAngle": scenario.plant.stick_angle,
            "flips": blueprint.flips,
            "adjustable": adjustable(scenario),
            "deadlineMs": None if blueprint.lockstep else 1000 * blueprint.period_s,
            "bounds": "filter's set" if "oid" in blueprint.estimator else "±3σ",
            "window": WINDOW_STEPS,
        }

    def snapshot(self, now_s: float, connected: bool) -> dict[str, Any]:
        monitor = self._monitor
        observer = monitor.peers.get("observer")
        link = (observer and observer.hello.link) or LinkState()
        recording = monitor.recorder and monitor.recorder.recording
        figures = recording.tally.figures if recording else {"steps": 0.0}
        steps = figures["steps"] or np.nan
        nodes = {"broker": "running" if connected else "silent"}
        for role in ("observer", "channel", "controller"):
            peer = monitor.peers.get(role)
            nodes[role] = (
                "absent" if not peer else peer.hello.state if peer.alive(now_s) else "silent"
            )
        self._steps = self._steps or self._describe_steps()
        cost, perfect = series(
            np.array([figures.get(k, 0) for k in ("cost", "perfect_link_cost")]) / steps
        )
        closed = monitor.recorder and monitor.recorder.closed and monitor.summary
        return {
            "run": monitor.run,
            "state": monitor.state,
            "verdict": wording.verdict(closed) if closed else None,
            "nodes": nodes,
            "p": self._blueprint.channel.p if link.p is None else link.p,
            "acks": link.acks,
            "cost": cost,
            "perfect": None if self._blueprint.scenario.plant.external else perfect,
            "missed": figures.get("missed_deadlines", 0),
            "host": recording.ledger.host.notice() if recording else "",
            "steps": self._steps,
        }

    def _describe_steps(self) -> dict[str, Any]:
        rows, moves = self._columns.view(self._table), self._moves(self._table)
        angle = self._blueprint.scenario.plant.stick_angle
        return {
            "step": rows["step"].tolist(),
            **{
                name: [series(each) for each in rows[name].T[:_SHOWN]]
                for name in ("x", "xhat", "bound", "u")
            },
            **{name: series(rows[name]) for name in ("lag", "encoder_memory", "missed")},
            "latencyMs": series(1000 * rows["latency_s"]),
            "angle": series(rows["x"][:, angle - 1]) if angle else [],
            "position": series(self._travelled - moves.sum() + moves.cumsum()),
            "bits": self._raster(),
        }

    def _raster(self) -> list[str]:
        """A digit per bit and step: 0 received, 1 erased, 2 flipped. Long blocks are sampled."""
        n, size = self._blueprint.n, (self._blueprint.n + 7) // 8
        raw = b"".join(damage or bytes(2 * size) for damage in self._damage)
        masks = np.frombuffer(raw, np.uint8).reshape(-1, 2, size)
        bits = np.unpackbits(masks, axis=2, count=n, bitorder="little")[
            :, :, :: -(-n // _RASTER_ROWS)
        ]
        digits = (ord("0") + bits[:, 0] + 2 * bits[:, 1]).astype(np.uint8)
        return [
            row.tobytes().decode() * bool(d) for row, d in zip(digits, self._damage, strict=True)
        ]
