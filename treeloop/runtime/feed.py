"""What the dashboard shows: the newest steps, and each node's health."""

from dataclasses import replace
from typing import Any

import numpy as np

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.planning.checks import adjustable
from treeloop.common.plant.targets import target_of
from treeloop.common.protocol.messages import LinkState
from treeloop.pages import command_loss, describe, glossary, series
from treeloop.pages.signal_plots import limits_of
from treeloop.records.events import events_of, runaway, setpoints
from treeloop.records.folder import as_shown
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.runtime.monitor import MonitorNode
from treeloop.runtime.recent_steps import SHOWN, WINDOW_STEPS, RecentSteps
from treeloop.runtime.rivals import offered
from treeloop.scoring.below_floor import below_floor
from treeloop.scoring.growth import has_an_unstable_pole
from treeloop.scoring.perfect_link import MOST_LATE_STEPS, Failure
from treeloop.scoring.scores import FROM_THE_PATH, FROM_THE_TARGET
from treeloop.scoring.summary import Summary
from treeloop.wording.cautions import ESCAPES_PERSIST
from treeloop.wording.penalty import differ, regulation_differs, why_below_floor
from treeloop.wording.verdict import (
    diverged_at,
    failure,
    headline,
    largest_pole,
    runaway_so_far,
    tone,
)

_RASTER_ROWS = 64
_OUTAGE_STEPS = (2, 4, 10, 20, 50)
_OUTAGE_GROWTH = 10  # of the plant's fastest mode, in the outage that the page suggests


class Feed:
    """Takes each block in constant time. All else is done only when a browser asks."""

    def __init__(self, monitor: MonitorNode) -> None:
        self._monitor, self._blueprint = monitor, monitor.blueprint
        self.over = False  # the monitor is about to leave
        self._last_loss: dict[str, Any] | None = None
        self._reset()
        monitor.on_close.append(self._note_loss)
        monitor.on_begin.append(self._reset)
        monitor.on_block.append(self._add)

    def _reset(self) -> None:
        self._recent = RecentSteps(self._blueprint)
        self._damage: list[bytes] = []
        self._steps: dict[str, Any] | None = None

    def _add(self, block: Block) -> None:
        self._recent.add(block.table)
        self._damage = (self._damage + block.damage)[-WINDOW_STEPS:]
        self._steps = None

    def _note_loss(self, summary: Summary, recording: Recording) -> None:
        """Keep the verdict of a lost run, since a loop that runs for ever soon begins the next."""
        if summary.diverged:
            self._last_loss = {
                "run": self._monitor.run,
                "count": 1 + (self._last_loss["count"] if self._last_loss else 0),
                "verdict": headline(summary),
                "doubt": self._too_few_bits(recording),
                "report": _report(recording),
            }

    def _too_few_bits(self, recording: Recording) -> str | None:
        """Return a warning if the link, at its newest loss rate, cannot keep the decoder up."""
        blueprint = self._blueprint
        if not blueprint.code_traits.has_memory:
            return None
        changes = recording.scenario(0).changes
        rates = {each.step: each.p for each in changes if each.p is not None}
        made = [step for step in rates if step < recording.ledger.next_step]
        link = blueprint.forward.at(rates[max(made)]) if made else blueprint.forward
        if link.capacity > blueprint.k:
            return None
        return (
            f"At a rate of {100 * link.p:.3g}% the link carries {link.capacity:.3g} bits a step, "
            f"and the tree code needs more than its k = {blueprint.k}"
        )

    def setup(self) -> dict[str, Any]:
        """Return what the page needs once: the labels, and which controls apply."""
        blueprint, scenario = self._blueprint, self._blueprint.scenario
        growth = spectral_radius(blueprint.nominal.A)
        mild = [steps for steps in _OUTAGE_STEPS[:3] if growth <= _OUTAGE_GROWTH ** (1 / steps)]
        return {
            "name": scenario.name,
            "scheme": describe(blueprint),
            "states": min(SHOWN, len(scenario.plant.states)),
            "letter": "y" if scenario.plant.den else "x",
            "labels": list(map(str, scenario.plant.states)),
            "outages": _OUTAGE_STEPS,
            "outage": max(mild, default=_OUTAGE_STEPS[0]),
            "pushable": not scenario.plant.external,
            "followsReference": bool(scenario.controller.reference),
            "commands": scenario.command and {"adjustable": not scenario.command.losses},
            "inputs": list(map(str, scenario.plant.inputs[:SHOWN])),
            "stickAngle": scenario.plant.stick_angle,
            "flips": blueprint.flips,
            "recovers": blueprint.code_traits.has_memory,
            "every": blueprint.every,
            "sendsFloats": bool(blueprint.plain_code),
            "limits": {kind: limits_of(scenario, kind)[:SHOWN] for kind in ("state", "input")},
            "adjustable": adjustable(scenario),
            "deadlineMs": None if blueprint.lockstep else 1000 * blueprint.period_s,
            "bounds": "filter's set" if blueprint.estimator_traits.keeps_set else "±3σ",
            "window": WINDOW_STEPS,
            "dt": scenario.plant.dt,
            "rivals": offered(blueprint),
            "terms": glossary(),
        }

    def snapshot(self, now_s: float, connected: bool) -> dict[str, Any]:
        """Return what the page asks for again and again: the state of the loop, and its steps."""
        monitor = self._monitor
        observer = monitor.peers.get("observer")
        link = (observer and observer.hello.link) or LinkState()
        recording = monitor.recording
        figures = recording.tally.figures if recording else {"steps": 0.0}
        steps = figures["steps"] or np.nan
        nodes = {"broker": "running" if connected else "silent"}
        for role in ("observer", "channel", "controller"):
            peer = monitor.peers.get(role)
            silent = "silent" if peer else "absent"
            heard_s = monitor.heard_until_s(now_s)
            nodes[role] = peer.hello.state if peer and peer.alive(heard_s) else silent
        self._steps = self._steps or self._describe_steps(recording)
        cost, perfect = series(
            np.array([figures.get(k, 0) for k in ("cost", "perfect_link_cost")]) / steps
        )
        closed = monitor.recorder and monitor.recorder.closed and monitor.summary
        # A run that ended before its first row has no summary, and must not show an earlier one.
        closed = closed if recording else None
        ended = closed and closed.verdict != "stopped"
        moved = observer and observer.hello.setpoint
        held = moved or self._blueprint.scenario.controller.setpoint
        return {
            "run": monitor.run,
            "state": monitor.state,
            "scheme": describe(self._blueprint, link),
            **self._ending(closed or None),
            "lastLoss": self._last_loss,
            "report": _report(recording),
            "over": self.over or bool(ended and not monitor.forever),
            "commandLoss": command_loss(self._blueprint, link),
            "setpoint": self._as_typed(held),
            **self._standing(recording, closed or None),
            "nodes": nodes,
            "p": self._blueprint.channel.p if link.p is None else link.p,
            "acks": link.acks,
            "cost": cost,
            "perfect": None if self._blueprint.scenario.plant.external else perfect,
            "missed": figures.get("missed_deadlines", 0),
            "doubts": self._doubts(recording) if recording else [],
            "sent": 1 - figures["silent_steps"] / steps if figures["steps"] else None,
            "host": recording.ledger.host.notice() if recording else "",
            "steps": self._steps,
        }

    def _as_typed(self, setpoint: tuple[float, ...] | None) -> list[float]:
        """Return a wanted state as the page takes it: a transfer function's by its output."""
        model = self._blueprint.nominal
        if not self._blueprint.scenario.plant.den:
            return [float(each) for each in np.broadcast_to(setpoint or 0.0, model.states)]
        x, u = target_of(model, setpoint)
        return [float(f"{each:.12g}") for each in model.C @ x + model.D @ u]

    def _doubts(self, recording: Recording) -> list[str]:
        """Return what a viewer must know before the run has ended."""
        tally, doubts = recording.tally, []
        if starved := self._too_few_bits(recording):
            doubts.append(starved)
        # Early in a run, any slow law is still far from its set point.
        failed = tally.perfect_link.failure
        is_clear = failed == Failure.DIVERGES or tally.figures["steps"] >= MOST_LATE_STEPS
        if failed and is_clear and not self._blueprint.scenario.plant.external:
            doubts.append(f"Fails on a perfect link: {failure(failed == Failure.DIVERGES)}")
        elif has_an_unstable_pole(self._blueprint):
            doubts.append(f"The loop is unstable: {largest_pole(self._blueprint.radius)}")
        if tally.figures["float_overflows"]:
            doubts.append("A number was too large for code.float_bits")
        if recording.escapes_persist():
            doubts.append(ESCAPES_PERSIST)
        return doubts

    def _ending(self, summary: Summary | None) -> dict[str, Any]:
        """Return how the run ended. A loss shows before its summary, which can take seconds."""
        outcome = self._monitor.outcome
        is_lost = outcome is not None and outcome.verdict == "diverged"
        verdict, colour = None, None
        if summary:
            verdict, colour = headline(summary), tone(summary)
        elif outcome and is_lost:
            verdict, colour = f"Loses the plant. {diverged_at(outcome.steps, outcome.cause)}", "bad"
        fallen = bool(outcome and is_lost and self._recent.has_fallen(outcome.cause))
        return {"verdict": verdict, "tone": colour, "lost": is_lost, "fallen": fallen}

    def _standing(self, recording: Recording | None, summary: Summary | None) -> dict[str, Any]:
        """Return the penalties, the floor and any runaway: so far, or as the summary has them."""
        if recording is None or self._blueprint.scenario.plant.external:
            return dict.fromkeys(("penalty", "floor", "regulation", "belowFloor", "runaway"))
        if summary:
            penalty, floor, cause = summary.penalty, summary.floor, summary.below_floor
            regulation, differs = summary.regulation_penalty, regulation_differs(summary)
        else:
            penalty, floor = series(recording.tally.penalty_and_floor(FROM_THE_TARGET))
            with_live_changes = replace(recording.blueprint, scenario=recording.scenario(0))
            cause = below_floor(with_live_changes, penalty, floor)
            regulation = series(recording.tally.penalty_and_floor(FROM_THE_PATH))[0]
            differs = differ(penalty, regulation)
        return {
            "penalty": penalty,
            "floor": floor,
            "regulation": regulation if differs else None,
            "belowFloor": cause and {"cause": cause, "reason": why_below_floor(cause)},
            "runaway": None if summary else runaway_so_far(recording.tally.excursion()),
        }

    def _marks(self, recording: Recording | None, steps: Floats) -> dict[str, Any]:
        if recording is None or not len(steps):
            return {"events": [], "setpoint": None}
        scenario, excursion = recording.scenario(0), recording.tally.excursion()
        events = events_of(scenario, int(steps[-1]) + 1) + recording.failures
        if excursion["runaway"] and not scenario.plant.external:
            events.append(runaway(int(excursion["runaway_step"])))
        targets = setpoints(scenario, steps)
        return {
            "events": [each.model_dump() for each in events if each.step + each.steps >= steps[0]],
            "setpoint": None if targets is None else [series(each) for each in targets.T[:SHOWN]],
        }

    def _describe_steps(self, recording: Recording | None) -> dict[str, Any]:
        rows = self._recent.rows
        return {
            **self._recent.paths(),
            **{
                name: series(rows[name]) for name in ("lag", "encoder_memory", "missed", "news_age")
            },
            "latencyMs": series(1000 * rows["latency_s"]),
            "bits": self._raster(),
            **self._marks(recording, rows["step"]),
        }

    def _raster(self) -> list[str]:
        """Return a digit per bit and step: 0 received, 1 erased, 2 flipped. Up to 64 bits.

        A step that sent nothing, or of which nothing is known, has no digits.
        """
        n, size = self._blueprint.n, (self._blueprint.n + 7) // 8
        raw = b"".join(damage or bytes(2 * size) for damage in self._damage)
        masks = np.frombuffer(raw, np.uint8).reshape(-1, 2, size)
        every = -(-n // _RASTER_ROWS)
        bits = np.unpackbits(masks, axis=2, count=n, bitorder="little")[:, :, ::every]
        digits = (ord("0") + bits[:, 0] + 2 * bits[:, 1]).astype(np.uint8)
        silent = self._recent.rows["silent"] > 0
        rows = zip(digits, self._damage, silent, strict=True)
        return [
            row.tobytes().decode() if damage and not quiet else "" for row, damage, quiet in rows
        ]


def _report(recording: Recording | None) -> str | None:
    return as_shown(recording.folder / "report.html") if recording and recording.folder else None
