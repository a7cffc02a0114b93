"""What a user's own class must offer. It is built with the section's `options` as keywords."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Plant(Protocol):
    """For `plant.class`. The scenario's noise is added to what it returns.

    It may also have `measure(x)`, which replaces C x.
    """

    def advance(self, x: NDArray[np.float64], u: NDArray[np.float64]) -> ArrayLike:
        """The state one step later."""


class Channel(Protocol):
    """For `channel.class`. It may flip bits only if `channel.kind` is "bsc"."""

    def transmit(self, step: int, bits: NDArray[np.int8], rng: np.random.Generator) -> ArrayLike:
        """The n bits as they arrive, with −1 for each erased one. `rng` is seeded for this step."""


class ControlLaw(Protocol):
    """For `controller.class`. It is also asked about steps ahead, so it should keep no state."""

    def control(self, estimate: NDArray[np.float64], step: int) -> ArrayLike:
        """The input for this estimate of the state."""
