"""The inputs that moved the plant, as far as the controller knows them."""

from collections.abc import Iterable, Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.limits import MAX_UNHEARD_STEPS
from treeloop.common.planning.packets import inputs_by_packet
from treeloop.common.planning.scheme import Scheme


class InputLog:
    """A frame's header says which command each input came from.

    Until a header has come, the newest command is assumed. Nothing is settled on an assumption:
    a packet brings its header, and with it all that its own symbol needs.
    """

    def __init__(
        self,
        scheme: Scheme,
        holds: bool,
        first: int = 0,
        inputs: Iterable[Floats] | None = None,
    ) -> None:
        """Start with `inputs`, which act from step `first` on: by default, the first zeros.

        Without a command the actuator applies zero, unless it `holds` the last input.
        """
        model = scheme.model
        self._model, self._width, self._holds = model, model.inputs, holds
        self._delay = model.input_delay
        self._zero = np.zeros(model.inputs)
        self._horizon, self._lead = scheme.horizon, scheme.command_delay
        inputs = [self._zero] * self._delay if inputs is None else inputs
        self.acting = dict(enumerate(inputs, first))
        """By the step at whose start they act on the plant."""
        self.by_packet = inputs_by_packet(model, scheme.every, self.acting)
        """All that act from each packet to the next."""
        self._by_step = inputs_by_packet(model, 1, self.acting)
        self.oldest = first
        self.known = self._assumed = first + len(self.acting) - self._delay
        """Those that left the actuator before this step are certain."""
        self.last = next(reversed(self.acting.values()), self._zero)
        """The last of those."""
        self._plans: dict[int, Floats] = {}  # the commands that the actuator may have played

    def reported(self, until: int, ages: Sequence[int]) -> list[Floats] | None:
        """Return the inputs from `known` on that a header of step `until` names, or None.

        None means that it refers to commands which this controller did not make, or no longer has.
        """
        count = until - self.known
        if count > len(ages):
            return None
        inputs: list[Floats] = []
        for step, age in enumerate(ages[len(ages) - max(count, 0) :], self.known):
            if age < 0:
                inputs.append((inputs or [self.last])[-1] if self._holds else self._zero)
            elif len(self._plans.get(step - age, ())) > age * self._width:
                inputs.append(self._played(step - age, age))
            else:
                return None
        return inputs

    def take(self, reported: list[Floats], step: int) -> int:
        """Note reported inputs. Return the first step estimated with a wrong one, or `step`."""
        mistaken = step
        for when, u in enumerate(reported, self.known + self._delay):
            if when in self.acting and not np.array_equal(self.acting[when], u):
                mistaken = min(mistaken, when if self._model.handover else when + 1)
            if when >= self.oldest:
                self.acting[when] = u
        self.known, self.last = self.known + len(reported), (reported or [self.last])[-1]
        if self.known < step:
            for when in range(max(self.known, self._assumed), step):
                self.acting[when + self._delay] = self._expected(when)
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
        if not (self._delay or self._lead):
            return [], []
        delayed = [self.acting[step + ahead] for ahead in range(self._delay)]
        return delayed, [self._expected(step + ahead) for ahead in range(self._lead)]

    def remember(self, step: int, plan: Floats, needed_from: int) -> None:
        """Keep this step's command, and drop the inputs that acted before step `needed_from`."""
        self._plans[step] = plan
        while next(iter(self._plans)) < self.known - self._horizon:
            del self._plans[next(iter(self._plans))]
        while self.oldest < needed_from:
            self.acting.pop(self.oldest, None)
            self.oldest += 1

    def certain(self, first: int) -> list[Floats]:
        """Return the confirmed inputs that act from step `first` on."""
        return [self.acting[step] for step in range(first, self.known + self._delay)]

    def _played(self, made: int, age: int) -> Floats:
        return self._plans[made][age * self._width : (age + 1) * self._width]

    def _expected(self, step: int) -> Floats:
        made = next((made for made in reversed(self._plans) if made <= step), None)
        if made is None or step - made > self._horizon:
            return self.last if self._holds else self._zero
        return self._played(made, step - made)
