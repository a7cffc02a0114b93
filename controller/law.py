"""The control law, and the inputs that it predicts for the steps ahead."""

import numpy as np

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.scenario.plugins import instantiate, returned_vector, users_code


class Law:
    """u = −K x̂, or a user's class, clipped to the plant's input limit."""

    def __init__(self, blueprint: Blueprint) -> None:
        settings, model = blueprint.scenario.controller, blueprint.model
        self._model, self._gain, self._horizon = model, blueprint.gain, settings.horizon
        self._custom = (
            instantiate("controller", settings, ("control",)) if settings.class_name else None
        )
        rows = [-self._gain]
        closed = model.A - model.B @ self._gain
        for _ in range(self._horizon):
            rows.append(rows[-1] @ closed)
        self._linear_plan = np.vstack(rows)

    def plan(self, estimate: Floats, step: int) -> Floats:
        """The input for `step`, then those that follow if no news comes, as one flat array."""
        model = self._model
        if self._custom is None and model.input_limit is None:
            return times(self._linear_plan, estimate)
        inputs = []
        for ahead in range(self._horizon + 1):
            u = self._control(estimate, step + ahead)
            if model.input_limit is not None:
                u = np.clip(u, -model.input_limit, model.input_limit)
            inputs.append(u)
            estimate = model.A.dot(estimate) + model.B.dot(u)
        return np.concatenate(inputs)

    def _control(self, estimate: Floats, step: int) -> Floats:
        if self._custom is None:
            u: Floats = -self._gain.dot(estimate)
            return u
        with users_code("controller"):
            result = self._custom.control(estimate.copy(), step)
            return returned_vector(result, self._model.inputs, "control")
