"""The law u = u* − K (x̂ − x*), clipped to the input's limits."""

from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.laws.law import Law, View
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.targets import Course
from treeloop.common.products import LinearMap


class StateFeedback(Law):
    """It keeps no state. Integral action lies in the filter's disturbance states, and in K."""

    def __init__(self, model: LinearModel, gain: Floats, predicts: bool = True) -> None:
        super().__init__(model, predicts)
        self._gain = gain
        self._is_linear = predicts and model.input_range is None
        self._plans: dict[int, LinearMap] = {}  # by their number of inputs

    def control(self, view: View, course: Course, step: int, waiting: Sequence[Floats]) -> Floats:
        x, u = course.at(step, len(waiting))
        return self.model.clipped(u - self._gain.dot(view.state - self.model.padded(x)))

    def plan(
        self, view: View, course: Course, step: int, waiting: Sequence[Floats], count: int = 1
    ) -> Floats:
        """Return the same as any law, by a single product where the plan is linear."""
        if not (self._is_linear and course.is_steady):
            return super().plan(view, course, step, waiting, count)
        if count not in self._plans:
            self._plans[count] = LinearMap(self.linear_plan(count))
        state = self.across(view.state, waiting) if waiting else view.state
        if course.is_zero:
            return self._plans[count](state)
        plan = self._plans[count](state - self.model.padded(course.x[0]))
        return plan + np.tile(course.u[0], count) if course.u.any() else plan

    def linear_plan(self, count: int) -> Floats:
        """Return the matrix that gives `count` inputs: −K, −K (A − BK), and so on."""
        rows, closed = [-self._gain], self.model.A - self.model.B @ self._gain
        for _ in range(count - 1):
            rows.append(rows[-1] @ closed)
        return np.vstack(rows)
