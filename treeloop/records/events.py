"""What befell a run, for the plots to mark: its scenario's changes, and failures of its parts."""

import json
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, TypeAdapter, ValidationError

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.text import read_text
from treeloop.common.scenario.labels import Label
from treeloop.common.scenario.schema import Change, Scenario, Step
from treeloop.records.folder import write_whole

FAILURES_FILE = "failures.json"
Kind = Literal["outage", "command outage", "ACKs cut", "push", "change", "failure", "runaway"]


class Event(BaseModel, frozen=True):
    step: Step
    steps: int = 0  # how long it lasted; 0 for a moment
    kind: Kind
    text: str


_EVENTS = TypeAdapter(list[Event])


def events_of(scenario: Scenario, end: int) -> list[Event]:
    """Return the scenario's outages and changes that begin before the step `end`, in order."""
    changes = sorted(scenario.changes, key=lambda change: change.step)
    links = (scenario.channel, scenario.command, scenario.feedback)
    kinds: tuple[Kind, ...] = ("outage", "command outage", "ACKs cut")
    found = [
        _lasting(kind, step, steps)
        for kind, link in zip(kinds, links, strict=True)
        for step, steps in (link.outages if link else ())
        if steps
    ]
    found += _outages(changes, "outage", "outage")
    found += _outages(changes, "command_outage", "command outage")
    found += _cut_acks(changes, end)
    found += (event for change in changes for event in _moments(scenario, change))
    return sorted((event for event in found if event.step < end), key=lambda event: event.step)


def runaway(step: int) -> Event:
    return Event(step=step, kind="runaway", text="ran away: 100 times as far as on a perfect link")


def _lasting(kind: Kind, step: int, steps: int) -> Event:
    return Event(step=step, steps=steps, kind=kind, text=f"{kind} for {steps:,} steps")


def _outages(changes: Sequence[Change], key: str, kind: Kind) -> Iterator[Event]:
    """Yield the outages that changes ask for. A new one takes the place of one under way."""
    asked = [(each.step, steps) for each in changes if (steps := getattr(each, key)) is not None]
    for i, (step, steps) in enumerate(asked, 1):
        if steps := min(steps, asked[i][0] - step) if i < len(asked) else steps:
            yield _lasting(kind, step, steps)


def _cut_acks(changes: Sequence[Change], end: int) -> Iterator[Event]:
    since = None
    for step, acks in [*((each.step, each.acks) for each in changes), (end, True)]:
        if acks is False and since is None:
            since = step
        elif acks and since is not None:
            if min(step, end) > since:
                yield _lasting("ACKs cut", since, min(step, end) - since)
            since = None


def _moments(scenario: Scenario, change: Change) -> Iterator[Event]:
    plant = scenario.plant
    if change.push:
        yield Event(
            step=change.step, kind="push", text=f"push: {_listed(plant.states, change.push)}"
        )
    rate = "flip rate" if scenario.channel.flips else "loss rate"
    texts = [
        f"{name} {share:g}"
        for name, share in ((rate, change.p), ("command loss", change.command_loss))
        if share is not None
    ]
    if change.output_setpoint:
        texts.append(f"set point: {_listed(plant.outputs, change.output_setpoint)}")
    elif change.setpoint:
        texts.append(f"set point: {_listed(plant.states, change.setpoint)}")
    if change.load:
        texts.append(f"load: {', '.join(f'{value:g}' for value in change.load)}")
    for text in texts:
        yield Event(step=change.step, kind="change", text=text)


def _listed(labels: Sequence[Label], values: tuple[float, ...]) -> str:
    """Return those of the components that are not zero. One number stands for all of them."""
    parts = zip(labels, cycle(values))
    return ", ".join(label.at(f"{value:g}") for label, value in parts if value) or "zero"


def setpoints(scenario: Scenario, steps: Floats) -> Floats | None:
    """Return the wanted state at each of these steps, or None if the scenario never names one.

    For a transfer function it is the wanted output.
    """
    count = len(scenario.plant.states)
    if reference := scenario.controller.reference:
        return np.array(reference)[:, :count].take(steps.astype(np.int64), axis=0, mode="clip")
    changes = sorted((each for each in scenario.changes if each.setpoint), key=lambda c: c.step)
    if not (changes or scenario.controller.setpoint):
        return None
    key = "output_setpoint" if scenario.plant.den else "setpoint"
    held = (getattr(each, key) for each in (scenario.controller, *changes))
    rows = np.array([np.broadcast_to(each or 0.0, count) for each in held], float)
    return rows[np.searchsorted([change.step for change in changes], steps, side="right")]


def write_failures(folder: Path, failures: Sequence[Event]) -> None:
    text = json.dumps([failure.model_dump() for failure in failures], indent=2)
    write_whole(folder / FAILURES_FILE, text + "\n")


def read_failures(folder: Path) -> list[Event]:
    path = folder / FAILURES_FILE
    if not path.exists():
        return []
    try:
        return _EVENTS.validate_json(read_text(path, 2**24))
    except ValidationError:
        raise InputError(f"{path} is damaged. Remove it to do without its marks") from None
