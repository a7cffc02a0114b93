"""A linear law from the error r − y to the input: `controller.pid` and `controller.system`."""

import copy
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from treeloop.common.arrays import Floats, times
from treeloop.common.errors import InputError
from treeloop.common.laws.law import Law, View
from treeloop.common.plant.model import LinearModel, zero_order_hold
from treeloop.common.plant.targets import Course
from treeloop.common.scenario.schema import (
    ControllerSettings,
    PidSettings,
    PlantSettings,
    SystemSettings,
)


class System(NamedTuple):
    """z⁺ = A z + B e and u = C z + D e."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    integrators: int = 0  # the first so many states each add to one input, and must not wind up
    first_integral: float = 0.0  # of the first state. The others start at zero


def system_of(
    settings: ControllerSettings, model: LinearModel, plant: PlantSettings
) -> System | None:
    """Return the scenario's `pid` or `system` in discrete time, or None if it has neither."""
    if settings.system:
        return _sampled(settings.system, model.inputs, model.outputs, plant.dt)
    if settings.pid is None:
        return None
    pid = _pid(settings.pid, model.inputs, model.outputs, plant.dt)
    if plant.den and np.any(settings.pid.ki):
        return pid._replace(first_integral=_holding_the_start(model))
    return pid


def _holding_the_start(model: LinearModel) -> float:
    """Return the input under which a transfer function has rested at x₀, for a bumpless start."""
    m = model.plant_states
    drift = model.A[:m, :m] @ model.x0[:m] - model.x0[:m]
    return float(model.clipped(np.linalg.lstsq(model.B[:m], -drift)[0].astype(np.float64)).item())


def _pid(pid: PidSettings, inputs: int, outputs: int, dt: float) -> System:
    """Return kp + ki/s + kd·s/(1 + filter_s·s) by backward differences: s = (1 − 1/z)/dt."""
    kp, ki, kd = (
        np.array(gain) if np.size(gain) > 1 else gain[0][0] * np.eye(inputs, outputs)
        for gain in (given or ((0.0,),) for given in (pid.kp, pid.ki, pid.kd))
    )
    kept, slope, each = pid.filter_s / (pid.filter_s + dt), kd / (pid.filter_s + dt), np.eye(inputs)
    return System(
        A=block_diag(each, kept * each),
        B=np.vstack([ki * dt, (kept - 1) * slope]),
        C=np.hstack([each, each]),
        D=kp + ki * dt + slope,
        integrators=inputs,
    )


def _sampled(system: SystemSettings, inputs: int, outputs: int, dt: float) -> System:
    if system.num and system.den:
        from scipy.signal import tf2ss

        with warnings.catch_warnings(action="ignore"):  # of leading zeros
            A, B, C, D = tf2ss(system.num, system.den)
        if not all((np.abs(each) < 1e50).all() for each in (A, B, C, D)):
            raise InputError(
                "controller.system.den: its first entry is too small beside the others"
            )
    else:  # a law without A gets one state, which stays at zero
        A, B = np.array(system.A or [[0.0]]), np.array(system.B or [[0.0] * outputs])
        C, D = np.array(system.C or [[0.0]] * inputs), np.zeros((inputs, outputs))
        D += system.D or 0.0
    if system.continuous and system.sampling == "tustin":
        return _by_tustin(System(A, B, C, D), dt)
    if system.continuous:
        try:
            A, B = zero_order_hold(A, B, dt)
        except InputError:
            raise InputError("controller.system: overflows within one step of plant.dt") from None
    return System(A, B, C, D)


def _by_tustin(system: System, dt: float) -> System:
    """Return a continuous system with s = (2/dt)·(z − 1)/(z + 1)."""
    from scipy.signal import cont2discrete

    try:
        with warnings.catch_warnings(action="ignore"):  # of ill conditioning, which units can cause
            A, B, C, D, _ = cont2discrete(system[:4], dt, "bilinear")
    except ValueError:  # such as a singular matrix
        raise InputError(
            "controller.system: has a pole at s = 2/dt, which Tustin's method cannot sample. Set "
            'sampling = "zoh"'
        ) from None
    return System(A, B, C, D)


def _unravelling(system: System, model: LinearModel) -> Floats:
    """Return the matrix that solves for u where both the plant and the law have a D."""
    loop = np.eye(model.inputs) + system.D @ model.D
    if np.linalg.svd(loop, compute_uv=False).min() < 1e-9:
        raise InputError(
            "plant.D: with the law's own direct gain it makes a loop within one step, which has no "
            "solution. Change either, or give the plant an input_delay"
        )
    return np.linalg.inv(loop).astype(np.float64)


class LinearLaw(Law):
    """r is the output that the target stands for. No holding input is added: that is the law's job.

    An integrator grows only until its input reaches a limit, so it does not wind up.
    """

    has_state = True

    def __init__(self, model: LinearModel, system: System) -> None:
        super().__init__(model, predicts=False)
        self.system = system
        self._C = model.C[:, : model.plant_states]
        solves = model.D.any() and not model.input_delay
        self._unravelling = _unravelling(system, model) if solves else None
        # The state before the last step too, since a restarted controller may repeat that step.
        start = system.first_integral * np.eye(len(system.A))[0]
        self._step, self._before, self._z = -1, start, start

    def control(self, view: View, course: Course, step: int, waiting: Sequence[Floats]) -> Floats:
        model, (A, B, C, D, integrators, _) = self.model, self.system
        z, target = self._before if step == self._step else self._z, course.at(step)
        error = times(self._C, target.x) - view.y
        if model.D.any():  # y lacks D u, where u is the input that acts now
            error = error + model.D.dot(target.u - (waiting[0] if waiting else 0.0))
        wanted = times(C, z) + times(D, error)
        if self._unravelling is not None and not waiting:  # it is the new input that acts now
            wanted = self._unravelling.dot(wanted)
            error = error - model.D.dot(model.clipped(wanted))
        u, growth = model.clipped(wanted), times(B, error)
        if integrators and model.input_range is not None:
            own = growth[:integrators]
            own -= np.minimum(np.maximum(wanted - u, np.minimum(own, 0.0)), np.maximum(own, 0.0))
        self._step, self._before, self._z = step, z, times(A, z) + growth
        return u

    def twin(self) -> Self:
        return copy.copy(self)

    def saved(self) -> Floats:
        return np.concatenate([[self._step], self._before, self._z])

    def restore(self, saved: Floats) -> None:
        self._step, (self._before, self._z) = int(saved[0]), np.split(saved[1:], 2)
