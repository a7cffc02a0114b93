"""From a belief to a command's inputs: the law, what it aims at, and what it is given."""

from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, Rejected
from treeloop.common.laws.law import NO_STATE, Reading, View
from treeloop.common.limits import MAX_BACKLOG_STEPS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.kalman import settled_covariance
from treeloop.common.plant.targets import Course, course_of, target_of

_INPUT_GRID_BITS = 16
_VIEW_GRID_BITS = 20  # finer, since a user's gain may be any multiple of ours


def needs_rounding(blueprint: Blueprint) -> bool:
    """Return whether an input's last bits depend on a library's exp or order of sums."""
    estimator, settings = blueprint.estimator_traits, blueprint.scenario.controller
    if len(set(blueprint.command_lateness)) > 1 and not settings.uses_measurements:
        return True  # the kernel predicts across a further lateness in another order
    if blueprint.plain_code:  # floats have no bins in which a difference could grow
        return False
    step_by_step = blueprint.model.input_range is not None or bool(settings.reference)
    # Where steps are lost for good, a covariance and its gain must be worked out during the run.
    varying_gain = not estimator.keeps_set and not blueprint.code_traits.has_memory
    return not estimator.is_linear or varying_gain or step_by_step or estimator.holds


def input_grid(blueprint: Blueprint) -> Floats | None:
    """Return a power of two to round each input to, or None. It is 2⁻¹⁶ of the input's error.

    Within a bin the plant runs in open loop, so a difference in the last bit grows until two runs
    part ways. Inputs on a grid have no such bits, and the kernel can repeat them.
    """
    settings = blueprint.scenario.controller
    if settings.class_name or not needs_rounding(blueprint):
        return None
    return _grid(blueprint.gain, _error_covariance(blueprint), _INPUT_GRID_BITS)


def view_grid(blueprint: Blueprint) -> View | None:
    """Return the same for what a user's class is given. What it returns stays as it is."""
    settings, model = blueprint.scenario.controller, blueprint.model
    if not (settings.class_name and needs_rounding(blueprint)):
        return None
    P = _error_covariance(blueprint)
    return View(*(_grid(each, P, _VIEW_GRID_BITS) for each in (np.eye(model.states), model.C)))


def _error_covariance(blueprint: Blueprint) -> Floats:
    model, sent = blueprint.packet_model, list(blueprint.quantizer.sent)
    noise = model.quantized_covariance(sent, np.array(blueprint.lattice.bin_width))
    P = settled_covariance(model.A, model.C[sent], model.process_covariance, noise)
    return model.process_covariance if P is None else P


def _grid(matrix: Floats, P: Floats, bits: int) -> Floats:
    """Return, for each row of matrix · x, a power of two so many bits below its deviation."""
    variance = np.maximum(((matrix @ P) * matrix).sum(axis=1), 1e-200)
    # The margin keeps a deviation that is a power of two on one side of the step.
    grid: Floats = np.exp2(np.floor(np.log2(variance) / 2 + 1e-3) - bits)
    return grid


class Steering:
    """The scenario's law, as the controller runs it."""

    def __init__(self, blueprint: Blueprint, is_live: bool = True) -> None:
        scenario, settings = blueprint.scenario, blueprint.scenario.controller
        self.law, self._model, self._nominal = blueprint.law(), blueprint.model, blueprint.nominal
        self.fallback = self.law.fallback(settings)
        self.lateness = self.law.assumed_lateness(settings, blueprint.command_lateness)
        self._holds, self._view_grid = blueprint.estimator_traits.holds, view_grid(blueprint)
        self._course = course_of(self._nominal, settings)
        self._setpoint: tuple[float, ...] | None = None
        self._count = settings.horizon + 1 - blueprint.command_delay
        self._step, self._view = -1, View(NO_STATE, NO_STATE)  # when the law last ran, and on what
        always_on_time = blueprint.lockstep and not (scenario.command or scenario.clock.late)
        # No later input would ever act. A live command still has them, as the protocol says,
        # unless that takes a copy of the law at every step.
        if always_on_time and (self.law.has_state or not is_live):
            self._count = 1
        grid = input_grid(blueprint)
        self._grid = None if grid is None else np.tile(grid, self._count)

    def first_reading(self) -> Reading | None:
        """Return what stands for a measurement until one comes, if the law needs any."""
        return None if self.law.predicts else Reading.before_any(self._model)

    def aim(self, setpoint: tuple[float, ...] | None) -> None:
        """Follow the set point in a frame's header. Raises `Rejected` for an impossible one."""
        if setpoint is not None and setpoint != self._setpoint:
            try:
                self._course = Course.holding(target_of(self._nominal, setpoint))
            except InputError as error:
                raise Rejected(str(error)) from None
            self._setpoint = setpoint

    def wanted_state(self, step: int) -> Floats:
        return self._model.padded(self._course.at(step).x)

    def resting_input(self, step: int) -> Floats:
        return self._course.resting_input(self._model, step)

    def view(self, step: int, estimate: Floats, reading: Reading | None) -> View:
        """Return what the law is given at this step."""
        if reading is None:
            return View(estimate, NO_STATE).rounded(self._view_grid)
        return reading.view(self._model, step, estimate, self._holds).rounded(self._view_grid)

    def skip(self, view: View, step: int, waiting: Sequence[Floats]) -> None:
        """Move the law on by a step that gets no command."""
        self._catch_up(view, step, waiting)
        self.law.plan(view, self._course, step, waiting)

    def rest(self, step: int) -> Floats:
        """Return a plan of resting inputs. The law is not run, so its state stays as it is."""
        self._step = step
        return np.tile(self.resting_input(step), self._count)

    def _catch_up(self, view: View, step: int, waiting: Sequence[Floats]) -> None:
        """Run a law with state through the steps whose frames never came, on what it had last."""
        if self.law.has_state and len(self._view.state):
            for missed in range(max(self._step + 1, step - MAX_BACKLOG_STEPS), step):
                self.law.plan(self._view, self._course, missed, waiting)
        self._step, self._view = step, view

    def plan(self, view: View, step: int, waiting: Sequence[Floats]) -> Floats:
        """Return the input to follow the `waiting` ones, and those for if no news comes."""
        self._catch_up(view, step, waiting)
        if self.fallback == "predict":
            plan = self.law.plan(view, self._course, step, waiting, self._count)
        else:
            plan = np.tile(self.law.plan(view, self._course, step, waiting), self._count)
        if (grid := self._grid) is None:
            return plan
        rounded: Floats = np.rint(plan / grid) * grid
        if self._model.input_range is None:
            return rounded
        return self._model.clipped(rounded.reshape(self._count, -1)).ravel()

    def saved(self, reading: Reading | None, last_input: Floats) -> list[Floats]:
        """Return what a checkpoint must hold for the law and the fallback: often nothing."""
        held = last_input if self.fallback == "hold" else NO_STATE
        read = [np.array([float(reading.step)]), reading.y, reading.mean] if reading else []
        return [self.law.saved(), held, *read]

    def restore(self, saved: Sequence[Floats]) -> tuple[Reading | None, Floats]:
        """Go on from what `saved` returned. Return the reading, and the held input if any."""
        state, held, *read = saved
        self.law.restore(state)
        return Reading(int(read[0][0]), *read[1:]) if read else None, held
