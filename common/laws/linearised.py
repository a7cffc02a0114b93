"""The linear law that a user's class amounts to for small signals, so that its loop has poles.

A new instance is given a small pulse in each of its arguments. Ho and Kalman's method turns the
responses into a state-space system, which must then answer a random signal as the class does.
"""

from typing import Self

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import TreeloopError
from treeloop.common.laws.custom import CustomLaw
from treeloop.common.laws.linear import System
from treeloop.common.plant.model import LinearModel
from treeloop.common.scenario.plugins import UsersCode, instantiate
from treeloop.common.scenario.schema import ControllerSettings
from treeloop.common.streams import PLANNING_SEED

_SMALL = 1e-5  # below any limit in the class
_MOST_STATES = 20
_STEPS = 2 * _MOST_STATES + 1
_ROUNDING = 1e-8  # of the largest response: what is smaller belongs to no state
_TOLERANCE = 1e-4


class LinearisedClass(CustomLaw):
    """It is asked as the class is, but its state can be saved and restored."""

    @classmethod
    def of(cls, model: LinearModel, settings: ControllerSettings) -> Self | None:
        """Return None for a class that is not linear even for small signals, such as a relay."""
        try:
            law = cls(model, settings)
            system = law._identified()
        except TreeloopError:  # it does not take the trial's numbers
            return None
        if system is None:
            return None
        law._instance = _Instance(system)
        return law

    def saved(self) -> Floats:
        state = np.concatenate([self._instance.z, self._last])
        return np.concatenate([[-1.0], state, state])

    def restore(self, saved: Floats) -> None:
        state = np.split(saved[1:], 2)[1]
        self._instance.z, self._last = np.split(state, [len(self._instance.z)])

    def _identified(self) -> System | None:
        width = self.model.outputs if self._method == "update" else self.model.plant_states
        at_rest = self._response(np.zeros((_STEPS, width)))
        pulses = np.eye(width, _STEPS * width).reshape(width, _STEPS, width)
        responses = np.stack([self._response(pulse) - at_rest for pulse in pulses], axis=2)
        if not (np.isfinite(responses).all() and responses.any()):  # as in a dead zone
            return None
        system = _realised(responses)
        signal = np.random.default_rng(PLANNING_SEED).normal(size=(_STEPS, width))
        wanted, instance = self._response(signal) - at_rest, _Instance(system)
        found = np.array([instance.update(each, step) for step, each in enumerate(signal)])
        is_the_same = np.abs(found - wanted).max() <= _TOLERANCE * np.abs(wanted).max()
        return system if is_the_same else None

    def _response(self, signal: Floats) -> Floats:
        """Return a new instance's input at each step of a small signal, scaled back up."""
        instance, inputs = instantiate("controller", self._settings, ()), []
        with UsersCode("controller"):
            for step, each in enumerate(signal):
                result = getattr(instance, self._method)(_SMALL * each, step)
                inputs.append(self._first_input(result) / _SMALL)
        return np.array(inputs)


class _Instance:
    def __init__(self, system: System) -> None:
        self._system, self.z = system, np.zeros(len(system.A))

    def update(self, given: Floats, step: int) -> Floats:
        A, B, C, D = self._system[:4]
        u, self.z = C @ self.z + D @ given, A @ self.z + B @ given
        return u

    control = update

    def plan(self, given: Floats, step: int) -> Floats:
        return self.update(given, step)[None]


def _realised(responses: Floats) -> System:
    """Return the smallest system with this response to pulses, which has a matrix for each step."""
    (_, inputs, width), blocks = responses.shape, range(_MOST_STATES)
    hankel = np.block([[responses[1 + row + column] for column in blocks] for row in blocks])
    shifted = np.block([[responses[2 + row + column] for column in blocks] for row in blocks])
    left, sizes, right = np.linalg.svd(hankel, full_matrices=False)
    kept = sizes > _ROUNDING * np.abs(responses).max()
    left, sizes, right = left[:, kept], sizes[kept], right[kept]
    A = left.T @ shifted @ right.T / sizes
    return System(A, (sizes[:, None] * right)[:, :width], left[:inputs], responses[0])
