"""The control law, and the inputs that it predicts for the steps ahead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from common.arrays import Floats, times
from common.planning.blueprint import Blueprint
from common.plant.kalman import settled_covariance
from common.plant.model import LinearModel
from common.plant.regulator import Target
from common.scenario.plugins import instantiate, returned_vector, users_code

_GRID_BITS = 16


def needs_rounding(blueprint: Blueprint) -> bool:
    """Return whether an input's last bits depend on a library's exp or order of sums."""
    estimator, limited = blueprint.estimator_traits, blueprint.model.input_limit is not None
    # Where steps are lost for good, a covariance and its gain must be worked out during the run.
    varying_gain = not estimator.keeps_set and not blueprint.code_traits.has_memory
    return not estimator.is_linear or varying_gain or limited


def input_grid(blueprint: Blueprint) -> Floats | None:
    """Return a power of two to round each input to, or None. It is 2⁻¹⁶ of the input's error.

    Within a bin the plant runs in open loop, so a difference in the last bit grows until two runs
    part ways. Inputs on a grid have no such bits, and the kernel can repeat them.
    """
    settings, model, K = blueprint.scenario.controller, blueprint.model, blueprint.gain
    if settings.class_name or not (settings.round_inputs and needs_rounding(blueprint)):
        return None
    sent, W = list(blueprint.quantizer.sent), model.process_covariance
    noise = model.quantized_covariance(sent, np.array(blueprint.lattice.bin_width))
    P = settled_covariance(model.A, model.C[sent], W, noise)
    variance = np.maximum(((K @ (W if P is None else P)) * K).sum(axis=1), 1e-200)
    # The margin keeps a deviation that is a power of two on one side of the step.
    grid: Floats = np.exp2(np.floor(np.log2(variance) / 2 + 1e-3) - _GRID_BITS)
    return grid


class Law:
    """u = u* − K (x̂ − x*), or a user's class in the place of −K, clipped to the input limit."""

    def __init__(
        self,
        model: LinearModel,
        gain: Floats,
        custom: Any = None,
        steps: int = 1,
        grid: Floats | None = None,
    ) -> None:
        """Set up a law whose plans have `steps` inputs, each rounded to the `grid`."""
        self._grid = grid
        self._model, self._gain, self._custom, self._steps = model, gain, custom, steps
        rows = [-gain]
        closed = model.A - model.B @ gain
        for _ in range(steps - 1):
            rows.append(rows[-1] @ closed)
        self.linear_plan = np.vstack(rows)
        self._across = {0: np.eye(model.states)}

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Law":
        settings = blueprint.scenario.controller
        custom = instantiate("controller", settings, ("control",)) if settings.class_name else None
        steps = settings.horizon + 1 - blueprint.command_delay
        return cls(blueprint.model, blueprint.gain, custom, steps, input_grid(blueprint))

    def across(self, estimate: Floats, inputs: Sequence[Floats]) -> Floats:
        """Return the estimate for when a new input can act: after these, which are on their way."""
        if not inputs:
            return estimate
        return times(self.across_matrix(len(inputs)), np.concatenate([estimate, *inputs]))

    def across_matrix(self, steps: int) -> Floats:
        """Return [Aᵈ, Aᵈ⁻¹B, …, B] for d = `steps`."""
        if steps not in self._across:
            matrix = self._across[0]
            for _ in range(steps):
                matrix = np.hstack([self._model.A @ matrix, self._model.B])
            self._across[steps] = matrix
        return self._across[steps]

    def plan(self, estimate: Floats, target: Target, step: int) -> Floats:
        """Return the input for `step`, then those that follow if no news comes, in one array."""
        plan, grid, limit = self._plan(estimate, target, step), self._grid, self._model.input_limit
        if grid is None:
            return plan
        rounded: Floats = np.rint(plan.reshape(-1, len(grid)) / grid) * grid
        return (rounded if limit is None else rounded.clip(-limit, limit)).ravel()

    def _plan(self, estimate: Floats, target: Target, step: int) -> Floats:
        model = self._model
        if self._custom is None and model.input_limit is None:
            plan = times(self.linear_plan, estimate - target.x)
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
