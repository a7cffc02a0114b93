"""`StateFeedback` and `LinearLaw`: the input for this step, and those to follow without news."""

from typing import Annotated

import numpy as np

from treeloop.common.arrays import Floats

from ..arithmetic import copy, move, row_times, times
from ..compiling.calls import call_python
from ..compiling.pipeline import part
from ..structs import HUGE, SIDE, WIDE, Matrix, Model, Scratch, Vector


class Law:
    steps: int  # of a plan that are worked out
    copies: int  # of its only input, where the fallback is not to predict
    predicts: bool
    holds: bool
    waiting: int  # inputs that are on their way when it is made
    later: int  # further ones, while commands are later than they need be
    step_by_step: bool  # whether limits or a reference keep the plan from being linear
    lowest: Vector
    highest: Vector
    grid: Vector  # zero where inputs are not rounded
    linear_plan: Annotated[Floats, np.float64, (WIDE, SIDE)]
    across: Annotated[Floats, np.float64, (SIDE, WIDE)]
    # A law on measurements, if its order is not zero
    order: int
    integrators: int
    first_integral: float
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    z: Vector
    # A user's class
    hook: int  # the `id` of a function that writes the plan to `planned`
    aimed_step: int  # the step whose set point it is to know
    planned: Annotated[Floats, np.float64, WIDE]


class Seen:
    """What the law is given, and the newest `Reading` that it comes from."""

    state: Vector
    y: Vector
    read_step: int
    read_y: Vector
    read_mean: Vector


@part
def start_law(model: Model, law: Law, seen: Seen) -> None:
    for i in range(law.order):
        law.z[i] = 0.0
    law.z[0] = law.first_integral
    seen.read_step = -1
    times(model.C, model.x0, model.outputs, model.states, seen.read_y)
    copy(model.x0, seen.read_mean, model.states)


@part
def look(model: Model, law: Law, seen: Seen, estimate: Floats, step: int, scratch: Scratch) -> None:
    """Work out what the law is given, from the estimate and its reading."""
    m, p, apart = model.states, model.outputs, scratch.pull
    copy(estimate, seen.state, m)
    if law.predicts:
        return
    copy(seen.read_y, seen.y, p)
    if law.holds:
        for i in range(p):
            apart[i] = seen.read_y[i] - row_times(model.C, i, seen.read_mean, m)
        for i in range(m):
            seen.state[i] = seen.read_mean[i] + row_times(model.C_inverse, i, apart, p)
    elif step != seen.read_step:
        for i in range(m):
            apart[i] = estimate[i] - seen.read_mean[i]
        for i in range(p):
            seen.y[i] += row_times(model.C, i, apart, m)


@part
def _across(
    model: Model, law: Law, estimate: Floats, acting: Floats, step: int, scratch: Scratch
) -> None:
    """Write to `scratch.y` the state for when the new input acts."""
    m, r, waiting = model.states, model.inputs, law.waiting if law.predicts else 0
    for i in range(m):
        total = row_times(law.across, i, estimate, m) if waiting else estimate[i]
        for ahead in range(waiting):
            for j in range(r):
                total += law.across[i, m + ahead * r + j] * acting[(step + ahead) & model.last, j]
        scratch.y[i] = total
    for when in range(step + waiting, step + waiting + law.later):
        times(model.B, acting[when & model.last], m, r, scratch.push)
        move(model.A, scratch.y, scratch.push, m, scratch.moved)


@part
def _clipped(law: Law, j: int, u: float) -> float:
    return float(min(max(u, law.lowest[j]), law.highest[j]))


@part
def _rounded(law: Law, j: int, u: float) -> float:
    return _clipped(law, j, np.rint(u / law.grid[j]) * law.grid[j]) if law.grid[j] else u


@part
def _on_measurements(
    model: Model, law: Law, y: Floats, target: Floats, out: Floats, scratch: Scratch
) -> float:
    """Write the linear law's input to `out`, and return its size before any limit."""
    p, error, growth, size = model.outputs, scratch.innovation, scratch.push, 0.0
    for i in range(p):
        error[i] = row_times(model.C, i, target, model.states) - y[i]
    times(law.B, error, law.order, p, growth)
    for j in range(model.inputs):
        wanted = row_times(law.C, j, law.z, law.order) + row_times(law.D, j, error, p)
        u, size = _clipped(law, j, wanted), size + abs(wanted)
        if j < law.integrators:
            growth[j] -= min(max(wanted - u, min(growth[j], 0.0)), max(growth[j], 0.0))
        out[j] = _rounded(law, j, u)
    move(law.A, law.z, growth, law.order, scratch.moved)
    return size


@part
def _on_the_state(
    model: Model, law: Law, course: Floats, step: int, out: Floats, scratch: Scratch
) -> float:
    """Write the inputs from the state in `scratch.y` on, and return their size before any limit."""
    m, r, state, apart, u = model.states, model.inputs, scratch.y, scratch.pull, scratch.axis
    last, acts, size = len(course) - 1, step + law.waiting + law.later, 0.0
    for ahead in range(law.steps - law.later):
        target = course[min((acts if law.predicts else step) + ahead, last)]
        for i in range(m):
            apart[i] = state[i] - target[i]
        for j in range(r):
            row = j if law.step_by_step else ahead * r + j
            wanted = (
                row_times(law.linear_plan, row, apart, m) + course[min(acts + ahead, last), m + j]
            )
            u[j], size = _clipped(law, j, wanted), size + abs(wanted)
            out[ahead * r + j] = _rounded(law, j, u[j])
        if law.step_by_step and ahead + 1 < law.steps:
            times(model.B, u, m, r, scratch.push)
            move(model.A, state, scratch.push, m, scratch.moved)
    return size


@part
def _by_class(model: Model, law: Law, step: int, out: Floats) -> float:
    """Write the inputs of a user's class to `out`, and return their size."""
    call_python(law.hook, step)
    size = 0.0
    for i in range((law.steps - law.later) * model.inputs):
        out[i] = law.planned[i]
        size += abs(out[i])
    return size


@part
def plan(
    model: Model,
    law: Law,
    seen: Seen,
    acting: Floats,
    step: int,
    course: Floats,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Write a command's inputs to `out`. Return false if they are so large that it may give up.

    `acting` is a ring with the inputs that are on their way. `course` has x* and then u* for each
    step, and its last row holds from there on.
    """
    if law.hook:
        size = _by_class(model, law, step, out)
    elif law.order:
        size = _on_measurements(
            model, law, seen.y, course[min(step, len(course) - 1)], out, scratch
        )
    else:
        _across(model, law, seen.state, acting, step, scratch)
        size = _on_the_state(model, law, course, step, out, scratch)
    for i in range(model.inputs, law.copies * model.inputs):
        out[i] = out[i - model.inputs]
    for i in range(model.states):
        size += abs(seen.state[i])
    return size < HUGE
