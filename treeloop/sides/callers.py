"""Who calls a controller that has a session: its own plant after a restart, or a bystander."""

from typing import NamedTuple

from treeloop.common.limits import MAX_STEP

_KEPT = 64
_LONGEST_SILENCE_STEPS = 256  # stands in for a timeout that never comes


class _Caller(NamedTuple):
    first_heard: int  # at this step of ours
    own_step: int  # of the own plant's newest frame, when it last called
    calls: int = 0  # since that frame
    newest_call: int = -1  # by its own step, so that a copy does not count


class Callers:
    """One that called while the own plant was still sending cannot be that plant, restarted.

    It is a *bystander*, such as another rig or a recording, until the own plant has timed out.
    """

    def __init__(self, timeout: int) -> None:
        self._timeout = _LONGEST_SILENCE_STEPS if timeout == MAX_STEP else timeout
        self._callers: dict[int, _Caller] = {}

    def count(self, session: int, call_step: int, step: int, own_step: int) -> int:
        """Note a call. Return how many have come since the own plant's newest frame, or 0."""
        caller = self._callers.pop(session, _Caller(max(step, own_step), own_step))
        if caller.own_step != own_step:
            caller = _Caller(caller.first_heard, own_step)
        is_bystander = own_step > caller.first_heard and step - own_step < self._timeout
        if not is_bystander and call_step > caller.newest_call:
            caller = caller._replace(calls=caller.calls + 1, newest_call=call_step)
        self._callers[session] = caller
        if len(self._callers) > _KEPT:
            del self._callers[next(iter(self._callers))]
        return caller.calls
