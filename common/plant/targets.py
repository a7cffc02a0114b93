"""Where the loop should be: a set point, or a reference that has a state for each step."""

from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.noise import per_component
from treeloop.common.scenario.equilibrium import TOLERANCE
from treeloop.common.scenario.schema import ControllerSettings
from treeloop.common.scenario.shapes import check_count


class Target(NamedTuple):
    """A wanted state, and the input that holds it or leads on to the next."""

    x: Floats
    u: Floats


class Course(NamedTuple):
    """A target for each step, as rows. The last holds from there on, so a set point is one row."""

    x: Floats
    u: Floats
    holding_u: Floats  # the input that would keep each state where it is

    @classmethod
    def holding(cls, target: Target) -> "Course":
        return cls(target.x[None], target.u[None], target.u[None])

    @property
    def is_steady(self) -> bool:
        return len(self.x) == 1

    @property
    def is_zero(self) -> bool:
        """Whether it holds the origin, which takes no input."""
        return len(self.x) == 1 and not any(self.x.tolist()[0])

    def at(self, step: int, delay: int = 0) -> Target:
        """Return the state for this step, and the input that should act `delay` steps later."""
        last = len(self.x) - 1
        return Target(self.x[min(step, last)], self.u[min(step + delay, last)])

    def resting_input(self, model: LinearModel, step: int = 0) -> Floats:
        """Return the input for want of a command: the one that holds this step's target."""
        return model.clipped(self.holding_u[min(step, len(self.x) - 1)])

    def at_handovers(self, model: LinearModel) -> "Course":
        """Return the course with each row taken earlier: when that step's input takes over.

        Held inputs cut the corners of a curve, so a first try misses the samples a little. The
        second aims beside them by as much.
        """
        assert model.handover is not None
        share, before, after = model.handover

        def at_handovers_of(course: Course) -> Course:
            within = course._within_steps(model, share, before)
            return through(np.vstack([course.x[:1], within, course.x[-1:]]), model)

        missed = self.x - at_handovers_of(self)._within_steps(model, 1 - share, after)
        missed[0] = 0  # no input comes before the first sample
        return at_handovers_of(through(self.x + missed, model))

    def _within_steps(self, model: LinearModel, share: float, part: Floats) -> Floats:
        """Return the state a `share` of a step after each row but the last. `part` is its Ψ."""
        m, x = model.plant_states, self.x[:-1]
        change = x @ model.A[:m, :m].T + self.u[:-1] @ model.B[:m].T - x
        unreached = self.x[1:] - x - change  # by any input. It is spread evenly over the step.
        within: Floats = x + change @ part.T + share * unreached
        return within


def course_of(model: LinearModel, settings: ControllerSettings) -> Course:
    """Return the scenario's reference, or its first set point."""
    if settings.reference is None:
        return Course.holding(target_of(model, settings.setpoint, "controller.setpoint"))
    return through(np.array(settings.reference), model)


def through(x: Floats, model: LinearModel) -> Course:
    """Return these states, each with the input within its limits that comes closest to the next."""
    m = model.plant_states

    def leading_to(following: Floats) -> Floats:
        missing = following - x @ model.A[:m, :m].T
        return model.clipped(np.linalg.lstsq(model.B[:m], missing.T)[0].astype(np.float64).T)

    return Course(x, leading_to(np.vstack([x[1:], x[-1:]])), leading_to(x))


def target_of(
    model: LinearModel, setpoint: tuple[float, ...] | None, key: str = "setpoint"
) -> Target:
    """Return the set point with the input that holds it. Raises `InputError` if none does."""
    check_count(key, setpoint, model.states, "state")
    x = per_component(setpoint or (0.0,), model.states)
    if not x.any():
        return Target(x, np.zeros(model.inputs))
    # Each row is judged against its own terms, which a short step or small units make small.
    change = model.A - np.eye(model.states)
    drift, reach = change @ x, np.abs(model.B).max(axis=0) + 1e-300
    rounding = 1e-7 * (np.abs(model.A).max(axis=1) + 1) * np.abs(x).max()
    terms = np.abs(change) @ np.abs(x) + rounding
    u = np.linalg.lstsq(model.B / reach, -drift)[0] / reach
    left = drift + model.B @ u
    excess = np.abs(left) / (terms + np.abs(model.B) @ np.abs(u))
    if excess.max() > TOLERANCE:
        state = int(excess.argmax())
        raise InputError(
            f"{key}: is no equilibrium: under the input that comes closest, state {state + 1} "
            f"still moves by {left[state]:.3g} a step. It needs x = A x + B u for some u"
        )
    if not np.allclose(model.clipped(u), u, rtol=1e-6, atol=0):
        raise InputError(
            f"{key}: holding it takes u = {[float(f'{each:.4g}') for each in u]}, "
            "which is beyond plant.input_limit or plant.input_range"
        )
    return Target(x, model.clipped(u))
