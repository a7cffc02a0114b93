"""What a user's own class must offer. It is built with the section's `options` as keywords."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Plant(Protocol):
    """What a `plant.class` must offer. The scenario's noise is added to what it returns.

    It may also have `measure(x)`, which replaces C x. Steps in which it differs from the model by
    more than the noise bounds void the guarantees. If it saturates, set `plant.input_limit` too.

    >>> import numpy as np
    >>> class Pendulum:
    ...     def advance(self, x, u):
    ...         return [x[0] + 0.05 * x[1], x[1] + 0.05 * (9.81 * np.sin(x[0]) + u[0])]
    >>> Pendulum().advance(np.array([0.0, 1.0]), np.zeros(1))[0].item()
    0.05
    """

    def advance(self, x: NDArray[np.float64], u: NDArray[np.float64]) -> ArrayLike:
        """Return the state one step after `x`, under the input `u`."""


class Channel(Protocol):
    """What a `channel.class` must offer. It may flip bits only if `channel.kind` is "bsc".

    That kind chooses the decoder, and `channel.p` should be the mean rate of damage.

    >>> import numpy as np
    >>> class EveryTenthStepIsLost:
    ...     def transmit(self, step, bits, rng):
    ...         return np.full_like(bits, -1) if step % 10 == 9 else bits
    >>> EveryTenthStepIsLost().transmit(9, np.array([0, 1]), np.random.default_rng(0)).tolist()
    [-1, -1]
    """

    def transmit(self, step: int, bits: NDArray[np.int8], rng: np.random.Generator) -> ArrayLike:
        """Return this `step`'s n `bits` as they arrive, with −1 for each erased one.

        Draw any random numbers from `rng`, which is seeded for this step.
        """


class ControlLaw(Protocol):
    """What a `controller.class` must offer, to act on the estimate. It may keep state.

    It is called once a step, in order. It gets the estimate less the set point, and the input that
    holds the set point is added to its result. A class that also has `update` counts as this kind.

    Inputs for the steps ahead are asked of a deep copy. If copies share their state, a command
    repeats its input instead, with a warning.

    >>> import numpy as np
    >>> class Saturating:
    ...     def control(self, estimate, step):
    ...         return np.clip(-2 * estimate, -1, 1)
    >>> Saturating().control(np.array([3.0]), 0).tolist()
    [-1.0]
    """

    def control(self, estimate: NDArray[np.float64], step: int) -> ArrayLike:
        """Return the input at this `step`, for this `estimate` of the state."""


class PlanningLaw(Protocol):
    """What a `controller.class` must offer, to plan ahead by itself, as an MPC does.

    It is called once a step, and never copied. It gets what `ControlLaw.control` gets, and the
    input that holds the set point is added to each row. Where the rows end, that input acts alone.
    A class that also has `control` or `update` counts as that kind.

    >>> import numpy as np
    >>> class Deadbeat:
    ...     def plan(self, estimate, step):
    ...         return [-2 * estimate, [0.0]]
    >>> np.array(Deadbeat().plan(np.array([3.0]), 0)).tolist()
    [[-6.0], [0.0]]
    """

    def plan(self, estimate: NDArray[np.float64], step: int) -> ArrayLike:
        """Return a row for each step from this `step` on, if no news follows this `estimate`."""


class MeasurementLaw(Protocol):
    """What a `controller.class` must offer, to act on measurements. It is called once a step.

    Nothing is added to its result. `controller.estimator` decides what it gets for a lost step.

    >>> import numpy as np
    >>> class Integrator:
    ...     total = 0.0
    ...     def update(self, measurement, step):
    ...         self.total += measurement[0]
    ...         return [-0.5 * self.total]
    >>> Integrator().update(np.array([3.0]), 0)[0].item()
    -1.5
    """

    def update(self, measurement: NDArray[np.float64], step: int) -> ArrayLike:
        """Return the input at this `step`, for this `measurement` less its set point."""
