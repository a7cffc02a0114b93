"""Changes, scheduled or live. Only the observer knows the step, so it keeps them."""

import bisect
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from pydantic import ValidationError

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected
from treeloop.common.limits import MAX_SCHEDULE_ENTRIES, MAX_STEP
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.checks import check_change
from treeloop.common.plant.noise import per_component
from treeloop.common.plant.timetable import first_load
from treeloop.common.protocol.messages import LinkState, Request, Wish
from treeloop.common.scenario.other_forms import live_change_in_our_terms
from treeloop.common.scenario.schema import Change


class Schedule:
    """The changes that are still to come, and the link, set point and load that others left."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._scenario, self._model = blueprint.scenario, blueprint.nominal
        self._planned = deque(sorted(blueprint.scenario.changes, key=lambda change: change.step))
        self._live: deque[Change] = deque()
        self.pauses: set[int] = set()  # the steps at which the clock is to hold
        self._room = MAX_SCHEDULE_ENTRIES - len(self._planned)
        self.link: LinkState | None = None
        self.setpoint: tuple[float, ...] | None = None  # once it differs from the scenario's
        load = first_load(blueprint.scenario.plant)
        self.load = load if load.any() else None

    def request(self, wishes: Sequence[Request | Wish], step: int) -> list[Change]:
        """Schedule all that a user asks for at `step`, or else none of it. Return the changes."""
        if self._room < len(wishes):
            raise Rejected(f"more than {MAX_SCHEDULE_ENTRIES} changes in one run")
        changes = [self._change_for(wish, step) for wish in wishes if wish.action != "pause"]
        self._room -= len(wishes)
        self.add(changes)
        if len(changes) < len(wishes):
            self.pauses.add(step)
        return changes

    def add(self, changes: Sequence[Change]) -> None:
        """Schedule changes that have been checked."""
        for change in changes:
            bisect.insort(self._live, change, key=lambda each: each.step)

    def _change_for(self, wish: Request | Wish, step: int) -> Change:
        if wish.action not in Change.model_fields:
            raise Rejected(f"{wish.action}: can only act at once")
        values: dict[str, Any] = {
            **dict.fromkeys(("outage", "command_outage"), int(wish.value)),
            **dict.fromkeys(("setpoint", "push", "load"), wish.vector),
            "acks": bool(wish.value),
        }
        try:
            change = Change(step=step, **{wish.action: values.get(wish.action, wish.value)})
            change = live_change_in_our_terms(change, self._scenario.plant)
            check_change(self._scenario, self._model, change, "")
        except ValidationError:
            raise Rejected(f"{wish.action}: the value is out of range") from None
        except InputError as error:
            raise Rejected(str(error)) from None
        return change

    def reach(self, step: int) -> Floats | None:
        """Make the changes up to `step`. Return the jump of the state, if it is pushed."""
        push = None
        for queue in (self._planned, self._live):
            while queue and queue[0].step <= step:
                change = queue.popleft()
                self._change_link(change, step)
                self.setpoint = change.setpoint or self.setpoint
                if change.load:
                    self.load = per_component(change.load, self._model.inputs)
                if change.push:
                    push = np.array(change.push) + (0.0 if push is None else push)
        return push

    def _change_link(self, change: Change, step: int) -> None:
        given = change.model_dump(include={"p", "acks", "command_loss"}, exclude_none=True)
        for name in ("outage", "command_outage"):
            if (steps := getattr(change, name)) is not None:
                given[f"{name}_until"] = min(step + steps, MAX_STEP)
        self.link = replace(self.link or LinkState(), **given)
