"""Which input the plant gets, and the record of that for the controller."""

import heapq
from collections import deque
from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

from treeloop.common import limits
from treeloop.common.errors import Rejected
from treeloop.common.laws.law import idle_input
from treeloop.common.planning.scheme import Scheme
from treeloop.common.protocol.messages import EXPIRED, NO_COMMAND, Command
from treeloop.common.scenario.schema import Fallback

Input = tuple[float, ...]
_LONGEST_TRANSIT_STEPS = 4 * limits.MAX_DELAY_STEPS


class Plan(NamedTuple):
    """What a command asks for."""

    inputs: Input  # from its own step on, in one flat tuple
    resting: Input
    measured: int  # the step of the newest measurement that it rests on


class Actuator:
    """Applies the newest command that reaches as far as this step, or else the resting input.

    If the commands ask for another *fallback* than "predict", each is applied once, when it comes.
    At every other step the input is then held, or zero.

    Whatever the commands say, the resting input acts once their measurement is `timeout` steps old.

    An input's *age* says how many steps earlier its command was made: 0 is on time.
    """

    def __init__(self, scheme: Scheme, forced_ages: Iterable[tuple[int, int]]) -> None:
        self._width, self._delay = scheme.model.inputs, scheme.model.input_delay
        self._hands_over = scheme.model.handover is not None
        self._horizon, self._timeout = scheme.horizon, scheme.timeout
        self._has_link = scheme.has_command_link
        self._forced_ages = dict(forced_ages)
        self._plans: dict[int, Plan] = {}
        self._in_transit: list[tuple[int, int, Command]] = []  # a heap, by when they are due
        self.answered = self._newest = self._played = -1
        self._last_taken: Command | None = None
        self._fallback: Fallback = "predict"
        reported = limits.MAX_UNHEARD_STEPS if scheme.loses_headers else limits.MAX_REPORTED_INPUTS
        self._ages: deque[int] = deque(maxlen=reported)
        self._zero = tuple(scheme.model.zero_input.tolist())
        self._first_resting = scheme.resting_input
        self._resting = self._first_resting  # that of the last command that acted
        self._expires = scheme.timeout  # the step from which the last one played acts no more
        self.timed_out = False  # whether the last input was the resting one for that reason
        self._idle = self._resting  # what acts without a command
        self._inputs: deque[Input] = deque([self._resting] * self._delay, limits.MAX_BACKLOG_STEPS)
        self.confirmed = 0  # the controller knows the inputs before this step

    def has(self, step: int) -> bool:
        """Return whether this step's command has been made, whatever the link then does to it."""
        return step == self.answered

    def missed(self, step: int, age: int) -> bool:
        """Return whether the host, and not the emulated link, kept this step's command away."""
        if self._has_link:
            return not self.has(step) or step in self._forced_ages
        return age != 0

    def take(self, command: Command, step: int) -> None:
        """Check a command, and hold it until the step at which the link delivers it."""
        if command.step > step:
            raise Rejected(f"a command for step {command.step}, which is not sent yet")
        if command.step <= self.answered:
            raise Rejected(f"the command for step {command.step} again")
        if (command.due is not None) != self._has_link:
            raise Rejected("a command that took the wrong way")
        dues = (command.step,) if command.due is None else command.due
        if dues and (len(command.inputs) % self._width or not command.inputs):
            raise Rejected("a command of the wrong size")
        if command.resting is not None and len(command.resting) != self._width:
            raise Rejected("a resting input of the wrong size")
        too_late = dues and max(dues) > command.step + _LONGEST_TRANSIT_STEPS
        if too_late or max(command.known or 0, command.measured or 0) > command.step:
            raise Rejected("a command from the future")
        self.answered, self._last_taken = command.step, command
        for due in dues:
            heapq.heappush(self._in_transit, (due, command.step, command))

    def arrival(self, step: int, row: int) -> tuple[int | None, Input]:
        """Return the ticks from this step's sample until its command arrives, and that `row` of it.

        They are None if it is lost, or too late to be played.
        """
        command = self._last_taken
        if command is None or command.step != step or command.tick is None or command.due == ():
            return None, self._zero
        late = command.due[0] - step if command.due else 0
        u = command.inputs[row * self._width : (row + 1) * self._width]
        if not (u and 0 <= late <= self._horizon):
            return None, self._zero
        return late * limits.TICKS + command.tick, u

    def deliver(self, step: int) -> list[Command]:
        """Take in and return the commands that arrive by `step`, unless a newer one came first."""
        delivered = []
        while self._in_transit and self._in_transit[0][0] <= step:
            _, made, command = heapq.heappop(self._in_transit)
            if made > self._newest:
                known = made if command.known is None else command.known
                measured = made if command.measured is None else command.measured
                plan = Plan(command.inputs, command.resting or self._first_resting, measured)
                self.follow(made, plan, known, command.fallback, step)
                delivered.append(command)
        return delivered

    def follow(self, made: int, plan: Plan, known: int, fallback: Fallback, step: int) -> None:
        """From `step` on, play the command of step `made`. It knew the inputs before `known`."""
        self._newest, self._fallback = made, fallback
        self.confirmed = max(self.confirmed, known)
        if step - made <= self._horizon:
            self._plans[made] = plan

    def input_for(self, step: int) -> tuple[Input, int, int]:
        """Return the input that this step would get as things stand, its age, and its expiry."""
        is_used_up = self._fallback != "predict" and self._played == self._newest
        age = self._forced_ages.get(step, NO_COMMAND if is_used_up else step - self._newest)
        plan = self._plans.get(step - age) if 0 <= age <= self._horizon else None
        if plan and (u := plan.inputs[age * self._width : (age + 1) * self._width]):
            expires = plan.measured + self._timeout
        else:
            u, age, expires = self._idle, NO_COMMAND, self._expires
        if step >= expires:
            u = self._resting
        return u, age, expires

    def apply(self, step: int) -> tuple[Input, int]:
        """Return this step's input and the age of the command that was due, and record both."""
        u, age, self._expires = self.input_for(step)
        self.timed_out, reported = step >= self._expires, age
        if age != NO_COMMAND:
            self._played = step - age
        if self.timed_out:
            reported = NO_COMMAND if u == self._idle else EXPIRED
            self._idle = u
        elif age != NO_COMMAND:
            self._resting = self._plans[self._played].resting
            self._idle = idle_input(self._fallback, self._resting, u, self._zero)
        self._plans.pop(step - self._horizon, None)
        self._ages.append(reported)
        self._inputs.append(u)
        return u, age

    @property
    def idle(self) -> Input:
        """What acts without a command."""
        return self._idle

    @property
    def acting(self) -> Input:
        """The input at the start of the step just applied. With a delay, it is an earlier one."""
        if len(self._inputs) <= self._delay:
            return self._first_resting
        return self._inputs[-1 - self._delay]

    def driving(self, steps: int) -> Input:
        """Return the inputs that moved the plant in the last so many steps, in one flat tuple.

        With a handover, the one that took over within the last step comes too.
        """
        if steps == 1 and not self._hands_over:
            return self.acting
        newest = self._delay - self._hands_over
        inputs = list(islice(reversed(self._inputs), newest, self._delay + steps))
        return tuple(chain.from_iterable(reversed(inputs)))

    def report(self, step: int) -> tuple[int, ...]:
        """Return the ages of the inputs before `step` that the controller may not know yet."""
        return tuple(islice(reversed(self._ages), step - self.confirmed))[::-1]

    def restart(self, step: int) -> None:
        """Forget the commands of the last controller, of which a new one knows nothing."""
        self._plans.clear()
        self._in_transit.clear()
        self._resting = self._first_resting
        if self._fallback != "hold":
            self._idle = self._resting
        self.answered, self._newest, self.confirmed = step - 1, step - 1, step

    def last_inputs(self, count: int) -> Input | None:
        """Return the last `count` inputs in one flat tuple, or None if they are forgotten."""
        if count > len(self._inputs):
            return None
        return tuple(chain.from_iterable(reversed(list(islice(reversed(self._inputs), count)))))
