"""The poles of the closed loop, where plant and law are linear and no packet is lost.

The loop's matrix is found by stepping the law itself from each unit state. A measurement that is
late counts as an input that is late, with a controller whose clock is set back by as much.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.choice import build_law
from treeloop.common.laws.law import Law, Reading
from treeloop.common.laws.linearised import LinearisedClass
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis
from treeloop.common.plant.dynamics import Dynamics, actual_model
from treeloop.common.plant.targets import Course, Target
from treeloop.common.scenario.schema import Scenario

_MOST_INPUTS_ON_THEIR_WAY = 1200  # numbers. The poles of so large a loop take seconds to find
_FOR_EVER = 2**30  # steps


def poles_by_design(analysis: PlantAnalysis) -> Floats:
    """Return the sizes of the poles of state feedback on an exact model, which no delay moves."""
    model, filter_gain = analysis.model, analysis.perfect_gains[-1]
    of_the_law = model.A - model.B @ analysis.regulator.gain
    of_the_filter = model.A - model.A @ filter_gain @ model.C
    return np.abs(np.linalg.eigvals([of_the_law, of_the_filter])).ravel()


def poles_are_exact(scenario: Scenario) -> bool:
    """Return whether they may decide a verdict. No trial shows all that a class or device does."""
    plant = scenario.plant
    return not (plant.class_name or plant.external or scenario.controller.class_name)


def loop_poles(
    scenario: Scenario,
    analysis: PlantAnalysis,
    filter_gain: Floats,
    late: tuple[int, int] = (0, 0),
    sign: float = 1.0,
) -> Floats | None:
    """Return the size of each pole, per step and without limits, or None if they are not known.

    Measurements and commands are `late` by so many steps, and the law's inputs have this `sign`.
    A law's class is run, and counts as what it is for small signals. For a plant's class or an
    outside device, the model stands in.
    """
    controller, model = scenario.controller, replace(analysis.model, input_range=None)
    is_on_its_model = actual_model(scenario.plant, analysis.nominal) is analysis.nominal
    law: Law | None
    if controller.class_name:
        law = LinearisedClass.of(model, controller)
    elif is_on_its_model and not controller.uses_measurements:
        return poles_by_design(analysis)
    else:
        law = build_law(scenario, model, analysis.regulator)
    if law is None:
        return None
    loop = _Loop(scenario, analysis, law, filter_gain, late, sign)
    if loop.sizes[-1] > _MOST_INPUTS_ON_THEIR_WAY:
        return None
    with np.errstate(all="ignore"):
        matrix = np.array([loop.to_next_packet(unit) for unit in np.eye(sum(loop.sizes))])
    if not np.isfinite(matrix).all():
        return None
    sizes: Floats = np.abs(np.linalg.eigvals(matrix)) ** (1 / analysis.every)
    return sizes


def final_value(
    scenario: Scenario, ideal: PlantAnalysis, target: Target, load: Floats
) -> Target | None:
    """Return where a linear loop comes to rest on a perfect link, or None if that is not known.

    Without integral action that need not be its target.
    """
    if not poles_are_exact(scenario):
        return None
    law = build_law(scenario, replace(ideal.model, input_range=None), ideal.regulator)
    loop = _Loop(scenario, ideal, law, ideal.perfect_gains[-1], (0, 0), 1.0)
    if loop.sizes[-1] > _MOST_INPUTS_ON_THEIR_WAY:
        return None
    size, plant = sum(loop.sizes), Dynamics.of(scenario.plant, ideal.nominal)
    start = np.pad([*ideal.nominal.x0, *ideal.model.x0], (0, sum(loop.sizes[2:])))
    moves = np.eye(size + 1)  # the last state stays 1, and drives the others
    with np.errstate(all="ignore"):
        moves[:size, :size] = np.array([loop.to_next_packet(unit) for unit in np.eye(size)]).T
        loop.course, loop.load, loop.offset = Course.holding(target), load, plant.offset(load)
        moves[:size, size] = loop.to_next_packet(np.zeros(size))
        at_rest = np.linalg.matrix_power(moves, _FOR_EVER)[:size] @ [*start, 1.0]
        x = loop.to_next_packet(at_rest)[: loop.sizes[0]]
    return Target(x, loop.newest_input) if np.isfinite([*x, *loop.newest_input]).all() else None


class _Loop:
    """Its state has the plant's, the filter's, the law's, and the inputs that are on their way."""

    def __init__(
        self,
        scenario: Scenario,
        analysis: PlantAnalysis,
        law: Law,
        filter_gain: Floats,
        late: tuple[int, int],
        sign: float,
    ) -> None:
        self._model = model = law.model
        self._plant = actual_model(scenario.plant, analysis.nominal)
        self._law = law
        self._filter_gain, self._every, self._sign = filter_gain, analysis.every, sign
        self._holds = scenario.controller.traits.holds
        self._sends_estimate = scenario.code.sends == "estimate"
        self._news_age = late[0]
        self.load = self.newest_input = np.zeros(model.inputs)
        self.offset = np.zeros(model.outputs)  # of the measurements
        self.course = Course.holding(Target(np.zeros(model.plant_states), np.zeros(model.inputs)))
        waiting = (model.input_delay + sum(late)) * model.inputs
        self.sizes = model.plant_states, model.states, len(self._law.saved()) // 2, waiting

    def to_next_packet(self, state: Floats) -> Floats:
        """Return the loop's state at the next step that sends, given that at this one."""
        model, law, age = self._model, self._law, self._news_age
        x, predicted, z, waiting = np.split(state, list(accumulate(self.sizes[:-1])))
        inputs, y = waiting.reshape(-1, model.inputs), self._plant.C @ x + self.offset
        estimate = predicted + self._filter_gain @ (y - model.C @ predicted)
        reading = Reading(0, model.C @ estimate if self._sends_estimate else y, estimate)
        for _ in range(self._every):
            now = estimate
            for step in range(0 if self._holds else age):
                now = model.move(now, inputs[step : step + model.driving_steps].ravel())
            law.restore(np.concatenate([[-1.0], z, z]))
            view = reading.view(model, 1, now, self._holds)
            u = self._sign * law.plan(view, self.course, 0, list(inputs[age:]))
            z, inputs = law.saved()[1 + len(z) :], np.vstack([inputs, u])
            driving, inputs = inputs[: model.driving_steps].ravel(), inputs[1:]
            x = self._plant.move(x, driving + np.tile(self.load, model.driving_steps))
            estimate, self.newest_input = model.move(estimate, driving), np.ravel(u)
        uses_the_filter = self._sends_estimate or not self._holds
        return np.concatenate([x, estimate * uses_the_filter, z, inputs.ravel()])
