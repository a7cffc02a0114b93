"""A user's live change, checked as far as it can be before the observer sees it."""

import secrets
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from msgspec.structs import replace

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_STATES, MAX_STEP
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.checks import check_before_the_end, check_change
from treeloop.common.protocol.messages import Action, Request, Wish
from treeloop.common.scenario.other_forms import live_change_in_our_terms
from treeloop.common.scenario.schema import Change

Value = float | Sequence[float] | Floats
VECTOR_ACTIONS = ("setpoint", "push", "load")


def checked_requests(
    wanted: Sequence[tuple[Action, Value]], loop: Blueprint | None, step: int | None
) -> list[Request]:
    """Return the requests for some changes, which lack only their `run`.

    Those for a named step go as one, so that the step cannot pass between two of them.
    """
    requests = [checked_request("", action, value, loop) for action, value in wanted]
    if step is None or not requests:
        return requests
    more = tuple(Wish(action=r.action, value=r.value, vector=r.vector) for r in requests[1:])
    return [replace(requests[0], step=_step(step, loop), more=more)]


def checked_request(run: str, action: Action, value: Value, loop: Blueprint | None) -> Request:
    """Return the request for a change. Without the `loop`, the observer will say if it fits."""
    try:
        numbers = np.asarray(value, dtype=np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{action}: must be numbers") from None
    request = Request(run=run, id=secrets.token_hex(6), action=action)
    if action in VECTOR_ACTIONS:
        if not (0 < len(numbers) <= MAX_STATES and (np.abs(numbers) <= 1e50).all()):
            each = "input" if action == "load" else "state"
            raise InputError(f"{action}: give a finite number for each {each}")
        request = replace(request, vector=tuple(numbers.tolist()))
    else:
        request = replace(request, value=_single(action, numbers))
    if loop and action in Change.model_fields:
        change = Change(step=0).model_copy(update={action: request.vector or request.value})
        change = live_change_in_our_terms(change, loop.scenario.plant)
        check_change(loop.scenario, loop.nominal, change, "")
    return request


def _step(step: object, loop: Blueprint | None) -> int:
    if not isinstance(step, Integral) or isinstance(step, bool) or not 0 <= int(step) <= MAX_STEP:
        raise InputError(f"step: must be a whole number from 0 on, got {excerpt(step)}")
    if loop:
        check_before_the_end(loop.scenario, int(step))
    return int(step)


def _single(action: Action, numbers: Floats) -> float:
    if len(numbers) != 1:
        raise InputError(f"{action}: give one number")
    value, is_rate = float(numbers[0]), action in ("p", "command_loss")
    if not 0 <= value <= (1 if is_rate else 1e9):
        raise InputError(f"{action}: must be from 0 to {1 if is_rate else '10^9'}, got {value:g}")
    return value
