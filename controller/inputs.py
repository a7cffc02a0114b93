"""The inputs that moved the plant, as far as the controller knows them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.law import Lateness, idle_input
from treeloop.common.limits import MAX_UNHEARD_STEPS
from treeloop.common.planning.packets import inputs_by_packet
from treeloop.common.planning.scheme import Scheme
from treeloop.common.protocol.messages import EXPIRED
from treeloop.common.scenario.schema import Fallback


class Report(NamedTuple):
    """What a header tells of the actuator."""

    inputs: list[Floats]
    idle: Floats  # what it then applies without a command
    resting: Floats  # and after a timeout
    lateness: Lateness


class InputLog:
    """A frame's header says which command each input came from.

    Until a header has come, the newest command is assumed. Nothing is settled on an assumption:
    a packet brings its header, and with it all that its own symbol needs.
    """

    def __init__(
        self,
        scheme: Scheme,
        fallback: Fallback,
        lateness: Lateness,
        first: int = 0,
        inputs: Iterable[Floats] | None = None,
    ) -> None:
        """Start with `inputs`, which act from step `first` on: by default, the resting input."""
        model, resting = scheme.model, np.array(scheme.resting_input)
        self._model, self._width, self._fallback = model, model.inputs, fallback
        self._delay, self._horizon = model.input_delay, scheme.horizon
        self._resting, self._lateness = resting, lateness
        inputs = [resting] * self._delay if inputs is None else inputs
        self.acting = dict(enumerate(inputs, first))
        """By the step at whose start they act on the plant."""
        self.by_packet = inputs_by_packet(model, scheme.every, self.acting)
        """All that act from each packet to the next."""
        self._by_step = inputs_by_packet(model, 1, self.acting)
        self.oldest = first
        self.known = self._assumed = first + len(self.acting) - self._delay
        """Those that left the actuator before this step are certain."""
        self.idle = next(reversed(self.acting.values()), resting) if fallback == "hold" else resting
        """What the actuator applies after those, if it has no command."""
        # The commands that the actuator may have played, each with its resting input.
        self._plans: dict[int, tuple[Floats, Floats]] = {}

    def reported(self, until: int, ages: Sequence[int]) -> Report | None:
        """Return what a header of step `until` says of the steps from `known` on, or None.

        None means that it refers to commands which this controller did not make, or no longer has.
        """
        count = until - self.known
        if count > len(ages):
            return None
        inputs, idle, resting, lateness = list[Floats](), self.idle, self._resting, self._lateness
        for step, age in enumerate(ages[len(ages) - max(count, 0) :], self.known):
            if age == EXPIRED:
                idle = resting
            if age < 0:
                inputs.append(idle)
                continue
            if step - age not in self._plans or not len(u := self._played(step - age, age)):
                return None
            inputs.append(u)
            _, resting = self._plans[step - age]
            idle = idle_input(self._fallback, resting, u, self._model.zero_input)
            lateness = lateness.after(age)
        return Report(inputs, idle, resting, lateness)

    def take(self, report: Report, step: int) -> int:
        """Note reported inputs. Return the first step estimated with a wrong one, or `step`."""
        mistaken = step
        reported, self.idle, self._resting, self._lateness = report
        for when, u in enumerate(reported, self.known + self._delay):
            if when in self.acting and not np.array_equal(self.acting[when], u):
                mistaken = min(mistaken, when if self._model.handover else when + 1)
            if when >= self.oldest:
                self.acting[when] = u
        self.known += len(reported)
        if self.known < step:
            for when in range(max(self.known, self._assumed), step):
                self.acting[when + self._delay] = self._expected(when, 0)
            # So long after, the decoder has started afresh, and needs them no more.
            self.known = max(self.known, step - MAX_UNHEARD_STEPS)
        self._assumed = step
        return mistaken

    def moved_on(self, state: Floats, first: int, step: int) -> Floats:
        """Return the state at `step` by the model, given that at step `first`."""
        for when in range(first, step):
            state = self._model.move(state, self._by_step[when])
        return state

    def on_their_way(self, step: int) -> tuple[list[Floats], list[Floats]]:
        """Return the inputs that act before this step's command: the plant's, then the link's."""
        lead = self._lateness.steps
        if not (self._delay or lead):
            return [], []
        delayed = [self.acting[step + ahead] for ahead in range(self._delay)]
        return delayed, [self._expected(step + ahead, lead) for ahead in range(lead)]

    def remember(self, step: int, plan: Floats, resting: Floats, needed_from: int) -> None:
        """Keep this step's command, and drop the inputs that acted before step `needed_from`."""
        self._plans[step] = plan, resting
        while next(iter(self._plans)) < self.known - self._horizon:
            del self._plans[next(iter(self._plans))]
        while self.oldest < needed_from:
            self.acting.pop(self.oldest, None)
            self.oldest += 1

    def certain(self, first: int) -> list[Floats]:
        """Return the confirmed inputs that act from step `first` on."""
        return [self.acting[step] for step in range(first, self.known + self._delay)]

    def _played(self, made: int, age: int) -> Floats:
        return self._plans[made][0][age * self._width : (age + 1) * self._width]

    def _expected(self, step: int, lead: int) -> Floats:
        """Return a step's input if every command comes, and is `lead` steps late."""
        made = step - lead
        if made not in self._plans:
            made = next((each for each in reversed(self._plans) if each < made), -1)
        if made < 0 or step - made > self._horizon:
            return self.idle
        return self._played(made, step - made)
