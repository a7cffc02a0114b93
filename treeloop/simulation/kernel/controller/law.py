"""`Law`: the input for this step, and those that follow if no news comes."""

from typing import Annotated

import numpy as np

from common.arrays import Floats

from ..arithmetic import move, part, row_times, times
from ..structs import LAST, SIDE, WIDE, Model, Scratch, Vector


class Law:
    steps: int  # of a plan
    waiting: int  # inputs that are on their way when it is made
    limited: bool
    limit: Vector
    grid: Vector  # zero where inputs are not rounded
    linear_plan: Annotated[Floats, np.float64, (WIDE, SIDE)]
    across: Annotated[Floats, np.float64, (SIDE, WIDE)]


@part
def _across(
    model: Model, law: Law, estimate: Floats, acting: Floats, step: int, out: Floats
) -> None:
    m, r = model.states, model.inputs
    for i in range(m):
        total = row_times(law.across, i, estimate, m) if law.waiting else estimate[i]
        for ahead in range(law.waiting):
            for j in range(r):
                total += law.across[i, m + ahead * r + j] * acting[(step + ahead) & LAST, j]
        out[i] = total


@part
def plan(
    model: Model,
    law: Law,
    estimate: Floats,
    acting: Floats,
    step: int,
    target: Floats,
    out: Floats,
    scratch: Scratch,
) -> bool:
    """Write a command's inputs to `out`. Return false if they are so large that it may give up.

    `acting` is a ring with the inputs that are on their way, and `target` is x* and then u*.
    """
    m, r, state, apart, u = model.states, model.inputs, scratch.y, scratch.pull, scratch.axis
    _across(model, law, estimate, acting, step, state)
    size = 0.0
    for ahead in range(law.steps):
        for i in range(m):
            apart[i] = state[i] - target[i]
            size += abs(estimate[i])
        for j in range(r):
            row = j if law.limited else ahead * r + j
            wanted = row_times(law.linear_plan, row, apart, m) + target[m + j]
            size += abs(wanted)
            u[j] = min(max(wanted, -law.limit[j]), law.limit[j])
            rounded = np.rint(u[j] / law.grid[j]) * law.grid[j] if law.grid[j] else u[j]
            out[ahead * r + j] = min(max(rounded, -law.limit[j]), law.limit[j])
        if law.limited and ahead + 1 < law.steps:
            times(model.B, u, m, r, scratch.push)
            move(model.A, state, scratch.push, m, scratch.moved)
    return size < 1e90
