"""The values of each state, output and input, and their squared distances from the wanted ones.

A continuous plant moves between its samples. Under a constant input, the integral of a squared
signal is a quadratic form in z = (x, u), to which noise within the step adds a constant. An input
that takes over changes only z's part u, and so adds a term for the rest of the step.
"""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from treeloop.common.arrays import Floats, Integers
from treeloop.common.errors import TreeloopError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.dynamics import Dynamics, actual_model
from treeloop.common.plant.integrals import gramian
from treeloop.common.plant.model import LinearModel, step_exponent, white_noise
from treeloop.common.plant.noise import mixing
from treeloop.common.plant.set_point_steps import signal_rows
from treeloop.common.plant.takeovers import moves_by_tick
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import PlantSettings
from treeloop.scoring.signals.acting_inputs import ActingInputs, shares_of_a_step


class _Forms(NamedTuple):
    """For the states and outputs. The tables have an entry for each of the `shares_of_a_step`."""

    whole: Floats  # by signal, the quadratic form for a step
    of_noise: Floats
    moves: Floats | None = None  # what z becomes in that time. None if only the samples count
    rest: Floats | None = None  # the form for the rest of the step, in the columns of u


class Signals:
    """Reads runs' states and inputs as the `plant.signals`, without the sensor's noise and bias."""

    def __init__(self, blueprint: Blueprint, timetable: Timetable, users_classes: bool) -> None:
        plant, self._model, self._timetable = blueprint.scenario.plant, blueprint.nominal, timetable
        self._rows = signal_rows(plant, actual_model(plant, self._model))
        self._outputs = slice(-self._model.outputs - self._model.inputs, -self._model.inputs)
        self._plant, self._shares = plant, shares_of_a_step(blueprint)
        self._users_classes, self._has_own_sensor = users_classes, bool(plant.class_name)
        if plant.class_name and users_classes:
            self._has_own_sensor = Dynamics.of(plant, self._model).has_own_sensor
        # A class, a discrete plant and a path are known only at the samples.
        is_linear = plant.continuous and not (plant.class_name or plant.external)
        between = is_linear and timetable.course(0).is_steady
        keys = plant.model_dump_json(exclude_none=True, exclude={"options"})
        self._forms = _forms(keys, self._model, blueprint.acts_on_arrival, between)

    @np.errstate(all="ignore")
    def values(self, steps: Integers, x: Floats, u: Floats, y: Floats | None = None) -> Floats:
        """Return them by run, signal and step, given the states and the inputs at those samples.

        An outside device may not tell its state, so its outputs count as measured, in `y`.
        """
        D, loads = self._model.D, self._timetable.loads(steps)
        values: Floats = self._rows @ np.concatenate([x, u], axis=2).swapaxes(1, 2)
        if self._has_own_sensor:
            values[:, self._outputs] = (self._by_its_own_sensor(x) + u @ D.T).swapaxes(1, 2)
        if self._plant.external and y is not None:
            values[:, self._outputs.start :] = np.concatenate([y + u @ D.T, u], 2).swapaxes(1, 2)
        if D.any():
            values[:, self._outputs] += D @ loads.T
        return values

    def _by_its_own_sensor(self, x: Floats) -> Floats:
        """Return the outputs by a class's `measure`: NaN if it fails or may not be run."""
        y = np.full((*x.shape[:2], self._model.outputs), np.nan)
        for run in range(len(x)) if self._users_classes else ():
            with suppress(TreeloopError):
                y[run] = list(map(Dynamics.of(self._plant, self._model).outputs, x[run]))
        return y

    @np.errstate(all="ignore")
    def squares(self, steps: Integers, x: Floats, inputs: ActingInputs, values: Floats) -> Floats:
        """Return their squared distances, summed over the steps, with a row for each run."""
        sums = np.hstack([self._of_the_plant(steps, x, inputs), self._of_the_inputs(steps, inputs)])
        if self._has_own_sensor or self._plant.external:
            target = self._timetable.targets(steps.astype(np.float64), delay=0.0)
            wanted = self._model.C @ target.x.T + self._model.D @ target.u.T
            sums[:, self._outputs] = ((values[:, self._outputs] - wanted) ** 2).sum(axis=2)
        return sums

    def _of_the_inputs(self, steps: Integers, inputs: ActingInputs) -> Floats:
        left_at = np.maximum(steps - int(self._model.exact_delay), 0)
        wanted = self._timetable.targets(left_at.astype(np.float64)).u
        squares = (inputs.first - wanted) ** 2
        by_step = squares.reshape(-1, self._model.inputs)
        acting = by_step.copy()
        for turn in inputs.turns:
            square = (turn.u - wanted[turn.steps % len(steps)]) ** 2
            rest = np.reshape(1 - self._shares[turn.at], (-1, 1))
            by_step[turn.steps] += rest * (square - acting[turn.steps])
            acting[turn.steps] = square
        sums: Floats = by_step.reshape(squares.shape).sum(axis=1)
        return sums

    def _of_the_plant(self, steps: Integers, x: Floats, inputs: ActingInputs) -> Floats:
        forms, (runs, count, m), r = self._forms, x.shape, self._model.inputs
        target = self._timetable.targets(steps.astype(np.float64), delay=0.0)
        offset = self._timetable.loads(steps) - target.u
        z: Floats = np.empty((runs, count, forms.whole.shape[1]))
        z[..., :m], z[..., m : m + r] = x - target.x, inputs.first + offset
        if self._plant.actual:
            z[..., m + r :] = np.hstack(target)
        moments = z.swapaxes(1, 2) @ z
        sums: Floats = np.tensordot(moments, forms.whole, ((1, 2), (1, 2))) + count * forms.of_noise
        if forms.moves is None or forms.rest is None:
            return sums
        z, since = z.reshape(runs * count, -1), np.zeros(runs * count, np.int64)
        for rank, (taken, at, u) in enumerate(inputs.turns):
            passed = at - since[taken] if rank else at
            before = np.einsum("...ij,...j->...i", forms.moves[passed], z[taken])
            after = before.copy()
            after[:, m : m + r] = u + offset[taken % count]
            change = (after - before)[:, m : m + r]
            products = (before + after)[:, :, None] * change[:, None, :]
            for signal, rest in enumerate(forms.rest):
                gained = np.einsum("...ij,...ij->...", rest[at], products)
                sums[:, signal] += np.bincount(taken // count, gained, runs)
            z[taken], since[taken] = after, at
        return sums


@lru_cache(maxsize=4)
def _forms(plant_json: str, model: LinearModel, on_arrival: bool, between: bool) -> _Forms:
    """Return the forms in z = (x − x*, u − u*). With `plant.actual`, z has x* and u* after them.

    That is because the set point need not be an equilibrium of the true plant.
    """
    plant = PlantSettings.model_validate_json(plant_json, strict=False)
    m, r = model.states, model.inputs
    rows = signal_rows(plant, actual_model(plant, model))[:-r]
    if plant.actual:
        rows = np.hstack([rows, rows - signal_rows(plant, model)[:-r]])
    squares = rows[:, :, None] * rows[:, None, :]
    if not between:
        return _Forms(squares, np.zeros(len(rows)))
    F = step_exponent(plant)
    if plant.actual:
        F = np.block([[F, F], [np.zeros((m + r, 2 * (m + r)))]])
    whole = gramian(F.T, squares)
    of_noise = _of_noise(plant, model, F[:m, :m], rows[:, :m], whole[:, m : m + r, m : m + r])
    if on_arrival:
        return _Forms(whole, of_noise, *_by_tick(F, squares, slice(m, m + r)))
    share = model.handover.share if model.handover else 0.0
    rest = (1 - share) * gramian((1 - share) * F.T, squares)
    moves = np.array([np.eye(len(F)), expm(share * F)])
    return _Forms(whole, of_noise, moves, np.stack([whole, rest], axis=1)[..., m : m + r])


def _by_tick(F: Floats, squares: Floats, of_u: slice) -> tuple[Floats, Floats]:
    """Return `moves` and `rest` for every tick."""
    moves = moves_by_tick(F)[:-1]
    one_tick = gramian(F.T / len(moves), squares) / len(moves)
    each = np.array([move.T @ (one_tick @ move[:, of_u]) for move in moves])
    return moves, np.ascontiguousarray(each.cumsum(axis=0)[::-1].swapaxes(0, 1))


def _of_noise(
    plant: PlantSettings, model: LinearModel, rate: Floats, rows: Floats, of_inputs: Floats
) -> Floats:
    """Return what the noise within a step adds to each square. Noise per step comes at its end."""
    m = len(rate)
    if plant.process_noise.intensity:
        # The mean of the covariance W(s) is W(1) − ∫ s · W'(s) ds. This system gives both terms.
        twice = np.block([[rate, np.eye(m)], [np.zeros((m, m)), rate]])
        both = gramian(twice, np.pad(white_noise(plant) * plant.dt, (m, 0)))
        added: Floats = ((rows @ (both[m:, m:] - both[:m, m:])) * rows).sum(axis=1)
        return added
    if plant.den:  # its noise is added to the input for the whole step
        size = mixing(plant.process_noise, model.process).item()
        return of_inputs[:, 0, 0] * float(size**2 * model.process.variance[0])
    return np.zeros(len(rows))
