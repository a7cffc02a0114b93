"""The inputs of some runs as they reach the plant: after the dead time, and within each step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats, Integers, steps_since
from treeloop.common.limits import TICKS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.model import LinearModel

HANDOVER = 1  # the place of a fixed wait among the `shares_of_a_step`


def shares_of_a_step(blueprint: Blueprint) -> Floats:
    """Return the times within a step at which an input can take over. The first is 0."""
    if blueprint.acts_on_arrival:
        return np.arange(TICKS) / TICKS
    handover = blueprint.nominal.handover
    return np.array([0.0, handover.share] if handover else [0.0])


class Turn(NamedTuple):
    """Inputs that each take over within another step. Steps count on through all the runs."""

    steps: Integers
    at: Integers | int  # places among the `shares_of_a_step`
    u: Floats


class ActingInputs(NamedTuple):
    first: Floats  # by run and step: what acts just after the sample
    turns: list[Turn]  # the first takeover of each step, then the second of those with two, …

    @classmethod
    def after_a_wait(cls, model: LinearModel, u: Floats) -> "ActingInputs":
        """`u` has, by run, the inputs that are on their way at the first step and then the rest."""
        steps = u.shape[1] - model.input_delay
        if model.handover is None:
            return cls(u[:, :steps], [])
        following = u[:, 1 : steps + 1].reshape(-1, model.inputs)
        return cls(u[:, :steps], [Turn(np.arange(len(following)), HANDOVER, following)])

    @classmethod
    def on_arrival(cls, first: Floats, takeovers: Turn) -> "ActingInputs":
        """The `takeovers` are in the order of time, and may share steps."""
        return cls(first, list(_one_for_each_step(takeovers)))

    def part(self, begin: int, end: int) -> "ActingInputs":
        """Return the same for only these steps of each run."""
        count, turns = self.first.shape[1], []
        if end - begin == count:
            return self
        for steps, at, u in self.turns:
            run, step = np.divmod(steps, count)
            kept = (begin <= step) & (step < end)
            renumbered = run * (end - begin) + step - begin
            turns.append(Turn(renumbered[kept], at if isinstance(at, int) else at[kept], u[kept]))
        return ActingInputs(self.first[:, begin:end], turns)


def _one_for_each_step(takeovers: Turn) -> Iterator[Turn]:
    steps, at, u = takeovers
    rank = steps_since(np.diff(steps, prepend=-1) > 0)
    for turn in range(rank.max(initial=-1) + 1):
        chosen = np.flatnonzero(rank == turn)
        yield Turn(steps[chosen], np.take(at, chosen), u[chosen])


class InputHistory:
    """Makes `ActingInputs` of one run's rows, a block at a time."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._model, self._takeovers = blueprint.nominal, blueprint.takeovers()
        self._on_their_way = np.tile(blueprint.scheme.resting_input, (self._model.input_delay, 1))

    def add(self, rows: dict[str, Floats]) -> ActingInputs:
        if self._takeovers is None:
            u = np.vstack([self._on_their_way, rows["u"]])
            self._on_their_way = u[len(rows["u"]) :]
            return ActingInputs.after_a_wait(self._model, u[None])
        steps = rows["step"].astype(np.int64).tolist()
        by_step = list(map(self._takeovers.step, steps, ticks_of(rows), rows["command"], rows["u"]))
        counts = [len(inputs) - 1 for inputs in by_step]
        later = [each for inputs in by_step for each in inputs[1:]]
        takeovers = Turn(
            np.repeat(np.arange(len(steps)), counts),
            np.array([each.tick for each in later], np.int64),
            np.array([each.u for each in later]),
        )
        return ActingInputs.on_arrival(np.array([[inputs[0].u for inputs in by_step]]), takeovers)


def ticks_of(rows: dict[str, Floats]) -> list[int | None]:
    """Return the ticks from each step's sample until its command arrives, where that counts."""
    arrives = rows["arrives"] if "arrives" in rows else np.nan * rows["step"]
    return [round(each * TICKS) if each >= 0 else None for each in arrives.tolist()]
