"""Changes to the link, scheduled or live. Only the observer knows the step, so it keeps them."""

from collections import deque

from common.errors import Rejected
from common.limits import MAX_SCHEDULE_ENTRIES, MAX_STEP
from common.planning.blueprint import Blueprint, adjustable
from common.protocol.messages import LinkState, Request
from common.scenario.schema import Change


class Schedule:
    def __init__(self, blueprint: Blueprint) -> None:
        self._adjustable = adjustable(blueprint.scenario)
        self._planned = deque(sorted(blueprint.scenario.changes, key=lambda change: change.step))
        self._live: deque[Change] = deque()
        self._room = MAX_SCHEDULE_ENTRIES - len(self._planned)
        self.link: LinkState | None = None

    def request(self, request: Request, step: int) -> Change:
        """Turn a user's request into a change at `step`."""
        if not self._room:
            raise Rejected(f"more than {MAX_SCHEDULE_ENTRIES} changes in one run")
        if request.action == "p":
            if request.value > 1 or not self._adjustable:
                raise Rejected("a loss rate that this channel cannot take")
            change = Change(step=step, p=request.value)
        elif request.action == "outage":
            change = Change(step=step, outage=int(request.value))
        else:
            change = Change(step=step, acks=bool(request.value))
        self._room -= 1
        self._live.append(change)
        return change

    def at(self, step: int) -> LinkState | None:
        for queue in (self._planned, self._live):
            while queue and queue[0].step <= step:
                change, link = queue.popleft(), self.link or LinkState()
                until = link.outage_until if change.outage is None else step + change.outage
                self.link = LinkState(
                    p=link.p if change.p is None else change.p,
                    outage_until=min(until, MAX_STEP),
                    acks=link.acks if change.acks is None else change.acks,
                )
        return self.link
