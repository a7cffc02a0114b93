"""Inputs that take over when their commands arrive, at any time within a step.

Such times count in *ticks* from the first sample. If inputs u₀, u₁, … take over at 0 = τ₀ ≤ τ₁ ≤ …
within a step, and B(s) = ∫₀ˢ e^(A_c r) dr · B_c, then

    x⁺ = A x + Σⱼ (B(dt − τⱼ) − B(dt − τⱼ₊₁)) uⱼ

with dt as the last τ. The plant gets the step's mean input, and `order_table` adds the difference.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from treeloop.common.arrays import Floats, times
from treeloop.common.limits import TICKS
from treeloop.common.plant.model import step_exponent
from treeloop.common.scenario.schema import PlantSettings


class Takeover(NamedTuple):
    tick: int
    u: Floats


class Takeovers:
    """One loop's inputs, from the making of their commands until they reach the plant."""

    def __init__(self, plant: PlantSettings, usual_tick: int, resting: Floats) -> None:
        """In a step in which no command arrives, the fallback takes over at the `usual_tick`."""
        self._usual_tick, self._dead_ticks = usual_tick, dead_ticks(plant)
        self._on_the_link: deque[Takeover] = deque()
        self._in_dead_time: deque[Takeover] = deque()
        self._acting = resting

    def step(
        self, step: int, arrives: int | None, commanded: Floats, applied: Floats
    ) -> list[Takeover]:
        """Return the inputs that move the plant in this step, by its own ticks. The first has 0.

        This step's command has the input `commanded`, and `arrives` so many ticks after the step's
        sample, or never. `applied` is the input with which the actuator ends the step.
        """
        start, link, delayed = step * TICKS, self._on_the_link, self._in_dead_time
        if arrives is not None:
            while link and link[-1].tick >= start + arrives:
                link.pop()  # it is overtaken, and so will be ignored
            link.append(Takeover(start + arrives, commanded))
        arrived = _taken_before(start + TICKS, link)
        last_tick = arrived.pop().tick if arrived else start + self._usual_tick
        for tick, u in (*arrived, (last_tick, applied)):
            delayed.append(Takeover(tick + self._dead_ticks, u))
        later = _taken_before(start + TICKS, delayed)
        inputs = [Takeover(0, self._acting), *(Takeover(max(0, t - start), u) for t, u in later)]
        self._acting = inputs[-1].u
        return inputs


def _taken_before(end: int, queue: deque[Takeover]) -> list[Takeover]:
    taken = []
    while queue and queue[0].tick < end:
        taken.append(queue.popleft())
    return taken


def dead_ticks(plant: PlantSettings) -> int:
    return round(plant.input_delay * TICKS)


def moves_by_tick(exponent: Floats) -> Floats:
    """Return e^(exponent · k/TICKS) for k = 0, 1, …, TICKS."""
    one_tick, moves = expm(exponent / TICKS), [np.eye(len(exponent))]
    for _ in range(TICKS):
        moves.append(one_tick @ moves[-1])
    return np.array(moves)


def order_table(plant: PlantSettings) -> Floats:
    """Return B(s) − B(dt) · s/dt of the true plant, with a matrix for each s in ticks."""
    m = len(plant.A)
    B = moves_by_tick(step_exponent(plant))[:, :m, m:]
    return np.ascontiguousarray(B - B[-1] * np.linspace(0, 1, TICKS + 1)[:, None, None])


def mean_and_push(inputs: list[Takeover], table: Floats) -> tuple[Floats, Floats]:
    """Return a step's mean input, and what the order of its inputs adds to the next state."""
    mean, push = np.zeros(table.shape[2]), np.zeros(table.shape[1])
    for (since, u), (until, _) in pairwise([*inputs, Takeover(TICKS, mean)]):
        mean = mean + u * ((until - since) / TICKS)
        push = push + times(table[TICKS - since] - table[TICKS - until], u)
    return mean, push
