"""The control law, and the inputs that it predicts for the steps ahead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.plant.model import LinearModel
from common.plant.regulator import Target
from common.scenario.plugins import instantiate, returned_vector, users_code


class Law:
    """u = u* − K (x̂ − x*), or a user's class in the place of −K, clipped to the input limit."""

    def __init__(
        self, model: LinearModel, gain: Floats, custom: Any = None, steps: int = 1
    ) -> None:
        """A plan has `steps` inputs."""
        self._model, self._gain, self._custom, self._steps = model, gain, custom, steps
        rows = [-gain]
        closed = model.A - model.B @ gain
        for _ in range(steps - 1):
            rows.append(rows[-1] @ closed)
        self._linear_plan = np.vstack(rows)
        self._across = {0: np.eye(model.states)}

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Law":
        settings = blueprint.scenario.controller
        custom = instantiate("controller", settings, ("control",)) if settings.class_name else None
        return cls(
            blueprint.model, blueprint.gain, custom, settings.horizon + 1 - blueprint.command_delay
        )

    def across(self, estimate: Floats, inputs: Sequence[Floats]) -> Floats:
        """The estimate for when a new input can act: after these, which are on their way."""
        if not inputs:
            return estimate
        return times(self.across_matrix(len(inputs)), np.concatenate([estimate, *inputs]))

    def across_matrix(self, steps: int) -> Floats:
        """[Aᵈ, Aᵈ⁻¹B, …, B]."""
        if steps not in self._across:
            matrix = self._across[0]
            for _ in range(steps):
                matrix = np.hstack([self._model.A @ matrix, self._model.B])
            self._across[steps] = matrix
        return self._across[steps]

    def plan(self, estimate: Floats, target: Target, step: int) -> Floats:
        """The input for `step`, then those that follow if no news comes, as one flat array."""
        model = self._model
        if self._custom is None and model.input_limit is None:
            plan = times(self._linear_plan, estimate - target.x)
            return plan + np.tile(target.u, self._steps) if target.u.any() else plan
        inputs = []
        for ahead in range(self._steps):
            inputs.append(self.control(estimate, target, step + ahead))
            estimate = model.A.dot(estimate) + model.B.dot(inputs[-1])
        return np.concatenate(inputs)

    def control(self, estimate: Floats, target: Target, step: int) -> Floats:
        limit = self._model.input_limit
        if self._custom is None:
            u: Floats = target.u - self._gain.dot(estimate - target.x)
        else:
            with users_code("controller"):
                result = self._custom.control(estimate - target.x, step)
                u = target.u + returned_vector(result, self._model.inputs, "control")
        return u if limit is None else np.minimum(np.maximum(u, -limit), limit)
